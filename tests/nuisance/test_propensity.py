"""The one model of the behavior, and what is asked of it, against the chances that made the log."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from gbe_agents import LSTD, evaluate
from gbe_agents.nuisance.propensity import Propensity
from tests.support import codes

ONE_STEP = {"horizon": 1, "ends": "step"}


def test_it_follows_a_threshold_and_a_stray_action_does_it_no_harm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 3))
    chances = np.where(x[:, 0] * x[:, 1] > 0, 0.8, 0.2)
    actions = 1 * (rng.random(6000) < chances)
    actions[5] = 7
    folds = np.arange(6000) % 2
    found = Propensity(x, actions, folds).chances_of(x, np.ones(6000, int), folds)
    assert np.abs(found - chances).mean() < 0.08


def test_the_dither_of_an_amount_is_its_noise():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(4000, 2)), rng.normal(0, 0.3, 4000)
    doses, folds = np.abs(x[:, 0]) + x[:, 1] + noise, np.arange(4000) % 2
    assert Propensity(x, doses, folds).dither(x, doses, folds)[:, 0] == pytest.approx(noise, abs=0.35)


def test_a_hole_is_found_beside_a_mistyped_action():
    rng = np.random.default_rng(1)
    age = rng.uniform(20, 80, 4000)
    actions = np.where((age > 45) & (rng.random(4000) < 0.5), "treat", "watch").astype(object)
    actions[100] = "traet"
    log = pl.DataFrame({"age": age, "action": actions.astype(str), "reward": rng.normal(age / 20)})
    report = evaluate(log, target=lambda x: np.full(len(x), "treat"), columns={"observations": ["age"]}, **ONE_STEP)
    assert "poor_overlap" in codes(report)


@pytest.mark.parametrize("method", [None, LSTD()])
@pytest.mark.parametrize("with_probabilities", [False, True])
def test_a_decision_that_is_made_from_the_logged_action_is_a_change_to_it(method, with_probabilities):
    rng = np.random.default_rng(0)
    group, tier = rng.integers(3, size=(2, 5000))
    log = pl.DataFrame({"group": group, "action": tier, "reward": rng.normal(tier**2, 0.5), "new": np.maximum(tier, 1)})
    log = log.with_columns(pscore=1 / 3) if with_probabilities else log
    report = evaluate(log, columns={"observations": ["group"], "target_actions": "new"}, method=method, **ONE_STEP)
    assert report.value == pytest.approx(2, abs=0.08) and not codes(report)


def test_a_rare_column_that_all_but_rules_an_action_out_is_a_strong_confounder():
    rng = np.random.default_rng(0)
    frail, x = 1 * (rng.random(10_000) < 0.1), rng.normal(size=10_000)
    treated = rng.random(10_000) < np.where(frail, 0.02, expit(0.4))
    log = pl.DataFrame({"frail": frail, "x": x, "action": 1 * treated, "reward": rng.normal(x - frail)})
    report = evaluate(log, target=lambda x: np.ones(len(x), int), columns={"observations": ["frail", "x"]}, **ONE_STEP)
    assert report.sensitivity.benchmarks["frail"] > 0.25 > 0.05 > report.sensitivity.benchmarks["x"]
