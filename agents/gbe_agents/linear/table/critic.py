"""The counts' action values as a critic."""

from functools import cached_property

import numpy as np
from scipy import sparse

from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Positions
from gbe_agents.linear.stream.critic import now_and_next
from gbe_agents.linear.table.counts import ACTION_BITS
from gbe_agents.linear.table.values import Values
from gbe_gym.data import batches
from gbe_gym.data.lookup import places_among
from gbe_gym.data.transitions import Transitions
from gbe_gym.features.tabular import Catalogue, OneHot

MOST_ACTION_VALUES = 2**24  # over all the steps of a horizon; beyond that, state values serve


class TableCritic:
    """A state that was never counted gets the mean value, and such an action gets its state's."""

    def __init__(self, values: Values, features: OneHot | Catalogue) -> None:
        self.values, self.features = values, features
        self.parameters = len(values.chain.pair_state)

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        horizon, chain = self.values.horizon, self.values.chain
        states, following = self.states_of(data)
        left = np.ones(len(data), np.int64) if horizon is None else horizon - positions.steps
        now = self._state_values[left, states]
        taken = now
        if len(self._state_values) * self.parameters <= MOST_ACTION_VALUES:
            keys = states << ACTION_BITS | data.actions & (2**ACTION_BITS - 1)
            pairs = places_among(chain.pair_keys, keys)
            known = (chain.pair_keys[pairs] == keys) & (chain.chances[pairs] > 0) & ~chain.dead[states]
            taken = np.where(known, self._action_values[pairs, left - 1], now)
        return CriticValues(now, taken, self._state_values[left - 1, following])

    def states_of(self, data: Transitions) -> tuple[np.ndarray, np.ndarray]:
        """The number of each row's state, and of its next one."""
        return now_and_next(self._states, data)

    def _states(self, observations: batches.Batch) -> np.ndarray:
        if isinstance(self.features, Catalogue):
            return self.features.positions(observations)
        return self.features.active(observations)[:, 0].astype(np.int64)

    @cached_property
    def _state_values(self) -> np.ndarray:
        """By the steps left and the state, with the mean last. With no horizon, both rows are the same."""
        values = self.values
        table = np.tile(values.values, (2, 1)) if values.horizon is None else values.by_steps_left
        return np.column_stack([table, table @ values.visits])

    @cached_property
    def _action_values(self) -> np.ndarray:
        """By the pair, and the steps left after its own."""
        chain = self.values.chain
        firsts = np.searchsorted(chain.pair, np.arange(self.parameters + 1))
        moves = sparse.csr_array(
            (chain.within * chain.discount, chain.following, firsts), (self.parameters, chain.size)
        )
        return chain.by_pair(chain.within * chain.reward)[:, None] + moves @ self._state_values[:-1, :-1].T
