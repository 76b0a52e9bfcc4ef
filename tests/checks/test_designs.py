"""Logs that are no plain sample: records that break off, weights, clusters, copies, and a world that changes."""

import json

import numpy as np
import polars as pl
import pytest

from gbe_agents import FQE, LSTD, TDRC, GBEAgent, ModelBased, evaluate, rank
from gbe_gym import logs
from scripts.worlds import Coupons, Machines
from tests.support import assert_same_data, codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NETWORKS = [ModelBased(updates=250, width=16), FQE(updates=400, width=16)]


def one(states):
    return np.ones(len(states), int)


def subscribers(vectors, count=3000):
    """Each month pays about 1, a fifth leave, and nobody is followed for more than two months."""
    rng = np.random.default_rng(0)
    months = rng.geometric(0.2, count)
    ids = np.repeat(np.arange(count), np.minimum(months, 2))
    states = rng.normal(size=(len(ids), 2)) if vectors else rng.integers(3, size=len(ids))
    log = {"episode": ids, "obs": states, "action": rng.integers(2, size=len(ids)), "pscore": np.full(len(ids), 0.5)}
    ends = np.append(ids[1:] != ids[:-1], True) & (months <= 2)[ids]
    return log | {"reward": rng.normal(1, 0.1, len(ids)), "terminated": ends}


@pytest.mark.parametrize(("vectors", "method"), [(False, None), (True, LSTD()), *((True, one) for one in NETWORKS)])
def test_records_that_break_off_keep_their_last_rows(vectors, method):
    log, truth = subscribers(vectors), 1 / (1 - 0.8 * 0.8)
    report = evaluate(log, target=one, gamma=0.8, method=method)
    assert report.steps == len(log["reward"]) and "broken_off" in codes(report, "note")
    for name, value in {"value": report.value, **report.baselines}.items():
        assert value == pytest.approx(truth, rel=0.08), name
    assert report.behavior.interval[0] < truth < report.behavior.interval[1]


def test_an_agent_takes_broken_off_records_too():
    agent = GBEAgent(gamma=0.8, target=one).update(logs.read(subscribers(False)))
    assert agent.report().value == pytest.approx(1 / 0.36, rel=0.05)


def test_a_future_that_nobody_was_followed_into_matters_only_beyond_the_horizon():
    log = subscribers(False)
    log["obs"] = 1 * np.append(False, np.diff(log["episode"]) == 0)  # the month
    within, beyond = (evaluate(log, target=one, horizon=horizon) for horizon in (2, 6))
    assert within.value == pytest.approx(1.8, rel=0.02) and not codes(within) and np.ptp(within.interval) < 0.1
    assert "undetermined" in codes(beyond)


def test_those_lost_to_follow_up_did_not_terminate():
    rng = np.random.default_rng(0)
    lost = rng.random(2000) < 0.4
    ids, visits = np.nonzero(np.column_stack([np.ones(2000), ~lost]))
    log = {
        "episode": ids,
        "state": visits,
        "action": rng.integers(2, size=len(ids)),
        "reward": rng.normal(1, 0.1, len(ids)),
    }
    report = evaluate(log | {"done": lost[ids] | (visits == 1), "censored": lost[ids]}, target=one, gamma=1)
    assert [report.value, report.behavior.value] == pytest.approx([2, 2], rel=0.01)


def test_whole_weights_give_the_value_of_repeated_episodes():
    world = Machines(600, with_probabilities=True)
    log = world.log(0).with_columns(times=1 + 2 * (pl.col("wear").first().over("episode") > 1))
    copies = [log.filter(pl.col("times") > n).with_columns(pl.col("episode") + 1000 * n) for n in range(3)]
    weighted = rank(log, world.candidates, horizon=6, columns={"observations": "wear", "weights": "times"})
    repeated = rank(pl.concat(copies), world.candidates, **world.question)
    for name, report in weighted.reports.items():
        other = repeated.reports[name]
        assert report.value == pytest.approx(other.baselines.get("observation_alone", other.value))
        for key in ("behavior", "per_decision_is", "weighted_is", "weighted_per_decision_is"):
            assert report.baselines[key] == pytest.approx(other.baselines[key])
        assert "duplicates" in codes(other) and not codes(report)


