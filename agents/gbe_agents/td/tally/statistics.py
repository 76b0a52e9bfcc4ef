"""Running sums over the data that the baselines and the warnings need. Sums of shards add up."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from gbe_agents.td.tally.limits import Limits
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.rows import FAST, add_row, by_layout
from gbe_agents.td.traces.steps import Steps
from gbe_gym.data.transitions import weights_of

STARTS, VISITS, RATIOS, SLOPE = range(4)  # rows of `vectors`
FINISHED, RETURN, PER_DECISION, WEIGHTED, WEIGHT, CORRECTION = range(6)  # entries of `episodes`


class OpenEpisode(NamedTuple):
    """An episode under way. `steps` is 0 unless it has been followed from its start, and still counts."""

    ratio: float = 0.0  # the product of its ratios, and its weight
    discount: float = 0.0
    plain_return: float = 0.0
    weighted_return: float = 0.0
    steps: float = 0.0


class _Columns(NamedTuple):
    following: np.ndarray
    ratios: np.ndarray
    discounts: np.ndarray
    rewards: np.ndarray
    starts: np.ndarray
    cuts: np.ndarray
    ended: np.ndarray
    sizes: np.ndarray  # the weight of each row's episode


@dataclass
class EpisodeStatistics:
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
    limits: Limits = field(default_factory=Limits)

    @property
    def has_value(self) -> bool:
        """Whether anything brings a sum of rewards without a horizon to an end."""
        return bool(self.terminations or self.limits.min_discount < 1)

    @property
    def mean_ratio(self) -> float | None:
        return self.ratio_sum / self.with_ratios if self.with_ratios else None

    def add(
        self, steps: Steps, episode: OpenEpisode, detailed: bool, horizon: int | None
    ) -> tuple[np.ndarray, OpenEpisode]:
        """Count some steps in. Returns their features summed over episode starts and over all steps.

        Without `detailed`, the sums that only LSTD's report uses are left out.
        """
        data, marks = steps.data, steps.boundaries
        ratios = np.zeros(len(steps)) if steps.ratios is None else steps.ratios
        vectors = np.zeros_like(self.vectors)
        ended = data.terminated | data.truncated
        columns = _Columns(
            steps.following, ratios, steps.discounts, data.rewards, marks.starts, marks.cuts, ended, weights_of(data)
        )
        episode = _follow(steps.table, steps.offset, columns, detailed, horizon or 0, episode, self.episodes, vectors)
        self.vectors += vectors
        self.steps += len(steps)
        self.starts += int(np.count_nonzero(marks.starts))
        self.terminations += int(np.count_nonzero(data.terminated))
        self.rewarded += int(np.count_nonzero((data.rewards != 0) & (steps.weights != 0)))
        if steps.ratios is not None:
            self.with_ratios += len(steps)
            self.ratio_sum += float(ratios.sum())
            self.ratio_squares += float(np.einsum("t,t", ratios, ratios))
        self.limits |= Limits.of(data, steps.discounts)
        return vectors[[STARTS, VISITS]], episode

    def widen(self, width: int) -> None:
        self.vectors = rows.widened(self.vectors, width)

    def absorb(self, other: "EpisodeStatistics") -> None:
        for name, value in vars(other).items():
            setattr(self, name, self.limits | value if name == "limits" else getattr(self, name) + value)

    def baselines(self, theta: np.ndarray | None = None, sampling: bool = True) -> dict[str, float]:
        """Other estimates of the value at the episode starts, as far as the data allow them."""
        sums, found = self.episodes, {}
        if sums[FINISHED]:
            found["behavior"] = sums[RETURN] / sums[FINISHED]
        if sampling and sums[FINISHED] and self.with_ratios == self.steps:
            found["per_decision_is"] = sums[PER_DECISION] / sums[FINISHED]
            with np.errstate(all="ignore"):
                found["weighted_is"] = sums[WEIGHTED] / sums[WEIGHT]
                if theta is not None:
                    slope = self.vectors[STARTS] + self.vectors[SLOPE]
                    found["doubly_robust"] = (sums[CORRECTION] + slope @ theta) / self.starts
        return {name: float(value) for name, value in found.items() if np.isfinite(value)}


def _add_dense_rows(
    table: Any, offset: int, ratios: np.ndarray, sizes: np.ndarray, detailed: bool, plain: Any, weighted: Any
) -> None:
    for t in range(len(ratios)):
        add_row(table, offset + t, sizes[t], plain)
        if detailed:
            add_row(table, offset + t, sizes[t] * ratios[t], weighted)


def _add_sparse_rows(
    table: Any, offset: int, ratios: np.ndarray, sizes: np.ndarray, detailed: bool, plain: Any, weighted: Any
) -> None:
    edges = table.indptr[offset:]
    for t in range(len(ratios)):
        ratio = ratios[t] * detailed
        size = sizes[t]
        for entry in range(edges[t], edges[t + 1]):
            column = table.indices[entry]
            value = size * table.data[entry]
            plain[column] += value
            weighted[column] += ratio * value


_add_rows = by_layout(_add_dense_rows, _add_sparse_rows)


@njit(cache=True, fastmath=FAST)
def _follow(
    table: Any, offset: int, columns: Any, detailed: bool, horizon: int, episode: Any, sums: Any, vectors: Any
) -> OpenEpisode:
    following, ratios, discounts, rewards, starts, cuts, ended, sizes = columns
    weight, discount, plain, weighted, step = episode
    at_starts = vectors[STARTS]
    visits = vectors[VISITS]
    by_ratio = vectors[RATIOS]
    slope = vectors[SLOPE]
    _add_rows(table, offset, ratios, sizes, detailed, visits, by_ratio)
    for t in range(len(ratios)):
        if cuts[t]:
            discount = step = 1.0 if starts[t] else 0.0
            weight = step * sizes[t]
            plain = weighted = 0.0
            if starts[t]:
                add_row(table, offset + t, sizes[t], at_starts)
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
        if step and (ended[t] or step == horizon):
            sums[FINISHED] += sizes[t]
            sums[RETURN] += sizes[t] * plain
            sums[PER_DECISION] += weighted
            sums[WEIGHTED] += weight * plain
            sums[WEIGHT] += weight
            step = 0.0
        step += step > 0
    return OpenEpisode(weight, discount, plain, weighted, step)
