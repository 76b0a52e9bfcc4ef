"""A stretch of transitions, made ready for the compiled loops."""

from dataclasses import dataclass

import numpy as np

from gbe_agents.td.traces import rows
from gbe_gym.data.episodes import Boundaries, Tail, boundaries
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.data.types import FeatureMap

NO_BEHAVIOR = (
    "The data have no behavior_probs, so there is no importance ratio. With discrete actions, evaluate() estimates "
    'them; or pass target=, values="action" and trace=TreeBackup(), which needs none.'
)


@dataclass(frozen=True, eq=False)
class Steps:
    """Row t of `table` is phi_t; row `following[t]` is the next state's, and row `offset + t` the state's own.

    For action values phi_t is of the state and action, and the two others are means under the target.
    """

    data: Transitions
    features: FeatureMap | None
    table: rows.Table
    following: np.ndarray
    offset: int
    discounts: np.ndarray  # g_t, which is 0 on termination
    ratios: np.ndarray | None  # rho_t
    weights: np.ndarray  # in delta_t: the episode's weight, times rho_t (or pi_t, without a behavior) for state values
    interest: np.ndarray  # one number, or one a row
    boundaries: Boundaries

    def __len__(self) -> int:
        return len(self.following)

    @property
    def of_actions(self) -> bool:
        return self.offset > 0

    @property
    def rho(self) -> np.ndarray:
        if self.ratios is None:
            raise ValueError(NO_BEHAVIOR)
        return self.ratios


def constant_steps(
    data: Transitions, discounts: np.ndarray, ratios: np.ndarray | None, tail: Tail | None = None
) -> Steps:
    """Steps for action values whose only feature is 1. A trace over them is a scalar, which a network can use."""
    size = len(data)
    table = np.ones((2 * size, 1))
    following = np.arange(size, 2 * size, dtype=np.uint32)
    onward = discounts * ~data.terminated
    marks = boundaries(data, tail)
    return Steps(data, None, table, following, size, onward, ratios, np.ones(size), np.ones(1), marks)


def require_discrete(data: Transitions, what: str) -> None:
    if not is_discrete(data.actions):
        raise ValueError(f"{what} needs discrete actions, held as integers. For continuous ones use Bounded.")
