"""What each logged row contributes to a table's value, by two sets of weights.

The fit's own weights balance its features, and are right if those hold the action values. The importance weights are
the occupancy ratio of the row's state, times the target's probability over the behavior's. With the TD errors they
correct the value if the model of the behavior is right, whatever the features miss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbe_agents.core.question import Question
from gbe_agents.inference.evidence import CriticValues
from gbe_agents.inference.groups import Grouping, Positions, Rows
from gbe_agents.inference.ledger import RowTerms
from gbe_agents.regression.features import Features
from gbe_agents.regression.matrices import Matrix
from gbe_agents.tables.behavior import BehaviorChances
from gbe_agents.tables.bellman import Stage, Visit
from gbe_agents.tables.rows import Continuation, EncodedRows
from gbe_gym.data.transitions import Transitions, weights_of

STAGES_AT_ONCE = 12  # One product for many stages is several times quicker than one for each.


class Block(NamedTuple):
    """Some rows, with what one policy and one objective add to them. `leverage` is 0 outside the fit."""

    rows: EncodedRows
    policy: Matrix
    continuation: Continuation
    rewards: np.ndarray
    leverage: np.ndarray | float
    chances: np.ndarray | None = None  # the behavior's, if they are known already

    def residuals(self, stages: list[Stage]) -> tuple[np.ndarray, np.ndarray]:
        """Return the TD errors, and those of the second regression, with a column for each stage."""
        theta, level, after, level_after, onward = (np.stack(part, axis=-1) for part in zip(*stages, strict=True))
        discounts, went_on, broken, following = self.continuation
        errors = self.rewards[:, None] + discounts[:, None] * level_after - level - self.rows.logged.times(theta)
        if not after.any():
            return errors, 0 * errors
        next_values = (discounts * went_on)[:, None] * self.policy.times(after)[following]
        if not onward.any():
            return errors + next_values, 0 * errors
        predicted = self.rows.logged.times(onward)
        return errors + np.where(broken[:, None], predicted, next_values), went_on[:, None] * (next_values - predicted)


class Weighed(NamedTuple):
    """The rows' terms under the fit's own weights, and what importance weights would add to those."""

    own: RowTerms
    added: RowTerms

    def blended(self, share: float) -> RowTerms:
        own, added = self
        return own._replace(weights=own.weights + share * added.weights, errors=own.errors + share * added.errors)


@dataclass(frozen=True)
class Weigher:
    """It holds no rows, so that it can be sent to a worker.

    Attributes:
        state_ratios: For each of the `visits`, the coefficients of the occupancy ratio of the state alone.
        scale: The share of the log that the fitted rows are.
    """

    features: Features
    question: Question
    grouping: Grouping
    stages: list[Stage]
    visits: list[Visit]
    state_ratios: list[np.ndarray]
    behavior: BehaviorChances | None
    scale: float

    def block(self, data: Transitions, positions: Positions) -> Block:
        rows = EncodedRows(Rows(data, positions), self.features, self.grouping)
        return Block(rows, rows.under(self.question), rows.continuation(self.question), data.rewards, 0.0)

    def weighed(self, block: Block) -> Weighed:
        rows = block.rows
        weights, errors, added_weights, added_errors = np.zeros((4, len(rows)))
        ratios = self._ratios(block)
        for first in range(0, len(self.visits), STAGES_AT_ONCE):
            some = slice(first, first + STAGES_AT_ONCE)
            stages, own_ratios, carried = zip(*self.visits[some], strict=True)
            own = rows.logged.times(np.column_stack(own_ratios))
            residuals, second_residuals = block.residuals(list(stages))
            weights += own.sum(axis=1)
            errors += np.einsum("th,th->t", own, residuals)
            if carried[0] is not own_ratios[0]:
                errors += np.einsum("th,th->t", rows.logged.times(np.column_stack(carried)) - own, second_residuals)
            if ratios is not None:
                added = rows.logged.times(np.column_stack(self.state_ratios[some])) * ratios[:, None] - own
                added_weights += added.sum(axis=1)
                added_errors += np.einsum("th,th->t", added, residuals)
        sizes = self.scale * weights_of(rows.data)
        left_out = sizes / (1 - block.leverage)
        values = self.stages[-1].level + block.policy.times(self.stages[-1].theta)[: len(rows)]
        starts = start_weights(rows, self.question, self.grouping)
        zeros = np.zeros(len(rows))
        own_terms = RowTerms(starts, values, sizes * weights, left_out * errors, zeros)
        return Weighed(own_terms, RowTerms(zeros, values, sizes * added_weights, sizes * added_errors, zeros))

    def critic_values(self, block: Block) -> CriticValues:
        """Each row has as many steps left as its place in its episode says. Its Q is what the other rows predict."""
        rows, policy, continuation = block[:3]
        lefts = np.clip(len(self.stages) - rows.positions.steps, 1, len(self.stages))
        state, taken, following = np.zeros((3, len(rows)))
        for left in np.unique(lefts).tolist():
            own = np.flatnonzero(lefts == left)
            stage = self.stages[left - 1]
            logged = rows.logged.take(own)
            state[own] = stage.level + policy.take(own).times(stage.theta)
            taken[own] = stage.level + logged.times(stage.theta)
            after = policy.take(continuation.following[own]).times(stage.after)
            predicted = logged.times(stage.onward) / continuation.discounts[own].clip(1e-9)
            following[own] = stage.level_after + np.where(continuation.broken[own], predicted, after)
        errors = block.rewards + continuation.discounts * following - taken
        return CriticValues(state, taken - errors * block.leverage / (1 - block.leverage), following)

    def _ratios(self, block: Block) -> np.ndarray | None:
        if self.behavior is None or self.question.target is None:
            return None
        rows = block.rows
        chances = self.behavior(rows.data, rows.folds) if block.chances is None else block.chances
        return np.asarray(self.question.target.logged_probs(rows.data) / chances)


def start_weights(rows: EncodedRows, question: Question, grouping: Grouping) -> np.ndarray:
    """Return each row's weight among the starts. An average has none, and given ones are not among the rows."""
    if question.average or not isinstance(question.start, str):
        return np.zeros(len(rows))
    if question.is_about_episode_starts and grouping.episodes:
        return np.asarray(weights_of(rows.data) * (rows.positions.steps == 0))
    return weights_of(rows.data)