def schools(seed=0):
    """Whole schools get the treatment, which does nothing. Half of the rows pay 4 more, and count for a tenth."""
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(40), 60)
    log = {"school": school, "obs_0": rng.normal(size=2400), "obs_1": rng.normal(size=2400), "action": school % 2}
    log |= {"reward": rng.normal(5 + rng.normal(size=40)[school]), "pscore": 0.5, "rare": rng.random(2400) < 0.5}
    return pl.DataFrame(log)


@pytest.mark.parametrize("method", [None, LSTD(), *NETWORKS])
def test_every_method_takes_clusters_and_weights(method):
    log = schools().with_columns(pl.col("reward") + 4 * pl.col("rare"), w=1 - 0.9 * pl.col("rare"))
    report = evaluate(
        log, target=one, gamma=1, ends="step", method=method, columns={"cluster": "school", "weights": "w"}
    )
    treated = log.filter(pl.col("action") == 1)
    assert report.value == pytest.approx(np.average(treated["reward"], weights=treated["w"]), abs=0.25)
    assert np.ptp(report.interval) > 0.6 and report.interval[0] < 5 + 0.4 / 1.1 < report.interval[1]


def test_a_spare_column_that_ties_episodes_together_is_named_and_its_cure_works():
    log = schools().with_columns(age=(30 + 3 * pl.col("reward")).cast(int))
    unnamed = evaluate(log, target=one, gamma=1, ends="step")
    assert codes(unnamed) == ["unnamed_clusters"] and "'cluster': 'school'" in unnamed.warnings[0]
    named = evaluate(log, target=one, gamma=1, ends="step", columns={"cluster": "school"})
    assert not codes(named) and np.ptp(named.interval) > 3 * np.ptp(unnamed.interval)
    shuffled = log.with_columns(pl.col("school").shuffle(0)).sample(fraction=1, shuffle=True, seed=0)
    assert not codes(evaluate(shuffled, target=one, gamma=1, ends="step"))


def test_clusters_and_weights_are_checked_and_come_back_from_a_file(tmp_path):
    data = logs.read(schools().with_columns(w=2.0), {"cluster": "school", "weights": "w"}, ends="step")
    logs.write(data, tmp_path / "log.csv")
    assert_same_data(logs.read(tmp_path / "log.csv"), data)
    with pytest.raises(ValueError, match="gradient method takes no clusters"):
        evaluate(data, target=one, gamma=1, method=TDRC())
    with pytest.raises(ValueError, match="GBEAgent takes no clusters"):
        GBEAgent(gamma=1, target=one).update(data)
    with pytest.raises(ValueError, match=r"weights is .* the same throughout an episode"):
        evaluate(Machines().log(0), target=one, horizon=2, columns={"observations": "wear", "weights": "step"})


def test_dropped_decisions_are_weighted_up(tmp_path):
    lines = [
        {"_label_cost": -float(busy), "_label_probability": 1.0, "_labelIndex": 1, "c": {"busy": busy}}
        | {"pdrop": 0.75 * busy}
        for busy in [0, 1] * 200
    ]
    (tmp_path / "log.json").write_text("\n".join(map(json.dumps, lines)))
    assert evaluate(tmp_path / "log.json", target=one, gamma=1).value == pytest.approx(0.8)


@pytest.mark.parametrize("world", [Machines(), Coupons(2000)])
def test_a_change_during_the_log_is_warned_of(world):
    log, rule = world.log(0), next(iter(world.candidates.values()))
    changed = log.with_columns(pl.col("reward") + 6 * pl.col("action") * (pl.col("episode") > 0.6 * world.units))
    assert codes(evaluate(changed, target=rule, **world.question)) == ["world_changed"]
    assert not codes(evaluate(log, target=rule, **world.question))
