"""Estimates made of contributions: their arithmetic, their intervals, and comparisons of many."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gbe_agents import evaluate, rank
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.comparisons import clearly_positive, contenders, joint_level
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.groups import by_group, centred, given_conditions
from gbe_agents.inference.intervals import BLOCKS, GROUPS
from gbe_agents.td.lstd.interval import is_rough
from gbe_gym import Transitions
from scripts import coverage
from scripts.worlds import Coupons, Machines
from tests.support import codes


def mean_of(sample, way=GROUPS):
    return Estimate(value=sample.mean(), contributions={way: centred(sample, np.ones(len(sample))) / len(sample)})


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_a_difference_is_the_paired_t_interval(level):
    shared, *own = np.random.default_rng(0).normal(size=(3, 16))
    one, other = 10 * shared + own[0], 10 * shared + own[1]
    found = (mean_of(one, BLOCKS) - mean_of(other, BLOCKS)).interval(level)
    assert_allclose(found, stats.ttest_rel(one, other).confidence_interval(level), rtol=1e-6)


def test_parts_of_different_ways_do_not_cancel():
    sample = np.random.default_rng(0).normal(size=16)
    gap = mean_of(sample) - mean_of(sample, BLOCKS)
    assert gap.standard_error == pytest.approx(np.sqrt(2) * stats.sem(sample))


def test_allowances_cancel_where_shared_and_swap_sides_in_a_difference():
    one = Estimate(
        value=5, allowances={Reason.MISFIT: Allowance(np.array([3.0]), own=4), Reason.UNSEEN: Allowance(below=1)}
    )
    assert one.interval() == pytest.approx((-1, 10))
    assert (Estimate(value=0) - one).interval() == pytest.approx((-10, 1))
    assert (one - one).interval() == pytest.approx((-1 - 32**0.5, 1 + 32**0.5))


def test_skewed_rewards_get_an_interval_that_holds():
    rng = np.random.default_rng(0)
    samples = ((rng.random((600, 128, 16)) < 0.06) * rng.lognormal(0, 1.5, (600, 128, 16))).mean(axis=2)
    truth, (low, high) = 0.06 * np.exp(1.125), np.array([mean_of(sample).interval() for sample in samples]).T
    plain = np.abs(samples.mean(axis=1) - truth) < 1.98 * stats.sem(samples, axis=1)
    assert np.mean((low <= truth) & (truth <= high)) > 0.91 > 0.89 > plain.mean()


def test_the_joint_level_is_sidaks_for_independent_estimates_and_the_level_itself_for_copies():
    apart = [Estimate(value=0, contributions={GROUPS: row}) for row in np.eye(10)]
    assert 1 - joint_level(apart, 0.95) == pytest.approx(1 - 0.95**0.1, rel=0.15)
    assert joint_level(apart[:1] * 10, 0.95) == pytest.approx(0.95, abs=0.006)


def test_a_lead_that_is_clear_alone_is_not_among_many():
    rng = np.random.default_rng(0)
    samples = stats.zscore(rng.normal(size=(30, 128)), axis=1) * 128**0.5
    estimates = {str(n): mean_of(sample + {0: 2.3, 1: 9}.get(n, 0)) for n, sample in enumerate(samples)}
    assert estimates["0"].interval()[0] > 0 and clearly_positive(estimates, 0.95) == ["1"]
    assert contenders(estimates, 0.95) == ["1"] and len(contenders(estimates | {"1": estimates["2"]}, 0.95)) == 30


def test_equal_candidates_are_seldom_called_better():
    assert sum(map(coverage.is_fooled, range(8))) <= 1


def test_the_behavior_is_the_mean_logged_return_and_the_lift_is_paired():
    world = Machines(3000)
    log = world.log(0)
    returns = log.group_by("episode").sum()["reward"].to_numpy()
    ranking = rank(
        log, {"same": np.column_stack([0.7 - 0.1 * np.arange(5), 0.3 + 0.1 * np.arange(5)])}, **world.question
    )
    report, (value, interval) = ranking.reports["same"], ranking.behavior
    assert value == pytest.approx(returns.mean()) == report.baselines["behavior"]
    assert np.ptp(interval) == pytest.approx(2 * 1.98 * stats.sem(returns), rel=0.2)
    assert (
        report.lift.value == pytest.approx(report.value - value)
        and report.lift.interval[0] < 0 < report.lift.interval[1]
    )
    assert np.ptp(report.lift.interval) < 0.7 * np.ptp(report.interval) and ranking.better_than_behavior == []


def test_the_level_sets_every_interval():
    world = Machines()
    wide, narrow = (rank(world.log(0), world.candidates, level=level, **world.question) for level in (0.95, 0.8))

    def widths(ranking):
        report = ranking.reports["early"]
        return [
            np.ptp(one.interval)
            for one in (report, report.lift, ranking.behavior, ranking.differences["early", "late"])
        ]

    assert_allclose(np.divide(widths(narrow), widths(wide)), 1.2816 / 1.96, rtol=0.04)
    assert "lift (80% interval)" in repr(narrow) and "over 6 steps" in " ".join(repr(narrow).split())
    with pytest.raises(ValueError, match="level must be"):
        rank(world.log(0), world.candidates, level=95, **world.question)


def test_no_candidate_depends_on_another():
    world = Coupons(with_probabilities=True)
    alone, both = (
        rank(world.log(0), some, **world.question) for some in ({"all": world.candidates["all"]}, world.candidates)
    )
    assert alone.reports["all"].to_dict() == both.reports["all"].to_dict()


@pytest.mark.parametrize("pieces", [1, 13, 600])
def test_one_step_ahead_does_not_depend_on_the_split(pieces):
    rng, ends = np.random.default_rng(0), np.arange(600) % 2 == 1
    states = rng.normal(size=(601, 2))
    data = Transitions(
        states[:-1], rng.integers(2, size=600), 10.0 * ends + 1, states[1:], ends, ends & False, np.full(600, 0.5), None
    )
    chunks = (data[part[0] : part[-1] + 1] for part in np.array_split(np.arange(600), pieces))
    assert evaluate(chunks, target=lambda x: x[:, 0] > 0, gamma=0).value == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("discrete", [True, False])
def test_no_lead_is_clear_where_the_behavior_never_varies(discrete):
    rng = np.random.default_rng(0)
    context = rng.integers(4, size=(3000, 1)) + rng.random((3000, 1)) * (not discrete)
    log = {"context": context, "action": 1 * (context[:, 0] >= 2), "reward": rng.normal(context[:, 0])}
    ranking = rank(
        log, {"all": lambda x: np.ones(len(x), int), "none": lambda x: np.zeros(len(x), int)}, gamma=1, ends="step"
    )
    low, high = ranking.differences["all", "none"].interval
    assert low < 0 < high and ranking.better_than_behavior == [] and len(ranking.contenders) == 2
    assert all(codes(report) for report in ranking.reports.values())


def test_a_small_trial_rests_on_its_weights():
    """The first treatment acts on the outcome, and nothing that is observed shows it."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(160, 2))
    paid = np.column_stack([np.zeros(160), rng.normal(2 * actions[:, 0], 0.5)])
    log = {
        "state": np.tile([0, 1], 160),
        "action": actions.ravel(),
        "reward": paid.ravel(),
        "pscore": np.full(320, 0.5),
    }
    ranking = rank(log | {"done": log["state"] == 1}, {"on": np.eye(2)[[1, 0]], "off": np.eye(2)[[0, 0]]}, gamma=1)
    value, (low, high) = ranking.differences["on", "off"]
    assert value == pytest.approx(2, abs=0.3) and 1 < low < 2 < high < 3
    assert abs(ranking.reports["on"].baselines["lstd0"] - 1) < 0.3


