"""The ways in which a plant's past may bear on its present. They stand in for what is not logged, and they compete."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

RATES = (1, 0.5, 0.2, 0.1, 0.05, 0.025)  # of running means. A rate of 1 is the step before.
SLOW_RATES = (*RATES, 0.0125, 0.006)
LONGEST_DELAY = 48
MOST_DELAYED = 200  # inputs, over all the codes of the action


class Past(NamedTuple):
    """Running means of the states and the actions, shape (..., rates, both); and the last actions, latest first."""

    means: np.ndarray
    actions: np.ndarray


@dataclass(frozen=True)
class Structure:
    """`delays` counts the earlier actions that are read one by one. With `pays_for_the_past`, so does the reward."""

    rates: tuple[float, ...] = RATES
    delays: int = 0
    pays_for_the_past: bool = False

    def logged_past(self, states: np.ndarray, coded: np.ndarray) -> Past:
        """Return that of each row of one unbroken run. Before it, all is taken to have been as in its first row."""
        from scipy.signal import lfilter

        both = np.hstack([states, coded])
        means = [lfilter([0, rate], [1, rate - 1], both - both[0], axis=0) + both[0] for rate in self.rates]
        earlier = np.maximum(np.arange(len(coded))[:, None] - 1 - np.arange(self.delays), 0)
        return Past(np.stack(means, axis=1), coded[earlier])

    def advanced(self, past: Past, states: np.ndarray, coded: np.ndarray) -> Past:
        latest = np.concatenate([states, coded], axis=-1)[..., None, :]
        means = past.means + np.array(self.rates)[:, None] * (latest - past.means)
        return Past(means, np.concatenate([coded[..., None, :], past.actions], axis=-2)[..., : self.delays, :])

    def step_inputs(self, states: np.ndarray, coded: np.ndarray, outside: np.ndarray, past: Past) -> np.ndarray:
        means = past.means - np.concatenate([states, 0 * coded], axis=-1)[..., None, :]
        return np.concatenate([states, coded, outside, _flat(means), _flat(past.actions)], axis=-1)

    def reward_inputs(
        self, states: np.ndarray, coded: np.ndarray, outside: np.ndarray, past: Past, after: np.ndarray
    ) -> np.ndarray:
        of_actions = past.means[..., states.shape[-1] :]
        parts = [after - states, after, coded, outside, of_actions[..., 0, :]]
        if self.pays_for_the_past:
            parts += [_flat(of_actions[..., 1:, :]), _flat(past.actions)]
        return np.concatenate(parts, axis=-1)


def competing(codes: int) -> list[Structure]:
    """Return the structures for an action of so many codes, from the plainest."""
    delays = min(LONGEST_DELAY, MOST_DELAYED // max(codes, 1))
    return [Structure(), Structure(SLOW_RATES, 0, True), Structure(RATES, delays, True)]


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
