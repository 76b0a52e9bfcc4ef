"""Outcomes, segments, risk, sensitivity and the data still needed, against answers worked out another way."""

import json
import math
import pickle
import re

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom, norm
from typer.testing import CliRunner

from gbe_agents import FQE, TDRC, ModelBased, evaluate, rank
from gbe_agents.cli import app
from gbe_agents.core.segments import segments_of
from gbe_agents.nuisance import confounding
from scripts.worlds import Machines, Members
from tests.support import codes

ONE_STEP = {"gamma": 1, "ends": "step"}


def treat(x):
    return np.ones(len(x), int)


def holds(figure, truth):
    return figure.interval[0] <= truth <= figure.interval[1]


def trial(effect=0.5, count=2000, seed=0):
    rng = np.random.default_rng(seed)
    x, action, site = rng.normal(size=(count, 2)), rng.integers(2, size=count), rng.choice(["north", "south"], count)
    reward = rng.normal(10 + x[:, 0] + action * (effect if np.isscalar(effect) else np.where(site == "north", *effect)))
    return {"context": x, "action": action, "reward": reward, "site": site}


@pytest.mark.parametrize("method", [None, ModelBased(updates=500, width=32)])
def test_details_match_the_simulated_truth(method):
    world, asked = Members(2500), {"outcomes": ["left", "cost"], "by": "plan", "quantiles": [0.1, 0.5]}
    report = evaluate(
        world.log(1), target=world.candidates["slipping"], method=method, level=0.99, **world.question, **asked
    )
    totals, usual = world.totals("slipping"), world.totals("behavior")
    for name, figure in report.outcomes.items():
        assert holds(figure, totals[name].mean()) and holds(figure.lift, totals[name].mean() - usual[name].mean())
        assert figure.value == pytest.approx(totals[name].mean(), rel=0.12)
    assert list(report.segments) == ["basic", "full", "off-peak"]
    for label, figure in report.segments.items():
        assert (
            holds(figure, totals.filter(plan=label)["reward"].mean())
            and np.ptp(figure.interval) < (0.7 if method else 0.2) * figure.value
        )
    returns = np.sort(totals["reward"].to_numpy())
    for share in (0.1, 0.5):
        assert report.quantiles[share].value == pytest.approx(np.quantile(returns, share), abs=0.06 * returns.mean())
        assert report.worst[share].value == pytest.approx(
            returns[: int(share * len(returns))].mean(), abs=0.04 * returns.mean()
        )
    assert (report.sensitivity is None) == ("no_sensitivity" in codes(report, "note")) == (method is not None)


def test_with_counts_the_reward_as_an_outcome_is_the_value_and_segments_average_to_it():
    world = Machines(1000)
    plain = evaluate(world.log(0), target=world.candidates["late"], **world.question)
    report = evaluate(world.log(0), target=world.candidates["late"], outcomes="reward", by="wear", **world.question)
    assert (report.method, report.value) == ("counts", plain.value) and list(report.segments) == [0, 1, 2, 3]
    assert report.outcomes["reward"].value == pytest.approx(report.value, rel=0.01)
    assert sum(one.value * one.episodes for one in report.segments.values()) / 1000 == pytest.approx(report.value)


def test_quantiles_are_of_real_returns():
    """Ten coins, each of which the candidate makes land well 8 times in 10."""
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=30_000)
    log = {"episode": np.arange(30_000) // 10, "state": np.arange(30_000) % 10, "action": action}
    log["reward"] = 1 * (rng.random(30_000) < np.where(action, 0.8, 0.3))
    report = evaluate(log, target=treat, gamma=1, ends="terminal", quantiles=[0.05, 0.5])
    assert [one.value for one in report.quantiles.values()] == pytest.approx(binom.ppf([0.05, 0.5], 10, 0.8), abs=0.1)
    assert report.worst[0.5].value == pytest.approx(binom.ppf(np.linspace(0, 0.5, 5001)[1:], 10, 0.8).mean(), abs=0.1)


@pytest.mark.parametrize("probabilities", [{}, {"pscore": np.full(4000, 0.5)}])
def test_an_outcome_may_depend_on_a_column_that_the_reward_ignores(probabilities):
    log = trial(count=4000) | probabilities
    log["cost"] = log["action"] * log["context"][:, 1] ** 2
    report = evaluate(log, target=lambda x: 1 * (abs(x[:, 1]) > 1), outcomes=["cost"], **ONE_STEP)
    x = log["context"][:, 1]
    assert report.outcomes["cost"].value == pytest.approx(np.mean(x**2 * (abs(x) > 1)), rel=0.03)


def test_missing_rewards_do_not_widen_the_quantiles():
    log = trial(count=6000)
    log["reward"][np.random.default_rng(1).random(6000) < 0.4] = np.nan
    found = evaluate(log, target=treat, quantiles=0.1, **ONE_STEP).quantiles[0.1]
    assert found.value == pytest.approx(norm.ppf(0.1, 10.5, math.sqrt(2)), abs=0.15)


@pytest.mark.parametrize(("effects", "differ"), [((1, -1), True), ((1, 1), False)])
def test_segments_need_not_be_observed(effects, differ):
    report = evaluate(trial(effects), target=treat, by="site", **ONE_STEP)
    assert report.segments_differ is differ
    assert [one.lift.value for one in report.segments.values()] == pytest.approx(np.divide(effects, 2), abs=0.1)


def test_a_small_segment_is_named():
    log = trial()
    log["site"][:10] = "isle"
    report = evaluate(log, target=treat, by="site", **ONE_STEP)
    assert report.segments["isle"].too_small and "small_segments" in codes(report, "note")


def test_numbers_are_cut_into_bands_and_gaps_kept():
    labels, found = segments_of(np.array([*map(str, range(100)), ""]))
    assert labels == ["under 25", "25 to under 50", "50 to under 75", "75 or more", "(missing)"]
    assert np.bincount(found).tolist() == [25, 25, 25, 25, 1]


def test_sensitivity_has_the_closed_form_of_a_fair_coin():
    """The residuals and the lift's weights both have a root mean square of 1."""
    found = evaluate(trial(count=8000), target=treat, **ONE_STEP).sensitivity
    assert np.ptp(found.lift_bounds(0.19)) == pytest.approx(2 * 0.19 / 0.9, rel=0.04)
    assert (
        found.lift_bounds(found.robustness)[0] == pytest.approx(0, abs=1e-9) and max(found.benchmarks.values()) < 0.05
    )


def test_a_columns_benchmark_bounds_the_bias_of_hiding_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 2))
    action = 1 * (rng.logistic(size=8000) < x[:, 1])
    log = pl.DataFrame({"a": x[:, 0], "b": x[:, 1], "action": action, "reward": rng.normal(x.sum(axis=1))})
    seen, hidden = (evaluate(log, target=treat, columns={"observations": names}, **ONE_STEP) for names in ("a,b", "a"))
    low, _ = hidden.sensitivity.lift_bounds(seen.sensitivity.benchmarks["b"])
    assert -hidden.lift.value * 1.5 < low < 0 < 0.3 < hidden.lift.value
    assert seen.sensitivity.benchmarks["a"] < 0.05