def test_warnings_and_notes_are_the_findings_words():
    world = Machines(15)
    report = evaluate(world.log(0), target=world.candidates["early"], **world.question)
    assert "too_little_data" in codes(report)
    assert report.warnings == [f"{one.message} {one.cure}" for one in report.findings if one.severity == "warning"]
    assert report.to_dict()["findings"][0].keys() == {"code", "severity", "message", "cure"}


@pytest.mark.parametrize(("columns", "effect"), [(0, 0), (2, 0), (2, 5), (30, 0)])
def test_what_the_conditions_explain_is_not_noise_and_nothing_else_is_lost(columns, effect):
    rng, rows, variances = np.random.default_rng(0), 960, []
    groups, shares = np.arange(rows) // 20, np.full(rows, 1 / rows)
    for _ in range(100):
        weather = rng.normal(size=(48, columns))[groups]
        gains = rng.normal(size=rows) + effect * (weather + weather**2).sum(axis=1)
        noise = centred(by_group(groups, gains * shares), by_group(groups, shares))
        variances.append(np.sum(given_conditions(noise, groups, shares, weather) ** 2))
    assert 0.95 < np.mean(variances) * rows < 1.35


@pytest.mark.parametrize(
    ("ends", "expected"), [((20, 45), True), ((100, 130), True), ((30, 56), False), ((-np.inf, np.inf), False)]
)
def test_an_answer_is_rough_if_a_higher_bound_lies_far_from_its_interval(ends, expected):
    estimate = Estimate(value=70, allowances={Reason.LADDER: Allowance(own=15)})
    assert not is_rough(estimate, [])
    assert is_rough(estimate, [Rung(300, 0, *ends)]) == expected
