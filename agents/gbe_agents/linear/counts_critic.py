"""The counts' action values as a critic."""

from functools import cached_property

import numpy as np
from scipy import sparse

from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Positions
from gbe_agents.linear.critic import now_and_next
from gbe_agents.td.counts.chain import ratio
from gbe_agents.td.counts.chain_values import ChainValues
from gbe_agents.td.counts.sums import ACTION_BITS
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, are_broken_off
from gbe_gym.features.tabular import Catalogue, OneHot

MOST_ACTION_VALUES = 2**24  # over all the steps of a horizon; beyond that, state values serve


class CountsCritic:
    """A state that was never counted gets the mean value, and such an action gets its state's."""

    def __init__(self, values: ChainValues, features: OneHot | Catalogue) -> None:
        self.values, self.features = values, features
        self.parameters = len(values.chain.pair_state)

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        horizon = self.values.horizon
        chain = self.values.chain
        states, next_states = self.states_of(data)
        left = np.ones(len(data), np.int64) if horizon is None else horizon - positions.steps
        now = self._state_values[left, states]
        following = self._state_values[left - 1, next_states]
        if len(self._state_values) * self.parameters > MOST_ACTION_VALUES:
            return CriticValues(now, now, following)
        keys = states << ACTION_BITS | data.actions & (2**ACTION_BITS - 1)
        pairs = chain.pairs.places(keys)
        known = (chain.pair_keys[pairs] == keys) & (chain.chances[pairs] > 0) & ~chain.dead[states]
        onward = self._onward[pairs, left - 1]
        # A policy that is known by its rows alone has no chances to weigh action values by. Its ratios do that.
        taken = np.where(known & ~chain.is_by_shares[pairs], self._rewards[pairs] + onward, now)
        is_predicted = known & are_broken_off(data)
        following = np.where(is_predicted, ratio(onward, self._flows[pairs]), following)
        return CriticValues(now, taken, following)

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
    def _rewards(self) -> np.ndarray:
        """The mean of each pair."""
        chain = self.values.chain
        return chain.by_pair(chain.within * chain.reward)

    @cached_property
    def _flows(self) -> np.ndarray:
        """Each pair's mean discount, which is 0 at a termination."""
        chain = self.values.chain
        return chain.by_pair(chain.within * chain.discount)

    @cached_property
    def _onward(self) -> np.ndarray:
        """The discounted value of what follows, by the pair and the steps left after its own."""
        chain = self.values.chain
        firsts = np.searchsorted(chain.pair, np.arange(self.parameters + 1))
        shape = self.parameters, chain.size
        moves = sparse.csr_array((chain.within * chain.discount, chain.following, firsts), shape)
        return np.asarray(moves @ self._state_values[:-1, :-1].T)
