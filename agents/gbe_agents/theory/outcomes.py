"""Every (state, action, next state) of a finite problem that the behavior can produce."""

from dataclasses import dataclass

import numpy as np

from gbe_gym.data.transitions import Transitions
from gbe_gym.envs._model import Model


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One entry for each outcome. `chances` are those of the next state, given the state and the action."""

    states: np.ndarray
    actions: np.ndarray
    following: np.ndarray
    chances: np.ndarray
    behavior: np.ndarray
    target: np.ndarray
    terminated: np.ndarray
    discounts: np.ndarray  # 0 where terminated

    @classmethod
    def of(cls, model: Model, behavior: np.ndarray, target: np.ndarray, discounts: np.ndarray) -> "Outcomes":
        where = states, actions, following = np.nonzero(model.transitions * behavior[:, :, None])
        ends = model.terminates[where]
        probs = behavior[states, actions], target[states, actions]
        return cls(states, actions, following, model.transitions[where], *probs, ends, discounts[following] * ~ends)

    def transitions(self, chosen: np.ndarray, starts: np.ndarray) -> Transitions:
        """A sequence of outcomes as data. The rewards play no part in lambda, and are 0."""
        zeros = np.zeros(len(chosen))
        return Transitions(
            *(self.states[chosen], self.actions[chosen], zeros, self.following[chosen]),
            *(self.terminated[chosen], zeros != 0, self.behavior[chosen], self.target[chosen]),
            self.discounts[chosen],
            starts,
        )
