"""The behavior's value from its own returns, and the check of a fit against them."""

import numpy as np
import pytest

from gbe_agents import FQE, LSTD, TDRC, Constant, evaluate
from gbe_agents.inference.evidence import RETURNS
from gbe_gym import logs
from tests.shop import BEHAVIOR, GAMMA, TARGET, WAYS, shop_log, values
from tests.support import codes


def outcome(report):
    return next(check.outcome for check in report.checks if check.assumption == RETURNS)


@pytest.mark.parametrize("way", ["counts", "lstd", "table", "fqe"])
def test_a_sound_fit_gives_the_logged_returns(way):
    settings = {"method": FQE(updates=1000, width=16)} if way == "fqe" else WAYS[way]  # a shorter fit is not tested
    report = evaluate(shop_log(), target=TARGET, gamma=GAMMA, columns={"observations": "state"}, **settings)
    assert outcome(report) == "passed"


def test_counts_that_take_a_time_limit_for_a_chance_of_ending_are_warned():
    rng = np.random.default_rng(0)
    state, action = rng.integers(200, size=2400), rng.integers(3, size=2400)
    log = {"episode": np.arange(2400) // 4, "state": state, "action": action, "reward": rng.normal(2 + action)}
    report = evaluate(log, target=lambda x: 0 * x, horizon=4, ends="terminal", method=LSTD())
    assert outcome(report) == "failed" and "misses_logged_returns" in codes(report)


@pytest.mark.parametrize("method", [LSTD(), TDRC()], ids=type)
def test_features_that_cannot_tell_the_starts_from_the_rest_are_warned(method):
    steps = np.arange(20_000) % 4
    log = {
        "state": steps,
        "action": 0 * steps,
        "reward": 5.0 * (steps == 0),
        "terminated": steps == 3,
        "pscore": 1.0 + 0 * steps,
    }
    blind = {"features": lambda x: np.ones((len(x), 1)), "trace": Constant(0), "method": method}
    assert "misses_logged_returns" in codes(evaluate(log, target=lambda x: 0 * x, gamma=0.5, **blind))


@pytest.mark.parametrize("rows", [101, 10**6])
def test_episodes_that_are_cut_off_are_completed_however_the_log_is_split(rows):
    log = shop_log(6000).filter(step=0).vstack(shop_log(6000).filter(step=1)).sort("episode", "step")
    data = logs.read(log.with_columns(truncated=False), columns={"observations": "state"})
    behavior = evaluate([data[n : n + rows] for n in range(0, len(data), rows)], target=TARGET, gamma=GAMMA).behavior
    low, high = behavior.interval
    assert low - 0.05 < values(BEHAVIOR).mean() < high + 0.05 < low + 0.4
