"""Whether a clue explains the outcomes of the steps that share a discrete observation and an action."""

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.regression import cells_of
from gbe_gym.data.transitions import Transitions

LEAST_CHANCE = 1e-5  # of a finding as strong by chance alone
LEAST_SHARE = 0.002  # of an outcome's variance
FEWEST_IN_GROUP = 8


def combined(codes: np.ndarray, others: np.ndarray) -> np.ndarray:
    return cells_of(codes * (others.max() + 1) + others) if codes.any() else others


def outcomes_of(data: Transitions, cells: np.ndarray) -> dict[str, np.ndarray]:
    """The next observation counts by a random number for each, so a change in its chances moves their mean."""
    following = cells_of(batches.flatten(data.next_observations))
    scores = np.random.default_rng(0).standard_normal(following.max() + 1)[following]
    if data.broken_off is not None:  # a stand-in is no evidence, so it gets its cell's mean
        known = ~(data.broken_off | data.terminated)
        means = np.bincount(cells, scores * known) / np.maximum(np.bincount(cells, known), 1)
        scores = np.where(known, scores, means[cells])
    return {
        "the reward": data.rewards,
        "the ending": data.terminated.astype(np.float64),
        "the next observation": np.where(data.terminated, 0.0, scores),
    }


class CellTest:
    """An analysis of variance within each cell of an observation, an action and the clues that are included."""

    def __init__(self, data: Transitions) -> None:
        self.cells = cells_of(batches.flatten(data.observations))
        self.include(data.actions)
        outcomes = outcomes_of(data, self.cells)
        self.outcomes = {name: values for name, values in outcomes.items() if np.ptp(values) > 0}

    def include(self, clue: np.ndarray) -> None:
        self.cells = combined(self.cells, cells_of(clue))

    def most_telling(self, clues: dict[str, np.ndarray]) -> tuple[str, str, float] | None:
        """The clue, the outcome that it explains, and the share of its variance; None if all could be chance."""
        best, least_chance = None, np.log(LEAST_CHANCE)
        for name, found in self.explained(clues).items():
            for outcome, (log_chance, share) in found.items():
                if log_chance < least_chance and share > LEAST_SHARE:
                    best, least_chance = (name, outcome, share), log_chance
        return best

    def explained(self, clues: dict[str, np.ndarray]) -> dict[str, dict[str, tuple[float, float]]]:
        """For each clue and outcome: the logarithm of the chance of so strong a finding, and the share explained."""
        sizes = np.bincount(self.cells)
        spreads = {}
        for outcome, values in self.outcomes.items():
            residuals = values - (np.bincount(self.cells, values) / sizes)[self.cells]
            if np.abs(residuals).max() > 1e-6 * values.std():  # or the cell decides the outcome
                squares = residuals**2
                spreads[outcome] = residuals, squares, np.bincount(self.cells, squares) / np.maximum(sizes - 1, 1)
        found: dict[str, dict[str, tuple[float, float]]] = {}
        for name, clue in clues.items():
            groups = combined(self.cells, cells_of(clue))
            counts = np.bincount(groups)
            cells = np.zeros(groups.max() + 1, np.int64)
            cells[groups] = self.cells
            large = np.flatnonzero((counts >= FEWEST_IN_GROUP) & (sizes[cells] - counts >= FEWEST_IN_GROUP))
            counts = counts[large]
            cells = cells[large]
            found[name] = {}
            for outcome, (residuals, squares, variances) in spreads.items() if len(large) else ():
                means, own_squares = (np.bincount(groups, part)[large] / counts for part in (residuals, squares))
                # A group's own variance counts where it is larger, or one rare event would pass for a pattern.
                noise = np.maximum(variances[cells], own_squares - means**2)
                varies = noise > 1e-12 * self.outcomes[outcome].var()
                expected = (1 - counts / sizes[cells]) * varies
                statistic = (counts * means**2)[varies] @ (1 / noise[varies])
                share = (counts @ means**2 - expected @ variances[cells]) / len(groups) / self.outcomes[outcome].var()
                found[name][outcome] = _log_chance(statistic, expected.sum()), float(share)
        return found


def _log_chance(statistic: float, freedom: float) -> float:
    """Chernoff's bound on the tail of a chi-squared distribution, which does not underflow."""
    if statistic <= freedom or freedom <= 0:
        return 0.0
    return float(freedom / 2 * np.log(statistic / freedom) - (statistic - freedom) / 2)
