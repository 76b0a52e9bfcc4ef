"""The toy chain of Yu, Mahmood and Sutton (2018), section 4.1."""

import numpy as np

from gbe_gym.envs.finite import FiniteEnv
from gbe_gym.features import Aggregation

ONWARD, BACK = 0, 1


class ToyEnv(FiniteEnv):
    """Four loops of five states around a centre.

    - Actions: 0 onward, 1 back. From the centre both enter a random loop; from a loop's first state both
      move onward.
    - Observations: 0 is the centre; loop k (NE, SE, SW, NW) holds 1 + 5k to 5 + 5k, clockwise.
    - Rewards: +1 for leaving the middle of a northern loop, -1 of a southern one. The discount is 0.9.
    - Start: the centre. End: never.
    - Policies: the target moves onward with probability 0.8, the behavior with 0.5.
    - Features: one for the centre and one for each loop.
    """

    def __init__(self, render_mode: str | None = None) -> None:
        transitions = np.zeros((21, 2, 21))
        rewards = np.zeros(21)
        target = np.full((21, 2), 0.5)
        positions = np.zeros(21, dtype=complex)
        for loop, reward in enumerate([1, -1, -1, 1]):
            first = 1 + 5 * loop
            transitions[0, :, first] = 0.25
            transitions[first, :, first + 1] = 1
            for state in range(first + 1, first + 5):
                transitions[state, ONWARD, state + 1 if state < first + 4 else 0] = 1
                transitions[state, BACK, state - 1] = 1
                target[state] = 0.8, 0.2
            rewards[first + 2] = reward
            angles = np.linspace(2, -2, 5) * np.pi / 3.6
            positions[first : first + 5] = (0.82 + 0.38 * np.exp(1j * angles)) * 1j ** (0.5 - loop)
        super().__init__(
            transitions,
            rewards,
            behavior=[0.5, 0.5],
            target=target,
            gamma=0.9,
            start=np.eye(21)[0],
            features=Aggregation((np.arange(21) + 4) // 5),
            positions=np.column_stack([positions.real, positions.imag]),
            render_mode=render_mode,
        )
