"""The Collision task of Ghiassian and Sutton (2021)."""

import numpy as np

from gbe_gym.envs.finite import FiniteEnv

FORWARD, TURN = 0, 1


class CollisionEnv(FiniteEnv):
    """Eight states in a row, leading to an obstacle.

    - Actions: 0 forward, 1 turn away. Observations: 0 to 7.
    - Rewards: 1 for going forward from state 7. The discount is 0.9.
    - Start: one of states 0 to 3, evenly. End: on turning away, or going forward from state 7.
    - Policies: the target always goes forward; the behavior tosses a coin in states 4 to 7.
    - Features: six binary ones, three on in each state, drawn from `feature_seed`.
    """

    def __init__(self, feature_seed: int = 0, render_mode: str | None = None) -> None:
        states = np.arange(8)
        transitions = np.zeros((8, 2, 8))
        rewards = np.zeros((8, 2))
        terminates = np.zeros((8, 2), bool)
        transitions[states, FORWARD, np.minimum(states + 1, 7)] = 1
        transitions[states, TURN, states] = 1
        rewards[7, FORWARD] = 1
        terminates[:, TURN] = terminates[7, FORWARD] = True
        rng = np.random.default_rng(feature_seed)
        super().__init__(
            transitions,
            rewards,
            terminates=terminates,
            behavior=[[1, 0]] * 4 + [[0.5, 0.5]] * 4,
            target=[1, 0],
            gamma=0.9,
            start=[0.25] * 4 + [0] * 4,
            features=rng.permuted(np.tile([1, 1, 1, 0, 0, 0], (8, 1)), axis=1),
            positions=np.column_stack([np.linspace(-1, 1, 8), np.zeros(8)]),
            render_mode=render_mode,
        )
