"""A candidate's outcomes, segments and risk. Each is the behavior's logged figure, plus the fit's gap to it."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gbe_agents.core.fit import BEHAVIOR, Decisions, Fit, Signal
from gbe_agents.core.segments import FEWEST_EPISODES
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.answers import Details
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.distributions import Risk
from gbe_agents.inference.solution import Solution
from gbe_agents.questions.logged import LoggedDetails, window

FEWEST_EFFECTIVE_ROWS = 20  # of a segment


class Breakdown:
    """Where a fit cannot be solved for the behavior, its own figures stand as they are."""

    def __init__(self, fit: Fit, logged: LoggedDetails) -> None:
        self.fit = fit
        self.logged = logged

    def of(self, decisions: Decisions, plain: Solution, estimate: Estimate) -> Details:
        """`plain` is the fit's own solution, and `estimate` what the tests against the log have made of it."""
        biases = [one.size for reason, one in estimate.allowances.items() if reason is not Reason.RARE_OUTCOMES]
        doubt = math.hypot(estimate.value - plain.value, *biases)
        sizes = self.logged.details.sizes
        within = {label: self.fit.solve(decisions, segment=rows) for label, rows in self.logged.segments.items()}
        thin = []
        for label, solution in within.items():
            if sizes[label] < FEWEST_EPISODES or solution.effective_rows < FEWEST_EFFECTIVE_ROWS:
                thin.append(label)
        risk = self._risk(plain, estimate, doubt)
        return Details(
            outcomes={signal.name: self._outcome(decisions, signal, doubt) for signal in self.logged.signals},
            segments=self._segments(within, estimate, doubt),
            quantiles=risk.quantiles,
            worst=risk.worst,
            sizes=sizes,
            thin=thin,
        )

    def _outcome(self, decisions: Decisions, signal: Signal, doubt: float) -> Estimate:
        """It is taken to be as far in doubt as the value is, for its spread among the episodes."""
        logged = self.logged.details.outcomes[signal.name]
        estimate = self.fit.solve(decisions, signal).estimate
        shortfall = Estimate(value=0.0)
        if self.fit.solves_behavior:
            shortfall = logged - replace(self.fit.solve(BEHAVIOR, signal).estimate, allowances={})
        scale = self._spread(signal.values) / (self._spread(self.logged.rows.rewards) or math.inf)
        misfit = Allowance(own=math.hypot(doubt * scale, shortfall.beyond_noise))
        return replace(estimate + shortfall, possible=logged.possible).allowing({Reason.MISFIT: misfit})

    def _spread(self, paid: np.ndarray) -> float:
        return float((paid if self.fit.question.average else self.logged.returns(paid)).std())

    def _segments(self, within: dict[Hashable, Solution], estimate: Estimate, doubt: float) -> dict[Hashable, Estimate]:
        """They are all moved alike, so that their mean is the value."""
        found = {label: solution.estimate + self._shortfalls[label] for label, solution in within.items()}
        starts = self.logged.start_weights / self.logged.start_weights.sum()
        shares = {label: starts @ rows[self.logged.firsts] for label, rows in self.logged.segments.items()}
        shift = estimate.value - sum(shares[label] * one.value for label, one in found.items())
        allowance = {Reason.MISFIT: Allowance(np.array([doubt]))}
        return {
            label: replace(one, value=one.value + shift, possible=estimate.possible).allowing(allowance)
            for label, one in found.items()
        }

    @cached_property
    def _shortfalls(self) -> dict[Hashable, Estimate]:
        """What the fit misses of the behavior's logged returns in each segment."""
        if not self.fit.solves_behavior:
            return dict.fromkeys(self.logged.segments, Estimate(value=0.0))
        logged = self.logged.details.segments
        return {
            label: logged[label] - self.fit.solve(BEHAVIOR, segment=rows).estimate
            for label, rows in self.logged.segments.items()
        }

    def _risk(self, plain: Solution, estimate: Estimate, doubt: float) -> Risk:
        """What the fit misses of the behavior's logged returns is added, and allowed for."""
        shares = self.fit.question.quantiles
        if not shares:
            return Risk({}, {})
        assert plain.risk is not None
        risk = plain.risk(shares)
        doubt = math.hypot(risk.mean - estimate.value, doubt)
        for share in shares:
            for figures, missed in zip((risk.quantiles, risk.worst), self._missed(share), strict=True):
                moved = replace(figures[share], value=figures[share].value + missed, possible=estimate.possible)
                figures[share] = moved.allowing({Reason.MISFIT: Allowance(own=math.hypot(doubt, missed))})
        return risk

    def _missed(self, share: float) -> tuple[float, float]:
        """Return the fit's miss of the behavior's quantile, and of the mean below it.

        A quantile may jump from one lump of returns to the next, so the quantiles around it are averaged.
        """
        if self._fitted_risk is None:
            return 0.0, 0.0
        low, high = window(share)
        gaps = {one: self.logged.risk.worst[one] - self._fitted_risk.worst[one] for one in (share, low, high)}
        around = (gaps[high] * high - gaps[low] * low) * (1 / (high - low))
        return around.beyond_noise, gaps[share].beyond_noise

    @cached_property
    def _fitted_risk(self) -> Risk | None:
        risk = self.fit.solve(BEHAVIOR).risk if self.fit.solves_behavior else None
        return None if risk is None else risk(self.logged.shares)
