"""LSTD's solution, under one rule or a ladder of bounds."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gbe_agents.inference.evidence import Rung
from gbe_agents.inference.findings import note
from gbe_agents.inference.solution import Solution
from gbe_agents.inference.task import Task
from gbe_agents.td.lstd import diagnostics
from gbe_agents.td.lstd.bound_choice import TABULAR_MARGIN
from gbe_agents.td.lstd.interval import RUNGS_ABOVE, at_rung, is_rough, ladder_allowances
from gbe_agents.td.lstd.inverse import solve_once
from gbe_agents.td.lstd.jackknife import Jackknife
from gbe_agents.td.lstd.sums import LSTDSums
from gbe_agents.td.stream.run import Run
from gbe_agents.td.stream.values import LinearValues, StartFeatures, Truth
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rules import Ladder
from gbe_gym.features.binary import Binary
from gbe_gym.features.smooth import RadialBasis
from gbe_gym.features.tabular import Catalogue, OneHot

NOISE_ONLY = note(
    "noise_only", "With a fixed trace rule the interval covers noise alone, not bias.", "Auto() allows for both."
)


class LSTDValues(LinearValues):
    def __init__(self, run: Run, task: Task, truth: Truth | None, sums: LSTDSums, dampings: tuple[float, ...]) -> None:
        super().__init__(run, task, truth)
        self.sums, self.dampings = sums, dampings

    @cached_property
    def fit(self) -> Jackknife:
        """A bump that the target's own actions hardly ever leave makes A nearly singular, and the noise explode. Under
        a ladder each bump is then tied to its neighbours, by the least of the dampings that makes the equations
        stable."""
        features, scales = self.run.features, self._feature_scales()
        fit = Jackknife(self.sums, scales, isinstance(features, OneHot | Catalogue))
        if isinstance(features, RadialBasis) and fit.has_ladder:
            for weight in self.dampings:
                if not (fit.unstable[0] or fit.unstable[fit.rung : fit.rung + RUNGS_ABOVE + 1].any()):
                    break
                roughness = np.kron(features._roughness(), np.eye(self.run.width // len(features._roughness())))
                fit = Jackknife(self.sums, scales, False, weight * roughness)
        return fit

    @property
    def theta(self) -> np.ndarray:
        return self.fit.thetas[self.fit.rung]

    @property
    def rung(self) -> int | None:
        return self.fit.rung if isinstance(self.run.rule, Ladder) else None

    @property
    def needs_traces(self) -> bool:
        """Whether a bound above 0 does better, as with a feature for each observation it seldom does."""
        fit = self.fit
        return bool(fit.has_ladder and fit.rung and fit.gaps.real(TABULAR_MARGIN)[0].max() > fit.gaps.variance[0])

    def theta_of(self, later: Run) -> np.ndarray | None:
        fit, sums = self.fit, getattr(later.learner, "ladder", later.learner)
        if later.features is not self.run.features or later.rule is not self.run.rule or not isinstance(sums, LSTDSums):
            return None
        matrix, vector = sums.equations(fit.rung)
        added = fit.added[fit.rung]
        return solve_once(matrix if added is None else matrix + added, vector, fit.inverses[fit.rung].scales)

    def rungs(self, start: StartFeatures) -> list[Rung]:
        assert isinstance(self.run.rule, Ladder)
        values = self.fit.read(start.features, start.row)
        rungs = [at_rung(values, rung) for rung in range(len(self.run.rule.bounds))]
        return [Rung(bound, one.value, *one.interval()) for bound, one in zip(self.run.rule.bounds, rungs, strict=True)]

    def _finish(self, solution: Solution, start: StartFeatures) -> Solution:
        fit = self.fit
        values = fit.read(start.features, start.row)
        doubts = list(diagnostics.about_the_fit(fit, start.features))
        noise = at_rung(values, fit.rung)
        solution = solution.revised(contributions=noise.contributions).finding(*doubts)
        solution = solution.allowing(noise.allowances).allowing(ladder_allowances(fit, values))
        if self.rung is None:
            return solution.finding(*diagnostics.about_the_stability(fit, self._sampled), NOISE_ONLY)
        ladder = self.rungs(start)
        solution = solution.showing(ladder=ladder, bound=ladder[fit.rung].bound).beside({"lstd0": ladder[0].value})
        if fit.tabular:
            return solution
        return replace(solution, is_rough=bool(doubts) or is_rough(solution.estimate, ladder[fit.rung + 1 :]))

    def _feature_scales(self) -> np.ndarray:
        """The relative sizes of features whose units are the user's choice. As powers of 2 they round nothing."""
        if isinstance(self.run.features, Binary | RadialBasis):
            return np.ones(self.run.width)
        table = rows.feature_table(self.run.features, self.run.sample.observations, self.run.source.where)
        sizes = np.sqrt(rows.column_sums(table, power=2))
        sizes = 2 ** np.log2(np.where(sizes > 0, sizes / (sizes.max() or 1), 1.0)).round()
        return np.repeat(sizes, self.run.width // len(sizes))
