"""A log in memory with its features, which serves every policy, outcome and set of starts."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from gbe_agents.core.completion import discounts_of
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.groups import Grouping, by_group, centred, positions_of
from gbe_agents.linear.learned.bellman import ActionValues, Equations
from gbe_agents.linear.learned.features import CellFeatures, Features, LearnedFeatures, Sample
from gbe_agents.linear.learned.limits import has_cells
from gbe_agents.linear.learned.logger import Logger, logger_of
from gbe_agents.linear.learned.matrices import Matrix
from gbe_agents.traces.returns import sums_ahead
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, are_broken_off, weights_of, with_columns
from gbe_gym.policies.base import Policy

DRAWS = 8  # of a target that draws continuous actions
ROWS_AT_ONCE = 2**15


class Fit:
    """Its states are the logged rows' own, followed by the next states that no row has as its own.

    With `cells` there is a feature for each discrete state and action, and otherwise the features are learned.
    """

    def __init__(
        self,
        data: Transitions,
        question: Question,
        cells: bool,
        relaxed: bool = True,
        outcomes: np.ndarray | None = None,
    ) -> None:
        """Learned features should predict the rewards, or else the columns of `outcomes`."""
        self.data, self.horizon, self.seed = data, question.horizon, question.seed or 0
        self.positions = positions_of(data)
        self.weights = weights_of(data)
        self.discounts = discounts_of(data, question) * ~data.terminated * (question.horizon != 1)
        self.goes_on = np.append(self.positions.ages[1:] > 0, False)
        self.broken = are_broken_off(data)
        firsts = self.positions.steps == 0
        self.starts = self.weights * (firsts if question.is_about_episode_starts and firsts.any() else 1)
        self.grouping = Grouping(len(data), int(np.count_nonzero(firsts)))
        self.readings: dict[str | None, Any] = {}  # by target, or None for the behavior
        targets = None if cells else self._targets(data.rewards[:, None] if outcomes is None else outcomes)
        self.features: Features = (
            CellFeatures(data) if targets is None else LearnedFeatures(self.sample, targets, self.seed, relaxed)
        )
        if cells:  # where no row of its cell went on, a row's stand-in is all there is
            shares = self.features.matrix(self.features.encode(data.observations), self._logged_mixes)
            went_on = shares.times(shares.sums(1.0 * (~self.broken & (self.discounts > 0))[:, None]))[:, 0]
            self.broken = self.broken & (went_on > 0)
        apart = np.flatnonzero(~self.goes_on & ~self.broken & (self.discounts > 0))
        self.further = batches.take(data.next_observations, apart)
        following = np.where(self.goes_on, np.arange(len(data)) + 1, 0)
        following[apart] = len(data) + np.arange(len(apart))
        observations = batches.concatenate([data.observations, self.further]) if len(apart) else data.observations
        self.states = self.features.encode(observations)
        logged = self.features.matrix(self.states, self._logged_mixes)
        # Where a cell's rows had different probabilities, their inverses undo whatever else the behavior looked at.
        inverses = 1 / data.behavior_probs if cells and data.behavior_probs is not None else 1.0
        self.equations = Equations(logged, self.weights * inverses, self.discounts, following, self.broken)

    @cached_property
    def logger(self) -> Logger:
        return logger_of(self.data, self.sample, self.seed)

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.data)

    @cached_property
    def behavior(self) -> Matrix:
        """The logged actions, as a policy."""
        usual = self.features.usual_mixes(self.states[len(self.data) :]) if batches.length(self.further) else None
        mixes = self._logged_mixes if usual is None else np.vstack([self._logged_mixes, usual])
        return self.features.matrix(self.states, mixes)

    def paying(self, rewards: np.ndarray) -> "Fit":
        """The same features, with other rewards."""
        other = copy.copy(self)
        other.data = with_columns(self.data, rewards=rewards)
        other.readings = {}
        return other

    def serving(self, outcomes: np.ndarray, question: Question) -> "Fit":
        """This fit, unless its features miss something that other outcomes depend on."""
        if not isinstance(self.features, LearnedFeatures):
            return self
        targets, rows = self._targets(outcomes), self.sample.rows
        residuals = targets[rows] - self.equations.logged.take(rows).times(self.equations.regress(targets))
        if not self.sample.could_explain(residuals, targets.var(axis=0), self._logged_mixes[rows]):
            return self
        return Fit(self.data, question, cells=False, outcomes=outcomes)

    def values(self, policy: Matrix, outcomes: np.ndarray) -> ActionValues:
        return ActionValues(self.equations, policy, outcomes, self.horizon)

    def under(self, policy: Policy) -> Matrix:
        """The features of a policy's actions in all the states."""
        pieces = [self.data[first : first + ROWS_AT_ONCE] for first in range(0, len(self.data), ROWS_AT_ONCE)]
        if policy.actions is None:
            mixes = [self._mixes(policy.on_log(self.data), piece.observations) for piece in pieces]
        else:
            mixes = [self.features.mixes_of(policy.logged_distribution(piece), policy.actions) for piece in pieces]
        if batches.length(self.further):
            mixes.append(self._mixes(policy.on_log(self.data), self.further))
        return self.features.matrix(self.states, np.vstack(mixes))

    def at(self, observations: batches.Batch, policy: Policy | None) -> Matrix:
        """The same in other states. None stands for the behavior."""
        states = self.features.encode(observations)
        mixes = self.features.usual_mixes(states) if policy is None else self._mixes(policy, observations)
        return self.features.matrix(states, mixes)

    def by_group(self, terms: np.ndarray, grouping: Grouping) -> np.ndarray:
        """The contributions of the rows' terms. The first rows of a long stream are cut into stretches of their own."""
        groups = grouping._replace(steps=len(self.data)).groups(self.data, self.positions)
        return centred(by_group(groups, terms), by_group(groups, self.weights))

    def of_rows(self, rows: Transitions) -> Matrix:
        """The features of other logged rows."""
        features = self.features
        return features.matrix(features.encode(rows.observations), features.mixes(rows.observations, rows.actions))

    @cached_property
    def _logged_mixes(self) -> np.ndarray:
        return self.features.mixes(self.data.observations, self.data.actions)

    def _targets(self, outcomes: np.ndarray) -> np.ndarray:
        """What features should predict: a step's outcomes, its ending, and what the rest of the episode paid."""
        if not self.discounts.any():
            return outcomes
        ahead = [sums_ahead(np.ascontiguousarray(one)[None], self.discounts * self.goes_on)[0] for one in outcomes.T]
        return np.column_stack([outcomes, self.data.terminated, *ahead])

    def _mixes(self, policy: Policy, observations: batches.Batch) -> np.ndarray:
        if policy.actions is not None:
            return self.features.mixes_of(policy.distribution(observations), policy.actions)
        rng = np.random.default_rng(self.seed)
        draws = [policy.act(observations, rng) for _ in range(2)]
        if not np.array_equal(draws[0], draws[1]):
            draws += [policy.act(observations, rng) for _ in range(DRAWS - 2)]
        return np.asarray(np.mean([self.features.mixes(observations, actions) for actions in draws[1:]], axis=0))


def fit_of(data: Dataset, question: Question) -> Fit:
    """The one that has been made for these data, or else one of their first rows."""
    if "fit" not in data.shared:
        head = data.first_rows()
        data.shared["fit"] = Fit(head, question, has_cells(head))
    fit: Fit = data.shared["fit"]
    return fit
