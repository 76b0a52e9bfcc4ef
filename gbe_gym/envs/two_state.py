"""The two-state counterexample of Yu, Mahmood and Sutton (2018), appendix B."""

import numpy as np

from gbe_gym.envs.finite import FiniteEnv


class TwoStateEnv(FiniteEnv):
    """Two states in a cycle. On-policy TD diverges here when lambda is 0 at state 0 and 1 at state 1.

    - Actions: one. Observations: 0 and 1.
    - Rewards: none. The discount is 0.95.
    - Start: either state. End: never.
    - Features: (3, 1) and (1, 1); with `n_features=1`, 3 and 1.
    """

    def __init__(self, n_features: int = 2, render_mode: str | None = None) -> None:
        if n_features not in (1, 2):
            raise ValueError(f"n_features must be 1 or 2; got {n_features!r}.")
        super().__init__(
            [[[0, 1]], [[1, 0]]],
            0.0,
            behavior=[1.0],
            target=[1.0],
            gamma=0.95,
            features=np.array([[3, 1], [1, 1]])[:, :n_features],
            render_mode=render_mode,
        )
