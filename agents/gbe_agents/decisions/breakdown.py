"""Outcomes, segments and risk, read off the fit that gave the value: of counts, or of the method for tables."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gbe_agents.core import segments
from gbe_agents.core.completion import completed
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.decisions.chain import Chain
from gbe_agents.decisions.confounding import benchmarks_of, sensitivity_of
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.distributions import Risk, risk_of_sample
from gbe_agents.inference.estimate import Details, Estimate
from gbe_agents.inference.groups import by_group, centred, effective_rows
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.sensitivity import Sensitivity
from gbe_agents.linear.behavior import behavior_value
from gbe_agents.linear.learned.fit import Fit
from gbe_agents.linear.learned.missing import known_part, with_outcome
from gbe_agents.linear.learned.one_step import ratio_shares, weighted
from gbe_agents.linear.learned.reading import Reading, given_starts, read, reading_of
from gbe_agents.traces.returns import sums_ahead
from gbe_gym.data.transitions import Transitions, with_columns

FEWEST_EFFECTIVE_ROWS = 20  # of a segment


class Breakdown:
    """A candidate's figure is the behavior's logged one, plus the gap between the two under the fit."""

    def __init__(self, fit: Fit, question: Question) -> None:
        self.fit, self.question = fit, question
        self.firsts = np.flatnonzero(fit.starts)
        self.groups = fit.grouping.groups(fit.data, fit.positions)

    def sensitivity(self, name: str, lift: float) -> Sensitivity:
        return sensitivity_of(lift, self.fit, self._reading(name), self._reading(None), self._benchmarks)

    @cached_property
    def _benchmarks(self) -> dict[str, float]:
        return benchmarks_of(self.fit, self._reading(None))

    @cached_property
    def behavior(self) -> Details:
        fit, by_row = self.fit, self._segments
        outcomes = {name: self._logged(rows, self._outcome_fit) for name, rows in self._outcomes.items()}
        parts = {
            label: self._logged(with_columns(fit.data, weights=fit.weights * own), fit) for label, own in by_row.items()
        }
        sizes = {label: int(own[self.firsts].sum()) for label, own in by_row.items()}
        return Details(outcomes, parts, *self._logged_risk, sizes)

    def candidate(self, name: str, estimate: Estimate) -> Details:
        reading, own = self._reading(name), self.behavior
        is_weighted = "direct" in estimate.baselines
        ratios = ratio_shares(completed(self.fit.data, self.question.about(name))) if is_weighted else None
        parts = self._parts(name, estimate, ratios)
        outcomes = self._weighted_outcomes(name) if is_weighted else self._fitted_outcomes(name, estimate)
        weights = reading.weights if ratios is None else ratios
        thin = tuple(
            label
            for label, rows in self._segments.items()
            if own.sizes[label] < segments.FEWEST_EPISODES or effective_rows(weights[rows]) < FEWEST_EFFECTIVE_ROWS
        )
        return Details(outcomes, parts, *self._risk(reading, estimate, ratios), own.sizes, thin)

    def _reading(self, name: str | None) -> Reading:
        return reading_of(self.fit, self.question, name)

    def _logged(self, rows: Transitions, fit: Fit) -> Estimate:
        """The behavior's value, on the fit's rows with other rewards or weights."""
        data = Dataset(rows)
        data.shared["fit"] = fit.paying(rows.rewards)
        found = behavior_value(data, self.question)
        assert found is not None
        return found

    @cached_property
    def _outcomes(self) -> dict[str, Transitions]:
        """The rows, with each outcome as their rewards."""
        return {name: with_outcome(self.fit.data, name, self.fit.seed) for name in self.question.outcomes}

    @cached_property
    def _outcome_fit(self) -> Fit:
        """The value's own, unless its features miss something that an outcome depends on."""
        return self.fit.serving(np.column_stack([rows.rewards for rows in self._outcomes.values()]), self.question)

    def _read_outcomes(self, name: str | None) -> list[Reading]:
        fit = self._outcome_fit
        policy = None if name is None else self.question.policies[name]
        matrix = self._reading(name).values.policy if fit is self.fit else fit.under(policy) if policy else fit.behavior
        values = fit.values(matrix, np.column_stack([rows.rewards for rows in self._outcomes.values()]))
        return read(fit, values, given_starts(fit, self.question, name))

    @cached_property
    def _shortfalls(self) -> list[Estimate]:
        logged = self.behavior.outcomes.values()
        return [one - fitted.estimate for one, fitted in zip(logged, self._read_outcomes(None), strict=True)]

    def _fitted_outcomes(self, name: str, estimate: Estimate) -> dict[str, Estimate]:
        """Each is taken to be as far in doubt as the value is, for its spread among the episodes."""
        found = {}
        doubt = self._doubt(estimate)
        for place, reading in enumerate(self._read_outcomes(name) if self._outcomes else []):
            outcome = self.question.outcomes[place]
            shortfall = self._shortfalls[place]
            scale = self._spread(self._outcomes[outcome]) / (self._spread(self.fit.data) or math.inf)
            one = replace(reading.estimate + shortfall, possible=self.behavior.outcomes[outcome].possible)
            found[outcome] = one.allowing(
                {Reason.MISFIT: Allowance(own=math.hypot(doubt * scale, shortfall.beyond_noise))}
            )
        return found

    def _weighted_outcomes(self, name: str) -> dict[str, Estimate]:
        readings = self._read_outcomes(name) if self._outcomes else []
        return {
            outcome: weighted(reading.estimate, Dataset(rows), self.question.about(name))
            for (outcome, rows), reading in zip(self._outcomes.items(), readings, strict=True)
        }

    def _doubt(self, estimate: Estimate) -> float:
        """How far the value may lie from what the fit alone says, apart from noise."""
        by_history = estimate.value - estimate.baselines.get("observation_alone", estimate.value)
        return math.hypot(estimate.correction or 0, by_history, *(one.size for one in estimate.allowances.values()))

    def _returns(self, rewards: np.ndarray) -> np.ndarray:
        fit = self.fit
        within = fit.positions.steps + 1 < (self.question.horizon or math.inf)
        return np.asarray(sums_ahead(rewards[None], fit.discounts * fit.goes_on * within)[0][self.firsts])

    def _spread(self, rows: Transitions) -> float:
        return float(self._returns(rows.rewards).std())

    @cached_property
    def _segments(self) -> dict[Hashable, np.ndarray]:
        """Each one's rows. A row belongs where its episode started."""
        if self.question.by is None:
            return {}
        labels, codes = segments.segments_of(segments.kept(self.fit.data, "by", self.question.by)[self.firsts])
        by_row = np.where(self.fit.positions.steps >= 0, codes[np.cumsum(self.fit.starts > 0) - 1], -1)
        return {label: by_row == place for place, label in enumerate(labels)}

    def _parts(self, name: str, estimate: Estimate, ratios: np.ndarray | None) -> dict[Hashable, Estimate]:
        """Doubly robust in each segment, so that the features need not know of it. Their mean is the value."""
        if not self._segments:
            return {}
        fit = self.fit
        reading = self._reading(name)
        usual = self._reading(None)
        starts, terms = fit.starts / fit.starts.sum(), reading.terms
        if ratios is not None:
            terms = ratios * usual.terms / np.where(usual.weights != 0, usual.weights, np.inf)
        gains = starts * (reading.at_rows - usual.at_rows) + terms - usual.terms
        found = {}
        for label, rows in self._segments.items():
            share = starts[rows].sum()
            groups = self.groups[rows]
            noise = centred(by_group(groups, gains[rows]), by_group(groups, starts[rows])) / share
            gain = Estimate(value=gains[rows].sum() / share, contributions={GROUPS: noise})
            found[label] = self.behavior.segments[label] + gain
        shift = estimate.value - sum(starts[rows].sum() * found[label].value for label, rows in self._segments.items())
        doubt = {Reason.MISFIT: Allowance(np.array([self._doubt(estimate) * (ratios is None)]))}
        return {
            label: replace(one, value=one.value + shift, possible=estimate.possible).allowing(doubt)
            for label, one in found.items()
        }

    @cached_property
    def _is_complete(self) -> bool:
        """Whether the log holds every episode's whole return."""
        fit = self.fit
        is_cut = (fit.discounts > 0) & ~fit.goes_on & (fit.positions.steps + 1 < (self.question.horizon or math.inf))
        return not (is_cut.any() or (known_part(fit.data)[1] == 0).any())

    @property
    def _shares(self) -> list[float]:
        return [one for share in self.question.quantiles for one in (share, *_window(share))]

    def _missed(self, share: float) -> tuple[float, float]:
        """By the chain, of the behavior's quantile and of the mean below it.

        A quantile may jump from one lump of returns to the next, so the quantiles around it are averaged.
        """
        gaps = {one: self._logged_risk[1][one] - self._chained_risk[1][one] for one in (share, *_window(share))}
        low, high = _window(share)
        return ((gaps[high] * high - gaps[low] * low) * (1 / (high - low))).beyond_noise, gaps[share].beyond_noise

    @cached_property
    def _logged_risk(self) -> Risk:
        shares, fit = self._shares, self.fit
        if not shares:
            return {}, {}
        if not self._is_complete:
            return self._chained_risk
        return risk_of_sample(
            self._returns(fit.data.rewards), fit.starts[self.firsts], self.groups[self.firsts], shares
        )

    @cached_property
    def _chained_risk(self) -> Risk:
        """Of the behavior."""
        return Chain(self.fit, self._reading(None).values, self.fit.starts).risk(self._shares)

    def _risk(self, reading: Reading, estimate: Estimate, ratios: np.ndarray | None) -> Risk:
        """What the chain misses of the behavior's logged returns is added, and allowed for."""
        if not self.question.quantiles:
            return {}, {}
        chain = Chain(self.fit, reading.values, self.fit.starts, ratios)
        doubt = math.hypot(chain.mean - estimate.value, self._doubt(estimate) * (ratios is None))
        found = chain.risk(self.question.quantiles)
        for share in self.question.quantiles:
            for own, missed in zip(found, self._missed(share), strict=True):
                moved = replace(own[share], value=own[share].value + missed)
                own[share] = moved.allowing({Reason.MISFIT: Allowance(own=math.hypot(doubt, missed))})
        return found


def _window(share: float) -> tuple[float, float]:
    half = min(share, 1 - share) / 2
    return share - half, share + half
