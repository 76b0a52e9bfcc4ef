"""What each logged row has to do with a value from counts."""

from collections.abc import Iterator, Sequence

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.known_rewards import known_part
from gbe_agents.inference.distributions import Risk
from gbe_agents.inference.groups import Positions, positions_of
from gbe_agents.inference.ledger import RowTerms
from gbe_agents.inference.return_chain import MOST_STEPS, Course, ReturnChain, StepWeights
from gbe_agents.inference.task import Task
from gbe_agents.linear.counts_critic import CountsCritic
from gbe_agents.td.completion import completed
from gbe_agents.td.counts.chain import ratio
from gbe_agents.td.counts.chain_values import EntryTerms
from gbe_agents.td.counts.sums import keys_of, row_weights
from gbe_agents.td.stream.values import StartFeatures
from gbe_agents.td.tally.statistics import STARTS
from gbe_gym.data.transitions import Transitions, are_broken_off, weights_of


class CountedRows:
    """Finds each row's entry of the chain, and gives it that entry's `terms`."""

    def __init__(self, critic: CountsCritic, terms: EntryTerms, start: StartFeatures, task: Task) -> None:
        self.critic = critic
        self.values = critic.values
        self.chain = critic.values.chain
        self.terms = terms
        self.start = start
        self.task = task

    def influence(self, data: Transitions, positions: Positions) -> RowTerms:
        data = completed(data, self.task)
        states, following = self.critic.states_of(data)
        entries = self.chain.entries.places(keys_of(data, states, following))
        pairs = self.chain.pair[entries]
        surplus = data.rewards - self.chain.reward[entries]
        errors = self.terms.errors[entries] + self.terms.slopes[pairs] * surplus
        sizes = row_weights(data)
        weights = sizes * self.terms.weights[pairs]
        choices = sizes * self.terms.choices[pairs]
        starts = self._starts(data, positions)
        return RowTerms(starts, self.values.start_values[states], weights, sizes * errors, choices)

    def risk(self, data: Dataset, shares: Sequence[float]) -> Risk:
        rows = completed(data.whole(), self.task)
        positions = positions_of(rows)
        states, following = self.critic.states_of(rows)
        goes_on = ~rows.terminated & ~are_broken_off(rows)
        course = Course(
            starts=self._starts(rows, positions),
            states=states,
            following=np.where(goes_on, following, -1),
            paid=self.values.rewards,
            discount=float(self.chain.own_discount.max()),
            is_complete=self.values.horizon is not None,
        )
        steps = self._step_weights(rows, states, self.chain.entries.places(keys_of(rows, states, following)))
        return ReturnChain(course, steps, *known_part(rows), data.grouping.groups(rows, positions)).risk(shares)

    def _starts(self, data: Transitions, positions: Positions) -> np.ndarray:
        if self.start.row is None:
            return np.zeros(len(data))
        if self.start.row == STARTS:
            return np.asarray(weights_of(data) * (positions.steps == 0))
        return weights_of(data)

    def _step_weights(self, rows: Transitions, states: np.ndarray, entries: np.ndarray) -> Iterator[StepWeights]:
        """Before the last step, rows that broke off hand their weights to those that went on."""
        chain = self.chain
        horizon = self.values.horizon
        of_state = row_weights(rows) * ratio(chain.filled, chain.within * chain.pair_weight[chain.pair])[entries]
        handed_over = np.where(chain.own_discount > 0, ratio(chain.discount, chain.own_discount), 1)[entries]
        for step, (chances, values) in enumerate(self.values.step_by_step(self.start.features, horizon or MOST_STEPS)):
            weights = chances[states] * of_state
            yield StepWeights(weights if step + 1 == horizon else weights * handed_over, values)