def test_the_benchmarks_wait_until_they_are_read_and_survive_pickling(monkeypatch):
    calls = []
    monkeypatch.setattr(confounding, "strengths", lambda *_: calls.append(1) or {"x": 0.5})
    report = evaluate(trial(), target=treat, **ONE_STEP)
    assert report.sensitivity.robustness > 0 and not calls
    assert pickle.loads(pickle.dumps(report)).sensitivity.benchmarks == report.sensitivity.benchmarks == {"x": 0.5}
    assert calls == [1]


def test_episodes_needed_is_the_textbook_sample_size():
    report = evaluate(trial(), target=treat, **ONE_STEP)
    assert report.episodes_needed(0.05) == pytest.approx((norm.ppf(0.975) + norm.ppf(0.8)) ** 2 / 0.05**2, rel=0.3)


def test_more_data_cannot_mend_overlap():
    log = trial()
    log["action"] *= log["context"][:, 0] > 0
    with pytest.warns(UserWarning, match="Log the candidate's own decisions"):
        assert evaluate(log, target=treat, **ONE_STEP).episodes_needed() == math.inf


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "site", "method": FQE()}, "FQE cannot give"),
        ({"quantiles": [0.5], "method": TDRC()}, "TDRC cannot give"),
        ({"by": "town"}, "no column named 'town'"),
        ({"outcomes": ["site"]}, "must be a number"),
        ({"quantiles": [10]}, "between 0 and 1"),
    ],
)
def test_what_cannot_be_answered_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        evaluate(trial(), target=treat, **ONE_STEP, **settings)


@pytest.mark.parametrize(
    ("effect", "wild", "headline"),
    [(1, 0, "Switch to"), (-1, 0, "Keep today"), (0, 0, "Not yet known"), (1, -999, "Not yet known")],
)
def test_the_page_opens_with_the_verdict(effect, wild, headline, tmp_path):
    log = trial(effect, seed=1)
    log["context"][:3, 1], log["site"] = wild, np.where(log["site"] == "north", "<b>$x$", "south")
    rank(log, {"treat": treat}, by="site", **ONE_STEP).to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    verdict = re.search(r'<div class="verdict.*?</div>', page, re.DOTALL)[0]
    assert headline in verdict and "%" in verdict and ("-999" in verdict) == bool(wild)
    assert "&lt;b&gt;$x$" in page and "<b>$x$" not in page and "the arrays" not in page


def test_the_command_has_the_same_answers(tmp_path):
    log = Machines(300).log(0).rename({"wear": "state"})
    log.write_csv(tmp_path / "log.csv")
    flags = [
        "--target",
        "uniform",
        "--horizon",
        "6",
        "--outcomes",
        "terminated",
        "--by",
        "state",
        "--quantiles",
        "0.1,0.5",
    ]
    shown = json.loads(CliRunner().invoke(app, ["evaluate", str(tmp_path / "log.csv"), *flags, "--json"]).stdout)
    asked = {"outcomes": ["terminated"], "by": "state", "quantiles": [0.1, 0.5]}
    row = evaluate(log, target=np.full((5, 2), 0.5), horizon=6, **asked).to_frame().row(0, named=True)
    assert shown["outcomes"]["terminated"]["lift"]["value"] == pytest.approx(row["outcomes[terminated]_lift"])
    assert shown["segments"]["2"]["value"] == pytest.approx(row["segments[2]"])
    assert shown["worst"]["0.1"]["value"] == pytest.approx(row["worst[0.1]"])
    assert shown["sensitivity"]["robustness"] == pytest.approx(row["robustness"])
