"""Actions as a few numbers, or codes, by which functions of the state are multiplied. The first code is 1."""

import itertools

import numpy as np
from scipy.linalg import helmert

from gbe_agents.regression.terms import States, natural_spline
from gbe_gym.data import batches

MOST_PAIRED = 4  # coordinates of an action whose products are codes too
MOST_PREDICTORS = 200
FARTHEST = 6.0  # deviations from the usual action


class Labels:
    """Discrete actions, as contrasts that treat all alike. One that the log never shows counts as their mean."""

    def __init__(self, actions: np.ndarray) -> None:
        self.known = np.unique(actions)
        count = len(self.known)
        contrasts = helmert(count).T * np.sqrt(count / (count - 1)) if count > 1 else np.zeros((1, 0))
        self.table = np.column_stack([np.ones(count + 1), np.pad(contrasts, ((0, 1), (0, 0)))]).astype(np.float32)
        self.groups = np.minimum(np.arange(count), 1)

    def places(self, actions: np.ndarray) -> np.ndarray:
        """Among the known actions; one past them for any other."""
        places = np.minimum(np.searchsorted(self.known, actions), len(self.known) - 1)
        return np.where(self.known[places] == actions, places, len(self.known))

    def codes(self, states: States | None, actions: np.ndarray) -> np.ndarray:
        return np.asarray(self.table[self.places(actions)])


class Amounts:
    """Continuous actions, as curves of how far each is from what the behavior usually does in that state."""

    def __init__(self, states: States, actions: np.ndarray) -> None:
        amounts = batches.as_matrix(actions).astype(np.float64)
        lines = _lines(states)
        self.slopes = np.linalg.solve(lines.T @ lines + 1e-3 * np.eye(lines.shape[1]), lines.T @ amounts)
        spread = (amounts - lines @ self.slopes).std(axis=0)
        whole = amounts.std(axis=0)
        self.spread = np.maximum(spread, np.where(whole > 0, 0.05 * whole, 1.0))
        curves = self._curves(self.departures(states, actions))
        self.means = curves.mean(axis=0)
        self.scales = np.where(curves.std(axis=0) > 0, curves.std(axis=0), 1)
        count = amounts.shape[1]
        straight = np.full(count, 1)
        bent = np.full(count, 2)
        self.groups = np.concatenate([[0], straight, bent, np.full(curves.shape[1] - 2 * count, 3)])

    def departures(self, states: States, actions: np.ndarray) -> np.ndarray:
        """In deviations of the logged actions around the usual one."""
        return np.asarray((batches.as_matrix(actions) - _lines(states) @ self.slopes) / self.spread)

    def codes(self, states: States | None, actions: np.ndarray) -> np.ndarray:
        assert states is not None
        curves = (self._curves(self.departures(states, actions)) - self.means) / self.scales
        return np.column_stack([np.ones(len(curves)), curves]).astype(np.float32)

    def _curves(self, departures: np.ndarray) -> np.ndarray:
        lines = np.clip(departures, -FARTHEST, FARTHEST)
        if lines.shape[1] == 1:
            spline = natural_spline(lines[:, 0])
            return np.column_stack([lines, lines**2, spline[:, 1] - spline[:, 2], spline[:, 3]])
        pairs = itertools.combinations(lines.T, 2) if lines.shape[1] <= MOST_PAIRED else ()
        return np.column_stack([lines, lines**2, *(one * other for one, other in pairs)])


def _lines(states: States) -> np.ndarray:
    parts = [states.functions(place)[:, : None if one.is_label else 1] for place, one in enumerate(states.columns)]
    return np.column_stack([np.ones(len(states)), *parts])[:, :MOST_PREDICTORS]
