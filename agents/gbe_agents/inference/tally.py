"""Running sums over the data that the baselines and the warnings need. Sums of shards add up."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba import njit

from gbe_agents.steps import rows
from gbe_agents.steps.rows import FAST, add_row
from gbe_agents.steps.steps import Steps

STARTS, VISITS, RATIOS, SLOPE = range(4)  # rows of `vectors`
FINISHED, RETURN, PER_DECISION, WEIGHTED, WEIGHT, CORRECTION = range(6)  # entries of `episodes`


def new_walk() -> np.ndarray:
    """An episode under way: the product of ratios, the discount, the plain and the weighted return, and
    whether it has been followed from its start."""
    return np.zeros(5)


@dataclass
class Tally:
    """`vectors` sums phi over episode starts and all steps, rho * phi, and the doubly robust estimate's slope."""

    vectors: np.ndarray
    episodes: np.ndarray = field(default_factory=lambda: np.zeros(6))
    steps: int = 0
    starts: int = 0
    terminations: int = 0
    rewarded: int = 0
    with_ratios: int = 0
    ratio_sum: float = 0.0
    ratio_squares: float = 0.0
    true_starts: int = 0
    true_sum: float = 0.0
    lows: np.ndarray = field(default_factory=lambda: np.full(2, np.inf))  # of rewards, and of discounts
    highs: np.ndarray = field(default_factory=lambda: np.full(2, -np.inf))

    def add(self, steps: Steps, walk: np.ndarray, detailed: bool) -> np.ndarray:
        """Count some steps in. Returns their features summed over episode starts and over all steps.

        Without `detailed`, the sums that only LSTD's report uses are left out.
        """
        data, marks = steps.data, steps.boundaries
        ratios = np.zeros(len(steps)) if steps.ratios is None else steps.ratios
        vectors = np.zeros_like(self.vectors)
        numbers = (steps.following, ratios, steps.discounts, data.rewards)
        flags = (marks.starts, marks.cuts, data.terminated | data.truncated)
        _walk(steps.table, steps.offset, numbers, flags, detailed, walk, self.episodes, vectors)
        self.vectors += vectors
        self.steps += len(steps)
        self.starts += int(np.count_nonzero(marks.starts))
        self.terminations += int(np.count_nonzero(data.terminated))
        self.rewarded += int(np.count_nonzero((data.rewards != 0) & (steps.weights != 0)))
        if steps.ratios is not None:
            self.with_ratios += len(steps)
            self.ratio_sum += float(ratios.sum())
            self.ratio_squares += float(np.square(ratios).sum())
        self.lows = np.minimum(self.lows, [data.rewards.min(), steps.discounts.min()])
        self.highs = np.maximum(self.highs, [data.rewards.max(), steps.discounts.max()])
        return vectors[[STARTS, VISITS]]

    def widen(self, width: int) -> None:
        self.vectors = rows.widened(self.vectors, width)

    def absorb(self, other: "Tally") -> None:
        for name, value in vars(other).items():
            merge: Any = {"lows": np.minimum, "highs": np.maximum}.get(name, lambda one, two: one + two)
            setattr(self, name, merge(getattr(self, name), value))

    def baselines(self, theta: np.ndarray | None) -> dict[str, float]:
        """Other estimates of the value at the episode starts, as far as the data allow them."""
        sums, found = self.episodes, {}
        if sums[FINISHED]:
            found["behavior"] = sums[RETURN] / sums[FINISHED]
        if sums[FINISHED] and self.with_ratios == self.steps:
            found["per_decision_is"] = sums[PER_DECISION] / sums[FINISHED]
            with np.errstate(all="ignore"):
                found["weighted_is"] = sums[WEIGHTED] / sums[WEIGHT]
                if theta is not None:
                    slope = self.vectors[STARTS] + self.vectors[SLOPE]
                    found["doubly_robust"] = (sums[CORRECTION] + slope @ theta) / self.starts
        return {name: float(value) for name, value in found.items() if np.isfinite(value)}


@njit(cache=True, fastmath=FAST)
def _walk(
    table: Any, offset: int, numbers: Any, flags: Any, detailed: bool, walk: Any, sums: Any, vectors: Any
) -> None:
    following, ratios, discounts, rewards = numbers
    starts, cuts, ended = flags
    weight, discount, plain, weighted, whole = walk[0], walk[1], walk[2], walk[3], walk[4]
    at_starts, visits, by_ratio, slope = vectors[STARTS], vectors[VISITS], vectors[RATIOS], vectors[SLOPE]
    for t in range(len(ratios)):
        if cuts[t]:
            weight = discount = whole = 1.0 if starts[t] else 0.0
            plain = weighted = 0.0
            if starts[t]:
                add_row(table, offset + t, 1.0, at_starts)
        add_row(table, offset + t, 1.0, visits)
        if detailed:
            add_row(table, offset + t, ratios[t], by_ratio)
        weight *= ratios[t]
        plain += discount * rewards[t]
        both = weight * discount
        if both != 0:
            weighted += both * rewards[t]
            sums[CORRECTION] += both * rewards[t]
            if detailed and both > 1e-20:
                add_row(table, following[t], both * discounts[t], slope)
                add_row(table, t, -both, slope)
            weight = weight if weight > 1e-150 else 0.0
        discount = discount * discounts[t] if discount > 1e-150 else 0.0
        if ended[t] and whole:
            sums[FINISHED] += 1
            sums[RETURN] += plain
            sums[PER_DECISION] += weighted
            sums[WEIGHTED] += weight * plain
            sums[WEIGHT] += weight
    walk[0], walk[1], walk[2], walk[3], walk[4] = weight, discount, plain, weighted, whole
