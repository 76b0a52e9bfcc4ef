"""LSTD on action values, and the weight of each logged row in the value.

With F the features of the logged rows, P those of the policy's actions in the next states, and G = F'F + penalties:

    backward:   theta_h = G^-1 F' (r + g P theta_{h-1})           for h steps left; all rows serve for each h
    forward:    w_h = F G^-1 mu_h,   mu_{h-1} = P' g w_h           from mu_H, the mean features of the starts
    average:    theta = G^-1 F' (r + P theta - gain)               where the gain is the log's mean of r + P theta - F
        theta

A row contributes the sum over h of w_h times its TD error. w is the occupancy ratio: the policy's visits over the
log's, as far as the features show them. With no horizon both recursions are solved for their fixed points.

A row that broke off has no next state. Its g P theta is predicted by a second regression, on the rows that went on,
which then carry its weight as well.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from gbe_agents.core.question import Question
from gbe_agents.regression.least_squares import LeastSquares
from gbe_agents.regression.matrices import Matrix
from gbe_agents.tables.rows import Continuation

SETTLED = 1e-5  # of the first step's change. Single precision shows no less.
MOST_ITERATIONS = 300


class Stage(NamedTuple):
    """The action values with some number of steps left: `level` + F `theta`.

    The level is what the mean reward alone would give. It is kept apart, so that the features' single precision loses
    nothing to a large constant in the rewards.
    """

    theta: np.ndarray
    level: float
    after: np.ndarray  # theta, with one step fewer
    level_after: float
    onward: np.ndarray  # of the second regression


class Visit(NamedTuple):
    """The coefficients of the occupancy ratio at a stage. `carried` adds that of the rows that broke off."""

    stage: Stage
    ratios: np.ndarray
    carried: np.ndarray


class Equations:
    """The two recursions' steps, for the features of one policy's actions."""

    def __init__(self, least_squares: LeastSquares, continuation: Continuation, policy: Matrix) -> None:
        self.least_squares = least_squares
        self.continuation = continuation
        self.policy = policy
        self.broken = np.flatnonzero(continuation.broken)
        self.is_solved = True

    @cached_property
    def _of_broken(self) -> Matrix:
        return self.least_squares.matrix.take(self.broken)

    @cached_property
    def _second(self) -> LeastSquares:
        return self.least_squares.among(self.continuation.went_on)

    def completed(self, stage: Stage) -> Stage:
        """Return it with the second regression's coefficients, also where no fitted row broke off."""
        if len(self.broken) or not stage.after.any():
            return stage
        return stage._replace(onward=self._second.solve(self.back(stage.after)[0]))

    def back(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return F' times the discounted next values of all rows, and the second regression's coefficients."""
        sums = self.least_squares.sums(self.continuation.next_values(self.policy, theta))
        if not len(self.broken):
            return sums, 0 * theta
        onward = self._second.solve(sums)
        return sums + self._broken_sums(onward), onward

    def carried(self, ratios: np.ndarray) -> np.ndarray:
        return ratios + self._second.solve(self._broken_sums(ratios)) if len(self.broken) else ratios

    def forth(self, carried: np.ndarray) -> np.ndarray:
        """Return the summed features of the states that the rows lead to, under some carried ratios."""
        weights = self.least_squares.weights * self.least_squares.matrix.times(carried)
        return self.policy.sums(self.continuation.arrivals(weights, self.policy.rows))

    def fixed_point(self, step: Callable[[np.ndarray], np.ndarray], first: np.ndarray) -> np.ndarray:
        """Solve G x = first + step(x) by GMRES, in coordinates where a length is one of values over the log."""
        least_squares = self.least_squares

        def left_side(coordinates: np.ndarray) -> np.ndarray:
            moved = least_squares.solve(step(least_squares.unwhitened(coordinates)))
            return np.asarray(coordinates - least_squares.whitened(moved))

        operator = linalg.LinearOperator((len(first),) * 2, left_side, dtype=np.float64)
        wanted = least_squares.whitened(least_squares.solve(first))
        solution = linalg.gmres(operator, wanted, rtol=SETTLED, restart=MOST_ITERATIONS, maxiter=2)[0]
        self.is_solved &= bool(np.linalg.norm(left_side(solution) - wanted) <= 1e-2 * np.linalg.norm(wanted))
        return least_squares.unwhitened(solution)

    def _broken_sums(self, coefficients: np.ndarray) -> np.ndarray:
        return self._of_broken.sums(self.least_squares.weights[self.broken] * self._of_broken.times(coefficients))


class ActionValues:
    """One policy's action values. `stages[h - 1]` has h steps left. With no horizon, one stage serves for all."""

    def __init__(self, equations: Equations, rewards: np.ndarray, question: Question) -> None:
        self.equations = equations
        self.is_average = question.average
        self.horizon = question.horizon if equations.continuation.went_on.any() else 1
        weights = equations.least_squares.weights
        discounts = equations.continuation.discounts
        self._reward = float(weights @ rewards / weights.sum())
        self._discount = float(weights @ discounts / weights.sum())
        self._reward_sums = equations.least_squares.sums(rewards - self._reward)
        self._discount_sums = equations.least_squares.sums(discounts - self._discount)
        if self.horizon is not None:
            self.stages = list(self._backward(self.horizon))
        else:
            self.stages = [self._relative() if self.is_average else self._stationary()]

    @property
    def gain(self) -> float:
        """The mean reward for a step, where that is the objective."""
        return self.stages[0].level - self.stages[0].level_after

    def value_of(self, start: np.ndarray) -> float:
        """Return the answer, for some starts that are given by their mean features."""
        return self.gain if self.is_average else self.stages[-1].level + float(start @ self.stages[-1].theta)

    def visits(self, start: np.ndarray) -> list[Visit]:
        """Return the occupancy ratios from some starts, given by their mean features."""
        equations = self.equations
        if self.horizon is not None:
            return list(self.step_by_step(start, self.horizon))
        if self.is_average:
            ratios = self._steady_ratios()
        else:
            ratios = equations.fixed_point(lambda ratios: equations.forth(equations.carried(ratios)), start)
        return [Visit(self.stages[0], ratios, equations.carried(ratios))]

    def step_by_step(self, start: np.ndarray, steps: int) -> Iterator[Visit]:
        """Yield the occupancy ratio of each step from some starts."""
        equations = self.equations
        features = start
        for step in range(steps):
            ratios = equations.least_squares.solve(features)
            carried = equations.carried(ratios)
            yield Visit(self.stages[0 if self.horizon is None else self.horizon - 1 - step], ratios, carried)
            if step + 1 < steps:
                features = equations.forth(carried)

    def _backward(self, horizon: int) -> Iterator[Stage]:
        solve = self.equations.least_squares.solve
        theta = solve(self._reward_sums)
        stage = Stage(theta, self._reward, 0 * theta, 0.0, 0 * theta)
        yield stage
        for _ in range(1, horizon):
            sums, onward = self.equations.back(stage.theta)
            theta = solve(self._reward_sums + stage.level * self._discount_sums + sums)
            stage = Stage(theta, self._reward + self._discount * stage.level, stage.theta, stage.level, onward)
            yield stage

    def _stationary(self) -> Stage:
        level = self._reward / max(1 - self._discount, 1e-9)
        first = self._reward_sums + level * self._discount_sums
        theta = self.equations.fixed_point(lambda theta: self.equations.back(theta)[0], first)
        return Stage(theta, level, theta, level, self.equations.back(theta)[1])

    @cached_property
    def _mean_features(self) -> np.ndarray:
        least_squares = self.equations.least_squares
        return least_squares.matrix.sums(least_squares.weights / least_squares.weights.sum())

    def _relative(self) -> Stage:
        """Return the relative action values. The first feature is 1, so the first of any sums is a plain total."""

        def centred_back(theta: np.ndarray) -> np.ndarray:
            sums = self.equations.back(theta)[0]
            return np.asarray(sums - sums[0] * self._mean_features)

        theta = self.equations.fixed_point(centred_back, self._reward_sums)
        sums, onward = self.equations.back(theta)
        gain = self._reward + sums[0] / self.equations.least_squares.weights.sum()
        return Stage(theta, float(gain), theta, 0.0, onward)

    def _steady_ratios(self) -> np.ndarray:
        """Return the transpose of the above: the policy's steady share of each row."""
        equations = self.equations
        constant = np.eye(1, len(self._mean_features))[0]

        def centred_forth(ratios: np.ndarray) -> np.ndarray:
            return equations.forth(equations.carried(ratios - constant * (self._mean_features @ ratios)))

        logged = equations.forth(equations.carried(constant / equations.least_squares.weights.sum()))
        return equations.fixed_point(centred_forth, logged)
