"""From a table's fit to each candidate's estimate, with its tests of overlap and misfit."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gbe_agents.checks import data_warnings, verdict
from gbe_agents.checks.correction import corrections
from gbe_agents.checks.drift import with_drift_checked
from gbe_agents.checks.tally import Tally
from gbe_agents.core.completion import completed, discounts_of
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference import allowances
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import COVERAGE, FITS, Check, Verdict
from gbe_agents.inference.findings import Finding, note
from gbe_agents.inference.groups import effective_rows, positions_of
from gbe_agents.inference.ledger import Ledger
from gbe_agents.linear.behavior import behavior_value
from gbe_agents.linear.learned.fit import Fit
from gbe_agents.linear.learned.limits import beyond_the_limits
from gbe_agents.linear.learned.one_step import first_steps, ratio_shares, weighted
from gbe_agents.linear.learned.reading import ConstantCritic, reading_of
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.transitions import with_columns

MOST_UNSUPPORTED = 0.05  # of the target's decisions
FEWEST_EFFECTIVE_ROWS = 20
CLOSER = (
    "Log some decisions like the target's, even a few per cent at random, or choose a target closer to the behavior."
)
FIRST_STEPS = note(
    "first_steps",
    "The question looks one step ahead from an episode's start, so only each episode's first row counts.",
    'To count every row, pass gamma=0 with start="visited".',
)
ADJUSTED = note(
    "no_probabilities",
    "The log has no behavior probabilities, so the answer adjusts for the observations alone. If anything else swayed "
    "both the actions and their outcomes, the value is biased.",
)


class Judge:
    def __init__(self, data: Dataset, question: Question) -> None:
        self.dataset, self.data, self.question = data, first_steps(data, question), question
        self.rows = Dataset(self.data)
        self.tally = Tally(question.horizon).add(
            with_columns(self.data, target_probs=None), discounts_of(self.data, question)
        )
        statistics = self.tally.statistics
        if question.horizon is None and not statistics.has_value:
            raise ValueError(data_warnings.NO_VALUE)
        self.over_episodes = question.is_about_episode_starts and statistics.starts > 0
        if question.horizon is not None and isinstance(question.start, str) and not self.over_episodes:
            raise ValueError(data_warnings.NO_STARTS_FOR_HORIZON)
        self.is_weighted = self.data.behavior_probs is not None and isinstance(question.start, str)
        self.is_one_step = bool(self.data.terminated.all())
        self.has_features = beyond_the_limits(self.data, question) is None

    @cached_property
    def fit(self) -> Fit:
        """Where weights will correct it, a model of the rewards should predict single rows."""
        fit = Fit(self.data, self.question, cells=False, relaxed=not (self.is_one_step and self.is_weighted))
        self.dataset.shared["table"] = fit
        if len(self.data) == self.dataset.grouping.steps:
            self.dataset.shared["fit"] = fit
        return fit

    def estimate(self, name: str) -> Estimate:
        policy, limits = self.question.targets[name], self.tally.statistics.limits
        if policy is not None and self.has_features:
            fitted, ledger, _, weights, *_ = reading_of(self.fit, self.question, name)
        else:
            fitted, ledger, weights = self._by_weights(name)
        estimate = replace(
            fitted,
            method="bandit" if self.is_one_step else "table",
            steps=len(self.data),
            episodes=self.tally.statistics.starts,
            possible=limits.possible(self.question.horizon),
            size=max(abs(self.tally.statistics.baselines().get("behavior", 0)), limits.least_size),
            findings=list(self._about_the_data),
        )
        estimate = self._with_overlap_checked(estimate, weights, name)
        if self.is_one_step and self.is_weighted and (policy is None or policy.has_ratio):
            estimate = replace(weighted(estimate, self.rows, self.question.about(name)), critic=None)
        else:
            estimate = self._with_misfit_checked(estimate, name)
        return with_drift_checked(estimate, ledger)

    def _by_weights(self, name: str) -> tuple[Estimate, Ledger, np.ndarray]:
        """Of one step, where only the ratios are known, or the table is too large for features."""
        own = completed(self.data, self.question.about(name))
        positions = positions_of(self.data)
        shares = ratio_shares(own)
        value = float(shares @ own.rewards)
        none = np.zeros(len(own))
        ledger = Ledger(self.rows.grouping).add(own, positions, shares * (own.rewards - value), shares, none, none)
        return Estimate(value=value, critic=ConstantCritic(value)), ledger, shares

    @cached_property
    def shortfall(self) -> Estimate | None:
        """What the features miss of the behavior's own value, which the logged returns show."""
        if self.is_one_step or not self.over_episodes:
            return None
        fitted = reading_of(self.fit, self.question, None)
        logged = behavior_value(self.dataset, self.question)
        return None if logged is None else logged - fitted.estimate

    def _with_misfit_checked(self, estimate: Estimate, name: str) -> Estimate:
        """What the features miss of the behavior they mostly miss of a candidate too, so it is added, and allowed for.

        Logged probabilities are tried on every method's answer later. Without them, estimated ones are tried here.
        """
        if (shortfall := self.shortfall) is not None and shortfall.has_interval:
            moved = estimate + shortfall
            real = abs(shortfall.beyond_noise)
            estimate = replace(estimate, value=moved.value, contributions=moved.contributions)
            estimate = estimate.allowing({Reason.MISFIT: Allowance(own=allowances.TABLE_MISFIT * real)})
        if self.data.behavior_probs is not None or not self.over_episodes or self._estimated is None:
            return estimate
        found = corrections(self._estimated, self.question.about(name), estimate.critic)
        surprise = None if found is None else verdict.surprise(found, estimate)
        if found is None or surprise is None:
            return estimate.judged(Verdict.untested(FITS, "The estimated weights rest on too few episodes."))
        if surprise <= verdict.CONTRADICTION:
            estimate = estimate.allowing({Reason.MISFIT: Allowance(own=verdict.unexplained(found))})
            return estimate.judged(Verdict.passed(FITS, "Under estimated weights, the TD errors average about 0."))
        evidence = f"Under estimated weights, the TD errors are {surprise:.1f} standard errors from 0."
        corrected = verdict.corrected(found, estimate).judged(Verdict(Check(FITS, "failed", evidence)))
        return corrected.finding(note("corrected", f"{evidence} The value is corrected by those weights."))

    @cached_property
    def _estimated(self) -> Dataset | None:
        """The log with estimated probabilities, if its actions are discrete."""
        probs = self.fit.logger.probabilities()
        return None if probs is None else Dataset(with_columns(self.data, behavior_probs=probs))

    @cached_property
    def _about_the_data(self) -> list[Finding]:
        statistics, checks, start = self.tally.statistics, self.tally.checks, self.question.start
        seen = sample_of(self.data.observations, 4096)
        return [
            *data_warnings.about_the_amount(statistics, checks, self.over_episodes, 0, "a table"),
            *data_warnings.about_the_order(statistics, checks),
            *checks.warnings(None, statistics.limits.max_discount, self.question.horizon),
            *([] if isinstance(start, str) else data_warnings.about_the_start(start, seen)),
            *[data_warnings.NO_STARTS] * (self.question.is_about_episode_starts and not self.over_episodes),
            *[FIRST_STEPS] * (len(self.data) * 2 < self.dataset.grouping.steps),
            *[ADJUSTED] * (self.data.behavior_probs is None),
        ]

    def _with_overlap_checked(self, estimate: Estimate, weights: np.ndarray, name: str) -> Estimate:
        """Features extrapolate without a murmur, so what the behavior never does is asked of a model of the
        behavior."""
        policy, horizon = self.question.targets[name], self.question.horizon
        if policy is None or (self.data.behavior_probs is not None and policy.has_ratio):
            own = completed(self.data, self.question.about(name))
            tally = Tally(horizon).add(own, np.asarray(own.discounts))
            estimate = estimate.finding(
                *data_warnings.about_the_ratios(tally.statistics, tally.checks, horizon=horizon)
            )
            estimate, share = data_warnings.allowing_for_missing_ratio(estimate, tally.statistics, horizon), 0.0
        else:
            arrivals = np.append(0, (weights * self.fit.discounts * self.fit.goes_on)[:-1])
            visits = self.fit.starts / self.fit.starts.sum() + arrivals
            share = float(np.clip(visits @ self.fit.logger.unsupported(policy) / visits.sum(), 0, 1))
            believable = self.tally.statistics.limits.believable(estimate.value, estimate.value, horizon)
            estimate = estimate.allowing(allowances.for_unseen(share, estimate.value, believable))
        return estimate.judged(overlap(share, effective_rows(weights)))


def overlap(share: float, effective: float) -> Verdict:
    if share > MOST_UNSUPPORTED:
        message = (
            f"In {share:.0%} of its decisions the target does what the behavior all but never does, so their "
            "worth is a guess."
        )
        return Verdict.failed(COVERAGE, "poor_overlap", message, CLOSER)
    if effective < FEWEST_EFFECTIVE_ROWS:
        message = f"The behavior rarely takes the target's actions, so the value rests on about {effective:.0f} rows."
        return Verdict.failed(COVERAGE, "poor_overlap", message, CLOSER)
    return Verdict.passed(COVERAGE, f"The value rests on about {effective:,.0f} rows.")
