"""Baird's (1995) counterexample, as in Sutton and Barto (2018), section 11.2."""

import numpy as np

from gbe_gym.envs.finite import FiniteEnv

DASHED, SOLID = 0, 1


class BairdEnv(FiniteEnv):
    """Seven states on which off-policy TD(0) diverges.

    - Actions: 0 (dashed) moves to one of states 0 to 5 evenly; 1 (solid) moves to state 6.
    - Observations: 0 to 6.
    - Rewards: none. The discount is 0.99.
    - Start: any state, evenly. End: never.
    - Policies: the target is always solid; the behavior is dashed with probability 6/7.
    - Features: state i < 6 is worth 2 w[i] + w[7], and state 6 is worth w[6] + 2 w[7].
    """

    def __init__(self, render_mode: str | None = None) -> None:
        transitions = np.zeros((7, 2, 7))
        transitions[:, DASHED, :6] = 1 / 6
        transitions[:, SOLID, 6] = 1
        features = np.column_stack([2 * np.eye(7), np.ones(7)])
        features[6, 6:] = 1, 2
        super().__init__(
            transitions,
            0.0,
            behavior=[6 / 7, 1 / 7],
            target=[0, 1],
            gamma=0.99,
            features=features,
            render_mode=render_mode,
        )
