"""What holds for every method, on seeded logs."""

import numpy as np
import polars as pl
import pytest

from gbe_agents import evaluate
from tests.shop import GAMMA, TARGET, WAYS, one_hot, shop_log
from tests.support import codes

pytestmark = pytest.mark.parametrize("way", WAYS)


def agree(one, other, share):
    """Within a share of the interval's width. A gradient method that has not settled gives none, and gets 0.3."""
    width = np.ptp(one.lift.interval)
    return abs(one.lift.value - other.lift.value) <= share * (width if np.isfinite(width) else 0.3)


def test_a_shift_of_the_rewards_leaves_a_one_step_lift_alone(way):
    log = shop_log().select("state", "action", "reward", "pscore")
    plain, shifted = (
        evaluate(log.with_columns(pl.col("reward") + shift), target=TARGET, gamma=1, ends="step", **WAYS[way])
        for shift in (0, 20)
    )
    assert agree(plain, shifted, 1 if way == "gradient" else 0.05)


def test_the_order_of_episodes_and_columns_changes_nothing_beyond_noise(way):
    log = shop_log(1500, seed=1).with_columns(parity=pl.col("episode") % 2)
    shuffled = log.with_columns(episode=pl.Series(np.random.default_rng(0).permutation(1500)).gather(log["episode"]))

    def report(rows, names):
        place = names.index("state")
        settings = WAYS[way] | ({"features": lambda x: one_hot(x[:, place])} if "features" in WAYS[way] else {})
        target = lambda x: TARGET[np.asarray(x["state"], int)]  # noqa: E731
        return evaluate(rows, target=target, gamma=GAMMA, columns={"observations": names}, **settings)

    assert agree(report(log, ["state", "parity"]), report(shuffled.sort("episode", "step"), ["parity", "state"]), 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_candidate_that_copies_the_log_has_a_lift_of_0(way, seed):
    log = shop_log(300, seed).with_columns(proposed="action")
    columns = {"observations": "state", "target_actions": "proposed"}
    report = evaluate(log, gamma=GAMMA, columns=columns, outcomes=["cost"], by="first", **WAYS[way])
    assert report.lift == report.outcomes["cost"].lift == report.segments[0].lift == (0, (0, 0))
    assert report.value == report.behavior.value and not codes(report)
