"""Tables that smooth features do not fit, that outgrow memory, or whose order or design could mislead."""

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster
from scipy.special import expit

from gbe_agents import evaluate
from gbe_agents.regression import features
from gbe_agents.regression.selection import Selection
from gbe_agents.tables import fit
from scripts import random_worlds
from tests.support import assert_same_report, codes


def offers(rng, chance, base, effect=0.0, **columns):
    """Return a log, and the lift of making everyone an offer."""
    offered = rng.random(len(base)) < chance
    log = pl.DataFrame(columns | {"action": 1 * offered, "reward": rng.normal(base + effect * offered)})
    return log, np.mean(effect * (1 - chance))


def to_all(log, observations, roles=None, **settings):
    columns = {"observations": observations} | (roles or {})
    return evaluate(
        log, target=lambda x: np.ones(len(x), int), horizon=1, ends="step", columns=columns, level=0.99, **settings
    )


def holds(report, lift, width):
    low, high = report.lift.interval
    return low < lift < high < low + width and not codes(report)


def test_a_quick_part_of_the_study_of_random_worlds(monkeypatch):
    monkeypatch.setattr(random_worlds, "TRUE_EPISODES", 50_000)
    found = random_worlds.score(range(200, 204))
    assert found.silent_misses <= 2 / 8 and found.warned <= 1 / 8 and found.error < 0.15


def test_thousands_of_labels_and_a_crossing_are_adjusted_for():
    rng = np.random.default_rng(0)
    rep, (day, desk) = rng.integers(2500, size=30_000), rng.integers(15, size=(2, 30_000))
    pull = 0.7 * (rng.normal(size=2500)[rep] + rng.normal(size=(15, 15))[day, desk])
    log, lift = offers(rng, expit(pull), 50_000 + pull, 0.3, rep=rep, day=day, desk=desk)
    assert holds(to_all(log, ["rep", "day", "desk"], {"labels": ["rep", "day", "desk"]}), lift, 0.2)


def test_trees_follow_a_corner_of_three_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5, 12_000))
    inside = (x[0] > 0) & (x[2] < 0.3) & (x[4] > -0.4)
    log, lift = offers(rng, np.where(inside, 0.8, 0.3), 4.0 * inside, **{f"x{n}": one for n, one in enumerate(x)})
    assert holds(to_all(log, log.columns[:5]), lift, 0.3)


@pytest.mark.parametrize("steps", [1, 3])
def test_the_weights_make_it_right_where_the_features_know_nothing(steps, monkeypatch):
    learn = Selection.learn
    monkeypatch.setattr(Selection, "learn", lambda self, rng: self if self.codes.shape[1] > 1 else learn(self, rng))
    monkeypatch.setattr(features, "with_trees", lambda design, *_: design)
    rng = np.random.default_rng(0)
    x = rng.normal(size=15_000)
    log, lift = offers(rng, expit(x), 2 * x, 0.5, x=x, episode=np.arange(15_000) // steps)
    report = evaluate(
        log, target=lambda x: np.ones(len(x), int), horizon=steps, ends="terminal", columns={"observations": "x"}
    )
    assert report.lift.value == pytest.approx(steps * lift, abs=0.12 * steps)


def test_a_hole_among_many_actions_is_found():
    rng = np.random.default_rng(0)
    age, action = rng.uniform(20, 80, 2500), rng.integers(10, size=2500)
    action = np.where((age > 62) & (action == 1), 2, action)
    assert "poor_overlap" in codes(
        to_all(pl.DataFrame({"age": age, "action": action, "reward": rng.normal(age / 10)}), "age")
    )


def test_sums_over_chunks_give_the_fit_to_all_rows_also_across_workers(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    x, branch = rng.normal(size=24_000), rng.integers(60, size=24_000)
    pull = rng.normal(size=60)[branch]
    log, lift = offers(rng, expit(pull), pull + x, 0.4, x=x, branch=np.char.add("b", branch.astype(str)))
    whole = to_all(log, ["x", "branch"])
    monkeypatch.setattr(fit, "FITTED_ROWS", 6000)
    one_pass = to_all(log, ["x", "branch"])
    assert holds(one_pass, lift, 0.1) and one_pass.value == pytest.approx(whole.value, abs=0.02)
    paths = [tmp_path / f"{number}.parquet" for number in range(4)]
    for path, part in zip(paths, log.iter_slices(6000), strict=True):
        part.write_parquet(path)
    assert_same_report(to_all(paths, ["x", "branch"], workers=2), one_pass)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert_same_report(to_all(paths, ["x", "branch"], scheduler=cluster.scheduler_address), one_pass)


@pytest.mark.parametrize(("order", "later", "is_warned"), [("x", -1, True), ("reward", 1, False), ("day", 1, False)])
@pytest.mark.parametrize("is_dated", [False, True])
def test_a_change_is_found_by_the_dates_and_never_in_a_sorted_export(order, later, is_warned, is_dated):
    rng = np.random.default_rng(0)
    x, days = rng.normal(size=5000), rng.integers(300, size=5000)
    log, _ = offers(rng, 0.5, 3 + x, np.where(days < 150, 1, later), x=x, day=np.datetime64("2024-03-01") + days)
    log = log.sort(order) if is_dated else log.sort(order).drop("day")
    assert ("world_changed" in codes(to_all(log, "x"))) == (is_warned and is_dated)


@pytest.mark.parametrize(("largest", "is_warned"), [(40, False), (3000, True)])
def test_clusters_count_by_their_sizes(largest, is_warned):
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(30), [largest] + [40] * 29)
    log, _ = offers(rng, 0.5, 5 + 0.0 * school, x=rng.normal(size=len(school)), school=school)
    assert ("few_clusters" in codes(to_all(log, "x", {"cluster": "school"}))) == is_warned


def test_the_lift_and_the_quantiles_stay_within_what_is_possible():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    log = pl.DataFrame({"x": x, "action": 1 * (x > 0.5), "reward": 1.0 * (rng.random(4000) < 0.01)})
    report = to_all(log, "x", quantiles=[0.1])
    assert report.lift.interval[0] > -0.03 and report.quantiles[0.1].interval[0] >= 0


def test_thousands_of_actions_with_no_probabilities_are_refused_at_once():
    rng = np.random.default_rng(0)
    log = pl.DataFrame(
        {"x": rng.normal(size=9000), "action": rng.integers(3000, size=9000), "reward": rng.random(9000)}
    )
    with pytest.raises(ValueError, match="Group the actions"):
        to_all(log, "x")


def test_the_endings_flag_among_the_observations_is_warned():
    log = random_worlds.RandomWorld(0)
    log.horizon = 4
    rows = log.run(None, 500, np.random.default_rng(0)).with_columns(left="terminated")
    report = evaluate(rows, target=log.candidates["first"], horizon=4, columns={"observations": ["x0", "x1", "left"]})
    assert "ending_among_observations" in codes(report)
