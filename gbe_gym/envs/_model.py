"""The tables of a finite problem, and what linear algebra gives from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Model:
    """Arrays over (state, action, next state), and the distribution of the first state."""

    transitions: np.ndarray
    rewards: np.ndarray
    terminates: np.ndarray
    start: np.ndarray

    def chain(self, policy: np.ndarray, factor: Any = 1.0) -> np.ndarray:
        """P[s, s'] under a policy without the terminations, each outcome multiplied by `factor`."""
        return np.einsum("sa,sat->st", policy, self.transitions * ~self.terminates * factor)

    def mean_rewards(self, policy: np.ndarray) -> np.ndarray:
        return np.einsum("sa,sat->s", policy, self.transitions * self.rewards)

    def values(self, policy: np.ndarray, discounts: np.ndarray) -> np.ndarray:
        """v = (I - P Gamma)^-1 r, with `discounts` at the next state."""
        system = np.eye(len(self.start)) - self.chain(policy, discounts)
        if discounts.max() == 1 and np.linalg.cond(system) > 1e12:
            raise ValueError(
                "The value does not exist: the discount is 1 and from some state the policy never "
                "terminates. Use a discount below 1."
            )
        return np.linalg.solve(system, self.mean_rewards(policy))

    def distribution(self, policy: np.ndarray) -> np.ndarray:
        """The long-run share of steps spent in each state, restarting after each termination."""
        chain = self.chain(policy)
        chain += np.outer(1 - chain.sum(axis=1), self.start)
        # Occupancy under a discount just below 1 is defined for periodic and reducible chains too.
        occupancy = np.linalg.solve(np.eye(len(chain)) - (1 - 1e-13) * chain.T, self.start)
        occupancy[occupancy < 1e-11 * occupancy.sum()] = 0
        return occupancy / occupancy.sum()


def from_toy_text(env: Any) -> Model:
    """Read the `P` table of one of Gymnasium's toy-text environments."""
    shape = (env.observation_space.n, env.action_space.n, env.observation_space.n)
    transitions = np.zeros(shape)
    rewards = np.zeros(shape)
    terminates = np.zeros(shape, dtype=bool)
    for state, actions in env.P.items():
        for action, outcomes in actions.items():
            for probability, following, reward, terminated in outcomes:
                transitions[state, action, following] += probability
                rewards[state, action, following] += probability * reward
                terminates[state, action, following] |= terminated
    np.divide(rewards, transitions, out=rewards, where=transitions > 0)
    return Model(transitions, rewards, terminates, np.asarray(env.initial_state_distrib, dtype=np.float64))
