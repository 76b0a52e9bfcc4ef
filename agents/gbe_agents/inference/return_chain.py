"""The distribution of a policy's real returns, from logged steps that are chained together.

At each step, the fit's weights say how much each logged row stands for the policy. The rows are put into a few cells
of states that have a like value and a like reward to come. A step of the chain draws a row of its cell by those
weights, is paid that row's own reward, and ends or goes on to the cell of that row's next state. The sum of such
steps is worked out exactly, as a product of Fourier transforms.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.distributions import Distribution, Risk
from gbe_agents.inference.groups import by_group, centred, effective_rows

POINTS = 2048  # of the grid of returns
MOST_CELLS, ROWS_PER_CELL, SAMPLE = 20, 30, 3000
# A chain with no horizon stops once this share of the starts' weight is left, or after so many steps. The values then
# stand for the rest, and an allowance for their lack of spread.
NEGLIGIBLE, MOST_STEPS = 0.005, 1000
DEVIATIONS = 10  # of a return, that the grid reaches beyond its mean


class Course(NamedTuple):
    """How the logged rows link a fit's states.

    Attributes:
        starts: Each row's weight as a start.
        states, following: The number of each row's state, and of its next one, or -1 where none follows.
        paid: The policy's mean reward in each state, up to a constant.
        is_complete: Whether the steps run up to a horizon.
    """

    starts: np.ndarray
    states: np.ndarray
    following: np.ndarray
    paid: np.ndarray
    discount: float
    is_complete: bool


class StepWeights(NamedTuple):
    """At one step from the start: each row's discounted weight, and each state's value."""

    weights: np.ndarray
    values: np.ndarray


class _Link(NamedTuple):
    """For each row: its share of its cell, that cell, its next cell or -1 for the end, and its discounted reward."""

    weights: np.ndarray
    cells: np.ndarray
    nexts: np.ndarray
    rewards: np.ndarray


class ReturnChain:
    """`rewards` are the rows' real ones, `shares` how many rows each of those stands for, and `groups` their groups."""

    def __init__(
        self, course: Course, steps: Iterable[StepWeights], rewards: np.ndarray, shares: np.ndarray, groups: np.ndarray
    ) -> None:
        self.groups = groups
        self.starts = course.starts / course.starts.sum()
        self.unchained = 0.0  # the mean size of the values that stand for later steps
        self.links = list(self._links(course, steps, rewards, shares))
        self.first = np.bincount(self.links[0].cells, self.starts, self.links[0].cells.max() + 1)
        self.mean, low, high = self._reach()
        width = max(high - low, 1e-6 * abs(high), 1e-300)
        self.unit = 2.0 ** math.ceil(math.log2(width / (0.95 * POINTS)))  # a power of 2 keeps whole numbers exact
        self.lowest = math.floor(low / self.unit) - POINTS // 50
        self.ahead = [np.ones((1, POINTS // 2 + 1), np.complex64)]  # of the return to come from each cell, and the end
        for link in reversed(self.links):
            after = self.ahead[0]
            own = np.einsum("cdw,dw->cw", self._transforms(link, len(after)), after)
            self.ahead.insert(0, np.vstack([own, after[-1:]]))

    def risk(self, shares: Sequence[float]) -> Risk:
        from scipy import fft

        chances = np.roll(fft.irfft(self.first @ self.ahead[0][:-1], POINTS), -self.lowest)
        found = Distribution((self.lowest + np.arange(POINTS)) * self.unit, chances).risk(shares, self._noise)
        blur = 0.0  # the number of steps whose reward lies between two points of the grid
        for link in self.links:
            blur += np.abs(link.weights) @ (link.rewards % self.unit > 0) / np.abs(link.weights).sum()
        error = math.hypot(self.unit * math.sqrt(blur / 6), self.unchained)
        return found._replace(mean=self.mean).allowing({Reason.STEPS: Allowance(own=error)})

    def _links(
        self, course: Course, steps: Iterable[StepWeights], rewards: np.ndarray, shares: np.ndarray
    ) -> Iterator[_Link]:
        link = None
        for number, (weights, values) in enumerate(steps):
            if link is not None and weights.sum() < NEGLIGIBLE:
                break
            masses = np.maximum(weights * shares, 0)
            count = int(np.clip(effective_rows(masses) / ROWS_PER_CELL, 1, MOST_CELLS))
            cells = _cells(np.bincount(course.states, masses, len(values)), values, course.paid, count)
            if link is not None:
                yield link._replace(nexts=np.where(course.following >= 0, cells[course.following], -1))
            own = cells[course.states]
            link = _Link(
                _shares_of_cells(weights * shares, own), own, np.full(len(own), -1), course.discount**number * rewards
            )
            rest = course.discount * np.where(course.following >= 0, values[course.following], 0)
            latest = number, weights
        else:
            rest = rest * (not course.is_complete)
        assert link is not None
        self.unchained = abs(float(latest[1] @ rest))
        yield link._replace(rewards=link.rewards + course.discount ** latest[0] * rest)

    def _reach(self) -> tuple[float, float, float]:
        """Return the mean return, and the range that the grid must cover."""
        mean: np.ndarray = np.zeros(1)
        square = mean
        low = high = 0.0
        for weights, cells, nexts, rewards in reversed(self.links):
            count = cells.max() + 2
            square = np.bincount(cells, weights * (rewards**2 + 2 * rewards * mean[nexts] + square[nexts]), count)
            mean = np.bincount(cells, weights * (rewards + mean[nexts]), count)
            used = np.flatnonzero(weights)
            goes_on = nexts[used] >= 0
            low = (rewards[used] + goes_on * low).min()
            high = (rewards[used] + goes_on * high).max()
        centre = float(self.first @ mean[:-1])
        reach = DEVIATIONS * math.sqrt(abs(self.first @ square[:-1] - centre**2))
        return centre, min(max(low, centre - reach), centre), max(min(high, centre + reach), centre)

    def _transforms(self, link: _Link, nexts: int) -> np.ndarray:
        """Return those of the reward, from each cell to each next. A reward is split between two points of the grid."""
        from scipy import fft

        whole, part = np.divmod(np.clip(link.rewards / self.unit, self.lowest - POINTS, self.lowest + POINTS - 2), 1)
        pairs = link.cells * nexts + link.nexts % nexts
        size = (link.cells.max() + 1) * nexts * POINTS
        table = np.zeros(size)
        for up, share in enumerate([1 - part, part]):
            table += np.bincount(pairs * POINTS + (whole.astype(np.int64) + up) % POINTS, link.weights * share, size)
        return np.asarray(fft.rfft(table.reshape(-1, nexts, POINTS).astype(np.float32)))

    def _noise(self, functions: np.ndarray) -> np.ndarray:
        """A row contributes its weight, times how far its own step moves the mean of each function."""
        from scipy import fft

        spectra = fft.rfft(np.roll(functions.T, self.lowest, axis=1)).astype(np.complex64)
        means = fft.irfft(spectra[:, None] * self.ahead[0][:-1].conj(), POINTS)[..., 0]
        terms = self.starts * (means - (means @ self.first)[:, None])[:, self.links[0].cells]
        behind = np.outer(self.first, np.ones(POINTS // 2 + 1)).astype(np.complex64)  # the return so far, in each cell
        for link, after in zip(self.links, self.ahead[1:], strict=True):
            around = (behind[:, None] * after).conj()
            points = np.rint(link.rewards / self.unit).astype(np.int64) % POINTS
            for own, spectrum in zip(terms, spectra, strict=True):
                moved = fft.irfft(around * spectrum, POINTS)[link.cells, link.nexts, points]
                own += link.weights * (moved - np.bincount(link.cells, link.weights * moved)[link.cells])
            behind = np.einsum("cw,cdw->dw", behind, self._transforms(link, len(after)))[:-1]
        sizes = by_group(self.groups, np.ones(len(self.groups)))
        return np.column_stack([centred(by_group(self.groups, own), sizes) for own in terms])


def _shares_of_cells(weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1 in each cell. Where their signs nearly cancel, the negative ones are dropped."""
    positive = np.maximum(weights, 0)
    is_sound = np.bincount(cells, weights) > np.bincount(cells, positive) / 3
    weights = np.where(is_sound[cells], weights, positive)
    return np.asarray(weights / np.bincount(cells, weights)[cells])


def _cells(masses: np.ndarray, values: np.ndarray, paid: np.ndarray, count: int) -> np.ndarray:
    """Return each state's cell, by k-means. Every cell has a state of positive mass."""
    from scipy.cluster.vq import kmeans, vq

    points = np.column_stack([values, paid]).astype(np.float64)
    sample = points[np.searchsorted(np.cumsum(masses), (np.arange(SAMPLE) + 0.5) / SAMPLE * masses.sum())]
    varies = sample.std(axis=0) > 1e-6 * np.abs(sample).max(axis=0)
    scale = np.where(varies, sample.std(axis=0), np.inf)
    sample = sample / scale
    ordered = sample[np.argsort(sample.sum(axis=1))]
    first_centres = np.unique(ordered[((np.arange(count) + 0.5) / count * SAMPLE).astype(int)], axis=0)
    centres = kmeans(sample, first_centres, thresh=1e-3)[0]
    return np.asarray(vq(points / scale, centres[np.unique(vq(sample, centres)[0])])[0], np.int64)
