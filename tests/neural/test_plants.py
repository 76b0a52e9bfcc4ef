"""Endless streams: the average reward, replayed columns, and a known formula for the reward."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from gbe_agents import FQE, LSTD, LearnedModel, ModelBased, evaluate, rank
from gbe_gym import logs
from scripts import plants
from tests.support import codes

STREAM = {"average": True, "ends": "limit"}
PLANT, QUICK = STREAM | {"columns": plants.COLUMNS}, ModelBased(updates=150)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def tower():
    log = plants.run(None, 0, 1500)
    return log, QUICK.fit(log, ends="limit", columns=plants.COLUMNS)


def true_lift(name):
    return plants.run(plants.CANDIDATES[name], 0, 1500)["reward"].mean() - tower()[0]["reward"].mean()


@pytest.mark.parametrize("formula", [None, plants.reward])
def test_lifts_hold_the_truth(formula):
    log, model = tower()
    ranking = rank(log, plants.CANDIDATES, method=model, reward_function=formula, **PLANT)
    assert ranking.behavior.value == pytest.approx(log["reward"].mean())
    for name, report in ranking.reports.items():
        low, high = report.lift.interval
        assert low < true_lift(name) < high < low + 0.04 and not codes(report)


def test_a_reward_function_needs_no_column_of_rewards():
    log = tower()[0][:600]
    settings = {"target": lambda x: x["demand"], "gamma": 0.5, "ends": "limit", "method": ModelBased(updates=5)}
    with pytest.raises(ValueError, match="If a reward_function gives them"):
        evaluate(log.drop("reward"), reward_function=plants.reward, columns=plants.COLUMNS, **settings)
    none = plants.COLUMNS | {"rewards": ""}
    found = evaluate(log.drop("reward"), reward_function=plants.reward, columns=none, **settings)
    assert found == evaluate(log, reward_function=plants.reward, columns=plants.COLUMNS, **settings)
    with pytest.raises(ValueError, match="reward"):
        evaluate(log.drop("reward"), columns=none, **settings)


def test_the_loggers_own_rule_has_no_lift():
    log, model = tower()
    usual = plants.keeping(lambda x: 6)
    own = lambda x: np.clip(usual(x) + 0.4 * np.random.normal(size=len(x)), 0, 4)  # noqa: E731
    low, high = evaluate(log, target=own, method=model, **PLANT).lift.interval
    assert low < 0 < high


def test_a_kept_plant_gives_the_log_back_under_the_logged_actions(tmp_path):
    log, model = tower()
    model.save(tmp_path / "tower.gbem")
    env = pickle.loads(pickle.dumps(LearnedModel.load(tmp_path / "tower.gbem").make_env()))
    env.reset(seed=0, options={"row": 700})
    for row in range(700, 730):
        observation, reward, *_ = env.step(log["action"][row])
        assert observation == pytest.approx(log[plants.COLUMNS["observations"]].row(row + 1))
        assert reward == pytest.approx(log["reward"][row])
    assert env.step(3.0)[0][1:] == pytest.approx(log["demand", "price", "hour"].row(731))


def test_claims_about_exogenous_columns_are_tested():
    columns = plants.COLUMNS | {"exogenous": ["level", "demand", "hour"]}
    report = evaluate(
        tower()[0], target=plants.CANDIDATES["lower"], method=ModelBased(updates=5), columns=columns, **STREAM
    )
    found = {one.code: one.message for one in report.findings}
    assert "do move level," in found["not_exogenous"] and "price" in found["looks_exogenous"]


def test_a_logger_without_dither_is_told_how_much_would_do():
    log = plants.run(None, 0, 1000, dither=0)
    report = evaluate(log, target=plants.CANDIDATES["lower"], method=ModelBased(updates=5), **PLANT)
    assert "too_little_dither" in codes(report) and any("deviation of about 0.1" in text for text in report.warnings)


def test_a_daily_cycle_is_not_taken_for_environments_in_turn():
    rng, hour = np.random.default_rng(0), np.arange(2000) % 24
    log = {"obs": np.column_stack([hour, rng.normal(size=2000)]), "action": rng.integers(2, size=2000), "reward": hour}
    assert np.array_equal(logs.read(log, ends="limit").observations, log["obs"])


def chain(steps=5000):
    rng, states = np.random.default_rng(0), [0]
    moves, actions = rng.dirichlet(np.ones(4), (4, 2)), rng.integers(2, size=steps)
    for action in actions:
        states.append(rng.choice(4, p=moves[states[-1], action]))
    log = {"state": states[:-1], "next_state": states[1:], "action": actions, "pscore": 0.5}
    return pl.DataFrame(log | {"reward": rng.normal(np.array(states[:-1]) * (1 + actions))})


@pytest.mark.parametrize("by_ratios", [False, True])
def test_the_average_of_counts_is_that_of_the_stationary_distribution(by_ratios):
    log = chain()
    own = log.filter(pl.col("action") == pl.col("state") % 2)
    moves = np.zeros((4, 4))
    np.add.at(moves, (own["state"], own["next_state"]), 1)
    steady = np.linalg.matrix_power(moves / moves.sum(axis=1, keepdims=True), 200)[0]
    exact = steady @ [own.filter(state=state)["reward"].mean() for state in range(4)]
    if by_ratios:
        report = evaluate(log.with_columns(target_prob=1.0 * (pl.col("action") == pl.col("state") % 2)), **STREAM)
    else:
        report = evaluate(log, target=lambda states: states % 2, **STREAM)
    assert (report.method, report.warnings) == ("counts", []) and report.value == pytest.approx(exact, rel=1e-7)


def test_lstd_gives_the_average_on_vectors():
    """x' = x / 2 + a + noise pays x, so always taking 1 earns 2."""
    rng = np.random.default_rng(0)
    actions, states = rng.integers(2, size=4000), np.zeros(4001)
    for t, action in enumerate(actions):
        states[t + 1] = states[t] / 2 + action + rng.normal()
    log = {"obs": states[:-1], "action": actions, "reward": states[:-1]}
    report = evaluate(log, target=lambda x: np.ones(len(x), int), method=LSTD(), **STREAM)
    assert report.method == "lstd" and report.interval[0] < 2 < report.interval[1] < 2.5


