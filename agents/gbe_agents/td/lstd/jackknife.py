"""LSTD's solution at each rung of the ladder, and how each block of data moves it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gbe_agents.td.lstd.bound_choice import Gaps, choose_rung
from gbe_agents.td.lstd.inverse import Inverse
from gbe_agents.td.lstd.sums import LSTDSums

MOST_SECOND_ORDER = 1.0  # of the first


@dataclass(frozen=True, eq=False)
class RungValues:
    """One value at each rung, and its jackknife deviations, shape (rungs, blocks), whose squares sum to its
    variance."""

    values: np.ndarray
    deviations: np.ndarray


class Jackknife:
    """`tabular` says that there is one feature for each state, so that a small bound costs little.

    `damping` is added to A at the lowest rung, and to the others in proportion to their size.
    """

    def __init__(self, sums: LSTDSums, scales: np.ndarray, tabular: bool, damping: np.ndarray | None = None) -> None:
        self.blocks = list(sums.blocks().values())
        self.tabular, self.ridge = tabular, sums.ridge
        self.counts = np.sum([block.counts for block in self.blocks], axis=0)
        self.totals = np.sum([block.totals for block in self.blocks], axis=0)
        self.gram = None if sums.gram is None else sums.gram / self.counts[1]
        self.shares = np.array([block.counts[1] for block in self.blocks]) / self.counts[1]
        self.inverses = []
        self.pulls = []
        self.added: list[np.ndarray | None] = []
        thetas = []
        sizes = []
        for k in range(sums.rungs):
            matrix, vector = sums.equations(k)
            sizes.append(np.linalg.norm(matrix) or 1.0)
            added = None if damping is None else damping * sizes[k] / sizes[0]
            self.added.append(added)
            self.inverses.append(Inverse(matrix if added is None else matrix + added, scales))
            thetas.append(self.inverses[k].solve(vector))
            self.pulls.append(self.ridge * thetas[k] + (0 if added is None else added @ thetas[k]))
        self.thetas = np.array(thetas)

    @property
    def has_ladder(self) -> bool:
        """Whether there are rungs to compare, and blocks to measure their noise with."""
        return len(self.thetas) > 1 and len(self.shares) > 1

    @cached_property
    def rung(self) -> int:
        return choose_rung(self.gaps, self.tabular, self.thetas.shape[1]) if self.has_ladder else 0

    @property
    def deviations(self) -> np.ndarray:
        return self._series[0]

    @property
    def unstable(self) -> np.ndarray:
        """For each rung, whether its equations are so nearly singular that one block can turn the solution over."""
        return self._series[1]

    @cached_property
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        """How far leaving out each block moves the weights, shape (rungs, blocks, n), scaled for a variance.

        The exact move is (A - A_j)^-1 (A_j theta - b_j). Its series in A^-1 A_j is taken to second order, and
        closed as if A_j were its share of A. That needs no further solve.
        """
        rest = 1 - self.shares[:, None]
        moves = []
        unstable = []
        for k, (theta, inverse) in enumerate(zip(self.thetas, self.inverses, strict=True)):
            residuals = np.array([block.matrices[k] @ theta - block.vectors[k] for block in self.blocks])
            first = inverse.solve(residuals + self.shares[:, None] * self.pulls[k])
            second = inverse.solve(np.array([b.matrices[k] @ x for b, x in zip(self.blocks, first, strict=True)]))
            unstable.append(np.linalg.norm(second) > MOST_SECOND_ORDER * np.linalg.norm(first))
            move = first + second / rest
            moves.append((move - (rest * move).sum(axis=0) / rest.sum()) * np.sqrt(rest))
        return np.array(moves), np.array(unstable)

    @cached_property
    def gaps(self) -> Gaps:
        assert self.gram is not None
        flat = self.deviations.reshape(len(self.thetas), -1)
        covariance = (self.deviations @ self.gram).reshape(flat.shape) @ flat.T
        variance = np.diag(covariance)
        differences = self.thetas[:, None] - self.thetas
        squares = np.maximum(((differences @ self.gram) * differences).sum(axis=-1), 0)
        rounding = 1e-16 * (self.thetas[0] @ self.gram @ self.thetas[0])
        noise = np.maximum(variance[:, None] + variance - 2 * covariance, 0)
        return Gaps(np.maximum(variance, rounding), squares, noise + rounding)

    def norm(self, weights: np.ndarray) -> float:
        """The root mean square, over the data, of the values that these weights give."""
        assert self.gram is not None
        return float(np.sqrt(max(weights @ self.gram @ weights, 0)))

    def read(self, features: np.ndarray, row: int | None) -> RungValues:
        """The value of a feature vector. If it is the mean of `totals[row]`, its own noise counts too."""
        if len(self.blocks) < 2:
            return RungValues(self.thetas @ features, np.zeros((len(self.thetas), 0)))
        deviations = self.deviations @ features
        for j, block in enumerate(self.blocks if row is not None else []):
            others = self.counts[row] - block.counts[row]
            if others:
                shift = (self.totals[row] - block.totals[row]) / others - features
                deviations[:, j] += np.sqrt(1 - self.shares[j]) * (self.thetas @ shift)
        return RungValues(self.thetas @ features, deviations)

    def effective_steps(self, features: np.ndarray) -> float:
        """How many rows the value rests on: the effective sample size under the target's occupancy."""
        occupancy = self.inverses[self.rung].solve(features, transposed=True)
        spread = self.norm(occupancy) ** 2 * self.counts[1]
        return float((occupancy @ self.totals[1]) ** 2 / spread) if spread else 0.0
