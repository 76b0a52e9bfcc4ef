"""Sums for each distinct (state, action, next state). They add up over calls and shards."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from gbe_agents.td.traces import rows
from gbe_agents.td.traces.steps import Steps
from gbe_gym.data.lookup import SortedKeys
from gbe_gym.data.transitions import Transitions, are_broken_off, weights_of

STATE_BITS, ACTION_BITS = 23, 17
UNKNOWN = 2**STATE_BITS - 1  # in place of the next state, where the record broke off
GROWTH = 3  # of the later parts over the first. Each entry is then copied about twice in all.
SMALL_PART = 2**12  # entries; such parts are always merged


class Sums(NamedTuple):
    """Each row is weighted by rho = pi / b, with b = 1 where the behavior is unknown.

    Where b is the same throughout a state and action, the weights cancel and these are plain counts. Where it is not,
    they remove the effect of whatever else the behavior looked at.
    """

    count: np.ndarray  # type: ignore[assignment]
    inverse: np.ndarray  # of 1 / b
    weight: np.ndarray  # of rho
    target: np.ndarray  # of rho pi
    reward: np.ndarray  # of rho R
    discount: np.ndarray  # of rho g
    square: np.ndarray  # of rho^2
    reward_square: np.ndarray  # of rho R^2


@dataclass(frozen=True, eq=False)
class TransitionCounts:
    """Sorted parts of (keys, sums). They are merged when the later ones outgrow the first, so adding costs little."""

    parts: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def including(self, steps: Steps) -> "TransitionCounts":
        data, table, rho = steps.data, steps.table, steps.weights
        assert isinstance(table, rows.Sparse)
        if table.width >= UNKNOWN or np.abs(data.actions).max() >= 2 ** (ACTION_BITS - 1):
            raise ValueError(
                f"A table holds under {2**STATE_BITS:,} states, and actions under {2 ** (ACTION_BITS - 1):,}. "
                "Number the actions from 0, or pass features."
            )
        states = table.indices.astype(np.int64)
        keys = keys_of(data, states[: len(steps)], states[steps.following])
        sizes = weights_of(data)
        inverse = sizes if data.behavior_probs is None else sizes / data.behavior_probs
        paid = rho * data.rewards
        sums = Sums(
            sizes, inverse, rho, rho * data.target_probs, paid, rho * steps.discounts, rho**2, paid * data.rewards
        )
        distinct, places = np.unique(keys, return_inverse=True)
        return self + TransitionCounts(((distinct, np.array([np.bincount(places, column) for column in sums])),))

    def __add__(self, other: "TransitionCounts") -> "TransitionCounts":
        parts = [*self.parts, *other.parts]
        sizes = [len(keys) for keys, _ in parts]
        if len(parts) > 1 and sizes[-2] < SMALL_PART:
            parts[-2:] = [_merged(parts[-2:])]
        if len(parts) > 1 and sum(sizes[1:]) > GROWTH * sizes[0]:
            parts = [_merged(parts)]
        return TransitionCounts(tuple(parts))

    def merged(self) -> tuple[np.ndarray, Sums]:
        keys, sums = self.parts[0] if len(self.parts) == 1 else _merged(list(self.parts))
        return keys, Sums(*sums)


def keys_of(data: Transitions, states: np.ndarray, following: np.ndarray) -> np.ndarray:
    """One number for each row's state, action and next state."""
    after = np.where(data.terminated, 0, np.where(are_broken_off(data), UNKNOWN, following + 1))
    return np.asarray((states << ACTION_BITS | data.actions & (2**ACTION_BITS - 1)) << STATE_BITS | after)


def row_weights(data: Transitions) -> np.ndarray:
    """What completed rows count for in the sums."""
    ratios = data.target_probs if data.behavior_probs is None else np.asarray(data.target_probs) / data.behavior_probs
    return np.asarray(ratios * weights_of(data))


def _merged(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    keys = np.sort(np.concatenate([own for own, _ in parts]))
    index = SortedKeys(keys[np.append(True, keys[1:] != keys[:-1])])
    total = np.zeros((len(Sums._fields), len(index.keys)))
    for own, sums in parts:
        _add_columns(total, index.places(own), sums)
    return index.keys, total


@njit(cache=True)
def _add_columns(total: np.ndarray, places: np.ndarray, sums: np.ndarray) -> None:
    for field in range(len(sums)):
        for column in range(len(places)):
            total[field, places[column]] += sums[field, column]