def test_a_single_stream_says_what_it_starts_from():
    assert "one_start" in codes(evaluate(chain(500), target=lambda states: states % 2, gamma=0.9, ends="limit"), "note")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gamma": 0.9}, "takes the place of"),
        ({"method": FQE()}, "is for counts"),
        ({"reward_function": lambda x, a, y: 1}, "each of"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        evaluate(chain(300), target=lambda states: states % 2, **STREAM, **settings)


def kiln(rule, dither, delay=0, wear=0.0, steps=3000):
    """Fuel reaches the fire some steps late, and wears the lining slowly. The goal changes every 250 steps."""
    rng = np.random.default_rng(0)
    goals, noise = np.repeat(rng.uniform(-2, 2, steps // 250), 250), rng.normal(size=(2, steps))
    heat, worn, fuels, rows = 0.0, 0.0, [0.0] * delay, []
    for t in range(steps):
        x = {"heat": heat, "goal": goals[t]}
        fuels.append(rule(x) + dither * noise[0, t])
        rows.append(x | {"action": fuels[-1], "reward": -((heat - goals[t]) ** 2) - wear * worn})
        heat, worn = 0.9 * heat + 0.1 * fuels[t] + 0.02 * noise[1, t], worn + (fuels[-1] - worn) / 80
    return pl.DataFrame(rows)


def judge_kiln(edit=lambda log: log, **world):
    def new(x):
        return 0.9 * x["goal"] + 0.3

    log = kiln(lambda x: 0.7 * x["goal"], 0.5, **world)
    columns = {"observations": ["heat", "goal"], "exogenous": ["goal"]}
    report = evaluate(edit(log), target=new, method=ModelBased(updates=100), columns=columns, **STREAM)
    return report, kiln(new, 0, **world)["reward"].mean() - log["reward"].mean()


@pytest.mark.parametrize("world", [{"delay": 12}, {"wear": 2.0}], ids=str)
def test_a_delay_or_a_slow_cost_is_learned_from_one_uncut_stream(world):
    report, lift = judge_kiln(**world)
    assert report.lift.value == pytest.approx(lift, abs=0.03)
    assert report.episodes == 1 and "looks_exogenous" not in codes(report, "note")


def test_a_short_stretch_unlike_the_rest_does_not_decide_the_lift():
    warm_up = pl.DataFrame({"heat": np.linspace(60, 50, 100), "goal": 0.0, "action": 0.0, "reward": 0.0})
    report, lift = judge_kiln(lambda log: pl.concat([warm_up, log]))
    assert "unusual_rows" in codes(report) and report.lift.value == pytest.approx(lift, abs=0.1)


@pytest.mark.parametrize("version", [2, 3])
def test_a_saved_plant_of_each_version_answers_as_it_did(version):
    folder = Path(__file__).parents[1] / "data" / f"plant-v{version}"
    model = LearnedModel.load(folder / "model.gbem")
    report = evaluate(plants.run(None, 0, 400), target=plants.CANDIDATES["lower"], method=model, **PLANT)
    assert report.value == pytest.approx(json.loads((folder / "expected.json").read_text())["value"], rel=1e-6)
