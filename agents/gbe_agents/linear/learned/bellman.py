"""LSTD on action values, and what each logged row contributes to the value.

With F the features of the logged rows, P those of the policy's actions in the next states, and G = F'F + penalties:

    backward:   theta_h = G^-1 F' (r + g P theta_{h-1})           for h steps left; all rows serve for each h
    forward:    w_h = F G^-1 mu_h,   mu_{h-1} = P' g w_h           from mu_H, the mean features of the starts

A row contributes the sum over h of w_h times its TD error. w is the ratio of the policy's visits to the log's, as far
as the features show it. With no horizon both recursions are solved for their fixed points.

A row that broke off has no next state. Its g P theta is predicted by a second regression, on the rows that went on,
which then carry its weight as well.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import linalg

from gbe_agents.inference.evidence import CriticValues
from gbe_agents.linear.learned.matrices import Matrix

SETTLED = 1e-5  # of the first step's change. Single precision shows no less.
MOST_ITERATIONS = 300
MOST_LEVERAGE = 0.9


class Equations:
    """What all policies share. `discounts` are 0 where a row terminates."""

    def __init__(
        self, logged: Matrix, weights: np.ndarray, discounts: np.ndarray, following: np.ndarray, broken: np.ndarray
    ) -> None:
        """`following` numbers each row's next state, among the rows of a policy's matrix."""
        self.logged, self.weights, self.following = logged, weights, following
        self.all_discounts = discounts
        self.broken = broken & (discounts > 0)
        self.went_on = ~broken & (discounts > 0)
        self.discounts = (discounts * self.went_on).astype(np.float32)[:, None]
        self._gram = logged.gram(weights)
        self.root = logged.root(self._gram)
        self.broken_gram = logged.gram(weights * self.broken) if self.broken.any() else None

    @cached_property
    def onward_root(self) -> Any:
        ended = self.logged.gram(self.weights * (self.all_discounts == 0))
        return self.logged.root(self._gram - ended - (0 * ended if self.broken_gram is None else self.broken_gram))

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share of its own outcome in each row's fit."""
        return np.minimum(self.weights * self.logged.leverage(self.root), MOST_LEVERAGE)

    def solve(self, sums: np.ndarray) -> np.ndarray:
        return np.asarray(self.root @ (self.root.T @ sums))

    def fixed_point(
        self, step: Callable[[np.ndarray], np.ndarray], first: np.ndarray, tolerance: float = SETTLED
    ) -> tuple[np.ndarray, bool]:
        """Solve z = W' (first + step(W z)) by GMRES, with W the root; and say whether that worked.

        In these coordinates a length is one of values over the log.
        """
        root, solutions, is_solved = self.root, [], True
        operator = linalg.LinearOperator(
            (root.shape[1],) * 2, lambda z: z - root.T @ step(root @ z.reshape(-1, 1))[:, 0]
        )
        for column in (root.T @ first).T:
            solutions.append(linalg.gmres(operator, column, rtol=tolerance, restart=MOST_ITERATIONS, maxiter=2)[0])
            is_solved &= bool(np.linalg.norm(operator @ solutions[-1] - column) <= 1e-2 * np.linalg.norm(column))
        return np.column_stack(solutions), is_solved

    def regress(self, outcomes: np.ndarray) -> np.ndarray:
        return self.solve(self.logged.sums(self.weights[:, None] * outcomes))

    def solve_onward(self, sums: np.ndarray) -> np.ndarray:
        """As `solve`, over the rows that went on."""
        return np.asarray(self.onward_root @ (self.onward_root.T @ sums))

    def carried_back(self, next_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F' times the discounted next values of all rows; and the weights that predict those where it went on."""
        sums = self.logged.sums(self.weights[:, None].astype(np.float32) * self.discounts * next_values)
        onward = self.solve_onward(sums)
        return (sums if self.broken_gram is None else sums + self.broken_gram @ onward), onward

    def with_broken(self, ratios: np.ndarray) -> np.ndarray:
        """The weights of a ratio, with what the rows that went on take over from those that broke off."""
        return ratios if self.broken_gram is None else ratios + self.solve_onward(self.broken_gram @ ratios)


class Stage(NamedTuple):
    """Weights for some number of steps left, each with a column for each outcome."""

    theta: np.ndarray
    after: np.ndarray  # theta, with one step fewer
    onward: np.ndarray  # of the second regression


class Sway(NamedTuple):
    """For each row: its terms, shape (rows, outcomes); and its summed weight, shape (rows, 1)."""

    terms: np.ndarray
    weights: np.ndarray

    def add(self, weights: np.ndarray, errors: np.ndarray) -> None:
        self.terms[:] += weights * errors


class ActionValues:
    """One policy's action values, for several outcomes at once."""

    def __init__(self, equations: Equations, policy: Matrix, outcomes: np.ndarray, horizon: int | None) -> None:
        self.equations, self.policy, self.outcomes, self.horizon = equations, policy, outcomes, horizon
        self.is_solved, first = True, equations.regress(outcomes)
        self.stages = [Stage(first, 0 * first, 0 * first)]
        if not equations.went_on.any():
            self.horizon = 1
        elif horizon is None:
            theta = equations.root @ self._fixed_point(self._back, equations.logged.sums(self._weighted(outcomes)))
            self.stages = [Stage(theta, theta, equations.carried_back(self._next_values(theta))[1])]
        for _ in range(1, self.horizon or 0):
            after = self.stages[-1].theta
            sums, onward = equations.carried_back(self._next_values(after))
            self.stages.append(Stage(first + equations.solve(sums), after, onward))

    def stage(self, left: int | None = None) -> Stage:
        """With so many steps left, or all."""
        return self.stages[-1 if left is None else min(left, len(self.stages)) - 1]

    @cached_property
    def fitted(self) -> np.ndarray:
        """Of the logged rows, with all steps left."""
        return self.equations.logged.times(self.stage().theta)

    def onward(self, left: int | None) -> np.ndarray:
        """The weights that give the discounted value of what follows a row that goes on."""
        return self.stage(left).onward

    def sway(self, starts: Mapping[int | None, np.ndarray], with_first_reward: bool = True) -> Sway:
        """`starts` holds summed features, shape (features, 1), by the number of steps that they have left.

        Without the first reward, they are of rows that went on, and the value is that of what follows them.
        """
        equations, rows = self.equations, len(self.outcomes)
        visits = 0 * next(iter(starts.values()))
        found = Sway(np.zeros(self.outcomes.shape), np.zeros((rows, 1)))

        def entering(left: int | None) -> np.ndarray:
            own = sum((one for at, one in starts.items() if self.stage(at) is self.stage(left)), 0 * visits)
            return own if with_first_reward or not own.any() else self._add_onward(found, own, self.stage(left))

        if self.horizon is None:
            self._add_step(found, equations.root @ self._fixed_point(self._forth, entering(None)), self.stage())
        for left in range(self.horizon or 0, 0, -1):
            if with_first_reward:
                visits = self._add_step(found, equations.solve(visits + entering(left)), self.stage(left))
            else:
                visits = self._add_step(found, equations.solve(visits), self.stage(left)) + entering(left)
        scale = equations.weights[:, None].astype(np.float32)
        return found._replace(
            terms=found.terms * scale / (1 - equations.leverage[:, None]), weights=found.weights * scale
        )

    def visits(self, features: np.ndarray, most_steps: int, least: float) -> Iterator[tuple[int | None, np.ndarray]]:
        """For each step from some starts: how many are left, and the rows' weights, until they sum to under `least`.

        Rows that broke off have handed theirs to those that went on.
        """
        equations = self.equations
        for step in range(self.horizon or most_steps):
            left = self.horizon and self.horizon - step
            ratios = equations.solve(features)
            weights, carried = equations.logged.times(np.hstack([ratios, equations.with_broken(ratios)])).T
            if left != 1:
                weights = np.where(equations.went_on, carried, weights * ~equations.broken)
            if step and equations.weights @ weights < least:
                return
            yield left, equations.weights * weights
            features = self._onward_features(carried[:, None])

    def critic(self, steps: np.ndarray, outcome: int = 0) -> CriticValues:
        """At each logged row, so many `steps` into its episode. Q is what the other rows would predict for it."""
        equations, found = self.equations, np.zeros((3, len(steps)))
        lefts = np.clip((self.horizon or 1) - steps, 1, len(self.stages))
        for left in np.unique(lefts).tolist():
            rows = np.flatnonzero(lefts == left)
            theta, after, onward = (part[:, [outcome]] for part in self.stage(left))
            taken, predicted = equations.logged.take(rows).times(np.hstack([theta, onward])).T
            following = self.policy.take(equations.following[rows]).times(after)[:, 0]
            following = np.where(
                equations.broken[rows], predicted / equations.all_discounts[rows].clip(1e-9), following
            )
            found[:, rows] = self.policy.take(rows).times(theta)[:, 0], taken, following
        errors = self.outcomes[:, outcome] + equations.all_discounts * found[2] - found[1]
        found[1] -= errors * equations.leverage / (1 - equations.leverage)
        return CriticValues(*found)

    def _add_step(self, found: Sway, ratios: np.ndarray, stage: Stage) -> np.ndarray:
        """Add one step's terms, and return the features that it leads to."""
        equations, count = self.equations, ratios.shape[1]
        wanted = [ratios, stage.theta]
        if equations.broken_gram is not None:
            wanted += [equations.with_broken(ratios), stage.onward]
        weights, fitted, *second = np.split(
            equations.logged.times(np.hstack(wanted)), np.cumsum([part.shape[1] for part in wanted])[:-1], axis=1
        )
        goes_on = stage.after.any()
        following = equations.discounts * self._next_values(stage.after) if goes_on else 0 * fitted
        carried = weights
        if second:
            carried, predicted = second
            surprises = equations.went_on[:, None] * (following - predicted)
            found.add(carried - weights, surprises)
            following = np.where(equations.broken[:, None], predicted, following)
        found.add(weights, self.outcomes + following - fitted)
        found.weights[:] += weights
        return self._onward_features(carried) if goes_on else np.zeros((len(ratios), count))

    def _add_onward(self, found: Sway, features: np.ndarray, stage: Stage) -> np.ndarray:
        """The same for the second regression alone."""
        equations = self.equations
        weights = equations.logged.times(equations.solve_onward(features)) * equations.went_on[:, None]
        surprises = equations.discounts * self._next_values(stage.after) - equations.logged.times(stage.onward)
        found.add(weights, surprises)
        return self._onward_features(weights)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return self.equations.weights[:, None] * values

    def _next_values(self, theta: np.ndarray) -> np.ndarray:
        return self.policy.times(theta).take(self.equations.following, axis=0)

    def _onward_features(self, ratios: np.ndarray) -> np.ndarray:
        equations = self.equations
        flows = self._weighted(equations.discounts * ratios)
        return self.policy.sums(
            np.column_stack([np.bincount(equations.following, one, self.policy.rows) for one in flows.T])
        )

    def _back(self, theta: np.ndarray) -> np.ndarray:
        return self.equations.carried_back(self._next_values(theta))[0]

    def _forth(self, ratios: np.ndarray) -> np.ndarray:
        return self._onward_features(self.equations.logged.times(self.equations.with_broken(ratios)))

    def _fixed_point(self, step: Callable[[np.ndarray], np.ndarray], first: np.ndarray) -> np.ndarray:
        solution, is_solved = self.equations.fixed_point(step, first)
        self.is_solved &= is_solved
        return solution
