"""The method for tables, against exact linear algebra and simulated truths."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from gbe_agents import LSTD, evaluate, rank
from gbe_agents.choice import METHODS
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Decisions, Signal
from gbe_agents.core.question import Question
from gbe_agents.inference.groups import positions_of
from gbe_agents.linear.method import as_method
from gbe_gym import logs
from gbe_gym.policies import as_policy
from scripts.worlds import Coupons, Doses, Machines, Members
from tests.support import codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = METHODS["table"]()


def solved(method, data, **question):
    late = as_policy(Machines.candidates["late"], data)
    fit = as_method(method)._fit(Dataset(data), Question(targets={"late": late}, **question))
    return fit.solve(Decisions("late", late))


@pytest.mark.parametrize(("question", "steps"), [({"gamma": 0.8}, 200), ({"horizon": 4}, 4)])
def test_records_that_break_off_go_on_as_the_like_ones_did(question, steps):
    data, values = logs.read(Machines(400).log(0), columns={"observations": "wear"}), np.zeros(5)
    for _ in range(steps):
        before = values.copy()
        for state in range(5):
            rows = (data.observations == state) & (data.actions == (state >= 3))
            went_on = rows & ~data.terminated & ~data.broken_off
            onward = np.mean(~data.terminated[rows]) * before[data.next_observations[went_on]].mean()
            values[state] = data.rewards[rows].mean() + question.get("gamma", 1) * onward
    exact = values[data.observations[data.episode_starts]].mean()
    assert solved(LSTD(), data, **question).value == pytest.approx(exact, rel=1e-6)
    assert solved(TABLE, data, **question).value == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("method", [LSTD(), TABLE], ids=type)
@pytest.mark.parametrize("question", [{"horizon": 4}, {"gamma": 0.8}, {"average": True}], ids=str)
def test_a_rows_weight_is_how_far_its_reward_moves_the_value(method, question):
    data = logs.read(Machines(400).log(0), columns={"observations": "wear"})
    late = Decisions("late", as_policy(Machines.candidates["late"], data))
    fit = as_method(method)._fit(Dataset(data), Question(targets={"late": late.policy}, **question))
    nudges = np.random.default_rng(0).normal(0.1, 0.1, len(data))
    before = fit.solve(late)
    after = fit.solve(late, Signal("nudged", data.rewards + nudges))
    weights = before.influence(data, positions_of(data)).weights
    assert after.value - before.value == pytest.approx(weights @ nudges, rel=0.02)


@pytest.mark.parametrize(("world", "most_width"), [(Members(2500), 0.12), (Doses(1500), 0.06), (Coupons(6000), 0.2)])
def test_lifts_hold_the_simulated_truth(world, most_width):
    truth = world.truth()
    for name, report in rank(world.log(0), world.candidates, level=0.99, **world.question).reports.items():
        low, high = report.lift.interval
        assert report.method == ("table" if world.horizon > 1 else "bandit") and not codes(report)
        assert low < truth[name] - truth["behavior"] < high < low + 1.4 * most_width * truth["behavior"]


def test_a_column_of_decisions_equals_its_rule():
    world, rule = Members(400), Members.candidates["slipping"]
    log = world.log(0).with_columns(proposed=pl.Series(rule(world.log(0))))
    by_rule = evaluate(log, target=rule, **world.question)
    by_column = evaluate(log, horizon=6, columns=world.question["columns"] | {"target_actions": "proposed"})
    assert by_column.method == "table" and by_column.value == pytest.approx(by_rule.value, rel=1e-5)


def test_what_the_behavior_never_does_is_warned_of_and_never_called_better():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 3000)
    treated = (age > 50) & (rng.random(3000) < 0.5)
    log = {"context": age, "action": 1 * treated, "reward": rng.normal(2.0 * treated)}
    ranking = rank(log, {"all": lambda x: x * 0 + 1, "old": lambda x: 1 * (x > 52)}, gamma=1, ends="step")
    assert "poor_overlap" in codes(ranking.reports["all"]) and ranking.better_than_behavior == ["old"]


def test_missing_outcomes_are_judged_from_like_rows():
    rng = np.random.default_rng(0)
    old, treated = rng.integers(2, size=(2, 5000))
    outcome = np.where(old & (rng.random(5000) < 0.6), np.nan, rng.normal(4 * old + treated))
    report = evaluate({"context": old, "action": treated, "reward": outcome}, target={0: 1, 1: 1}, gamma=1, ends="step")
    assert report.value == pytest.approx(3, abs=0.12) and "missing_rewards" in codes(report, "note")


def test_too_many_columns_are_refused():
    rng = np.random.default_rng(0)
    log = {"context": rng.normal(size=(50, 501)), "action": rng.integers(2, size=50), "reward": rng.normal(size=50)}
    with pytest.raises(ValueError, match="up to 500 columns"):
        evaluate(log, target=lambda x: 1 * (x[:, 0] > 0), gamma=1, ends="step", method=TABLE)


def test_it_needs_no_torch():
    code = (
        "import sys; from gbe_agents import rank; from scripts.worlds import Members as M;"
        "rank(M(200).log(0), M.candidates, **M().question); print('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
