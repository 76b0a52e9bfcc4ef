"""The distribution of a policy's real returns, from logged steps that are chained together.

At each step, the fit's weights say how much each logged row stands for the policy. The rows are put into a few cells
of states that have a like value and a like reward to come. A step of the chain draws a row of its cell by those
weights, is paid that row's own reward, and ends or goes on to the cell of that row's next state. The sum of such
steps is worked out exactly, as a product of Fourier transforms.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.cluster.vq import vq

from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.distributions import Distribution, Risk
from gbe_agents.inference.groups import effective_rows
from gbe_agents.linear.learned.bellman import ActionValues
from gbe_agents.linear.learned.fit import Fit
from gbe_agents.linear.learned.missing import known_part

POINTS = 2048  # of the grid of returns
MOST_CELLS, ROWS_PER_CELL, SAMPLE, ROUNDS = 20, 30, 3000, 12
NEGLIGIBLE, MOST_STEPS = (
    0.005,
    1000,
)  # of the starts' weight, at which a chain with no horizon is completed by its values
DEVIATIONS = 10  # of a return, that the grid reaches beyond its mean


class Step(NamedTuple):
    """For each row: its weight, its cell, its next cell or -1 for the end, and its discounted reward."""

    weights: np.ndarray
    cells: np.ndarray
    nexts: np.ndarray
    rewards: np.ndarray


class Chain:
    """`starts` are the rows' weights as starts. For one step, `ratios` may replace the fit's weights."""

    def __init__(self, fit: Fit, values: ActionValues, starts: np.ndarray, ratios: np.ndarray | None = None) -> None:
        self.fit, self.starts = fit, starts / starts.sum()
        self.steps = list(_steps(fit, values, self.starts, ratios))
        self.first = np.bincount(self.steps[0].cells, self.starts, self.steps[0].cells.max() + 1)
        self.mean, low, high = self._reach()
        self.unit = 2.0 ** math.ceil(math.log2(max(high - low, 1e-6 * abs(high), 1e-300) / (0.95 * POINTS)))
        self.lowest = (
            math.floor(low / self.unit) - POINTS // 50
        )  # a unit that is a power of 2 keeps whole numbers exact
        self.ahead = [np.ones((1, POINTS // 2 + 1), np.complex64)]  # of the return to come from each cell, and the end
        for step in reversed(self.steps):
            after = self.ahead[0]
            own = np.einsum("cdw,dw->cw", self._transforms(step, len(after)), after)
            self.ahead.insert(0, np.vstack([own, after[-1:]]))

    def risk(self, shares: Sequence[float]) -> Risk:
        chances = np.roll(fft.irfft(self.first @ self.ahead[0][:-1], POINTS), -self.lowest)
        found = Distribution((self.lowest + np.arange(POINTS)) * self.unit, chances).risk(shares, self._noise)
        blur = sum(
            np.abs(step.weights) @ (step.rewards % self.unit > 0) / np.abs(step.weights).sum() for step in self.steps
        )
        grid = {Reason.STEPS: Allowance(own=self.unit * math.sqrt(blur / 6))}
        quantiles, worst = ({share: one.allowing(grid) for share, one in part.items()} for part in found)
        return quantiles, worst

    def _reach(self) -> tuple[float, float, float]:
        """The mean return, and the range that the grid must cover."""
        mean: np.ndarray = np.zeros(1)
        square, low, high = mean, 0.0, 0.0
        for weights, cells, nexts, rewards in reversed(self.steps):
            count = cells.max() + 2
            used = np.flatnonzero(weights)
            squares = rewards**2 + 2 * rewards * mean[nexts] + square[nexts]
            mean, square = (np.bincount(cells, weights * one, count) for one in (rewards + mean[nexts], squares))
            goes_on = nexts[used] >= 0
            low = (rewards[used] + goes_on * low).min()
            high = (rewards[used] + goes_on * high).max()
        centre = float(self.first @ mean[:-1])
        reach = DEVIATIONS * math.sqrt(abs(self.first @ square[:-1] - centre**2))
        return centre, min(max(low, centre - reach), centre), max(min(high, centre + reach), centre)

    def _transforms(self, step: Step, nexts: int) -> np.ndarray:
        """Of the reward, from each cell to each next. A reward is split between two points, which keeps its mean."""
        whole, part = np.divmod(np.clip(step.rewards / self.unit, self.lowest - POINTS, self.lowest + POINTS - 2), 1)
        pairs = step.cells * nexts + step.nexts % nexts
        size = (step.cells.max() + 1) * nexts * POINTS
        table = sum(
            np.bincount(pairs * POINTS + (whole.astype(np.int64) + up) % POINTS, step.weights * share, size)
            for up, share in enumerate([1 - part, part])
        )
        return np.asarray(fft.rfft(np.reshape(table, (-1, nexts, POINTS)).astype(np.float32)))

    def _noise(self, functions: np.ndarray) -> np.ndarray:
        """A row contributes its weight, times how far its own step moves the mean of each function."""
        fit = self.fit
        spectra = fft.rfft(np.roll(functions.T, self.lowest, axis=1)).astype(np.complex64)
        means = fft.irfft(spectra[:, None] * self.ahead[0][:-1].conj(), POINTS)[..., 0]
        terms = self.starts * (means - (means @ self.first)[:, None])[:, self.steps[0].cells]
        behind = np.outer(self.first, np.ones(POINTS // 2 + 1)).astype(np.complex64)  # the return so far, in each cell
        for step, after in zip(self.steps, self.ahead[1:], strict=True):
            around = (behind[:, None] * after).conj()
            points = np.rint(step.rewards / self.unit).astype(np.int64) % POINTS
            for own, spectrum in zip(terms, spectra, strict=True):
                moved = fft.irfft(around * spectrum, POINTS)[step.cells, step.nexts, points]
                own += step.weights * (moved - np.bincount(step.cells, step.weights * moved)[step.cells])
            behind = np.einsum("cw,cdw->dw", behind, self._transforms(step, len(after)))[:-1]
        return np.column_stack([fit.by_group(own, fit.grouping) for own in terms])


def _steps(fit: Fit, values: ActionValues, starts: np.ndarray, ratios: np.ndarray | None) -> Iterator[Step]:
    """The weights of each cell's rows sum to 1."""
    equations = fit.equations
    count = len(fit.data)
    rewards, known = known_part(fit.data)
    discount = float(fit.discounts.max())
    paid = values.policy.times(equations.regress(values.outcomes[:, :1]))[:, 0]
    features, earlier = values.policy.sums(np.pad(starts, (0, values.policy.rows - count))[:, None]), None
    for number, (left, weights) in enumerate(values.visits(features, MOST_STEPS, NEGLIGIBLE)):
        weights = (weights if ratios is None else ratios) * known
        worth = values.policy.times(values.stage(left).theta[:, :1])[:, 0]
        cells = _cells(worth, paid, weights)
        if earlier is not None:
            yield earlier._replace(nexts=np.where(equations.went_on, cells[equations.following], -1))
        own = cells[:count]
        plain = np.bincount(own, weights)
        positive = np.bincount(own, np.maximum(weights, 0))
        weights = np.where((plain > positive / 3)[own], weights, np.maximum(weights, 0))  # where signs nearly cancel
        earlier = Step(weights / np.bincount(own, weights)[own], own, np.full(count, -1), discount**number * rewards)
    assert earlier is not None
    rest = 0 if left == 1 else equations.discounts[:, 0] * worth[equations.following]
    yield earlier._replace(rewards=earlier.rewards + discount**number * rest)


def _cells(worth: np.ndarray, paid: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each state, by k-means. The first states are the rows', and every cell has a row of positive weight."""
    masses = np.maximum(weights, 0)
    points = np.column_stack([worth, paid]).astype(np.float64)
    sample = points[np.searchsorted(np.cumsum(masses), (np.arange(SAMPLE) + 0.5) / SAMPLE * masses.sum())]
    scale = np.where(sample.std(axis=0) > 1e-6 * np.abs(sample).max(axis=0), sample.std(axis=0), np.inf)
    sample = sample / scale
    count = int(np.clip(effective_rows(masses) / ROWS_PER_CELL, 1, MOST_CELLS))
    ordered = sample[np.argsort(sample.sum(axis=1))]
    centres = np.unique(ordered[((np.arange(count) + 0.5) / count * SAMPLE).astype(int)], axis=0)
    for _ in range(ROUNDS):
        nearest = vq(sample, centres)[0]
        sizes = np.bincount(nearest)
        centres = np.column_stack([np.bincount(nearest, one) for one in sample.T])[sizes > 0] / sizes[sizes > 0, None]
    return np.asarray(vq(points / scale, centres[np.unique(vq(sample, centres)[0])])[0], np.int64)
