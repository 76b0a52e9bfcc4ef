"""Policies that are known at the logged rows alone: a column of decisions, or a table with a row for each row."""

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.numbering import single_numbers
from gbe_gym.data.transitions import Transitions, is_discrete
from gbe_gym.policies.base import Policy
from gbe_gym.policies.columns import possible_actions
from gbe_gym.policies.example import Example
from gbe_gym.policies.kinds import Categorical, one_hot
from gbe_gym.policies.results import as_actions
from gbe_gym.policies.tables import Table


class LoggedDecisions(Policy):
    """The log's own column `target_actions`."""

    acts_anywhere = False

    def __init__(self, name: str, head: Transitions) -> None:
        super().__init__(None, name)
        self.has_ratio = is_discrete(head.actions)
        if self.has_ratio:
            self.actions = possible_actions(Example.of_log(head), _decisions(head))

    def logged_distribution(self, data: Transitions) -> np.ndarray:
        if self.actions is None:
            return super().logged_distribution(data)
        return one_hot(self.actions, _decisions(data), self.name, data.source.where)

    def logged_probs(self, data: Transitions) -> np.ndarray:
        if not self.has_ratio:
            return super().logged_probs(data)
        return (_decisions(data) == data.actions).astype(np.float64)

    def _logged_actions(self, data: Transitions, rng: np.random.Generator) -> np.ndarray:
        return _decisions(data)

    def on_log(self, data: Transitions) -> Policy:
        """Where an episode is cut off, its last observation has no decision, and takes the nearest row's."""
        policy: Policy
        if self.actions is None:
            policy = _DrawnAmounts(
                self.name, _NearestRow(data.observations, self._logged_actions(data, np.random.default_rng(0)))
            )
        else:
            lookup = _NearestRow(data.observations, self.logged_distribution(data))
            policy = Categorical(None, self.name, lookup, self.actions)
        policy.acts_anywhere = False
        return policy


class _DrawnAmounts(Policy):
    """Rows with one observation may have different decisions, whose mean is none of them."""

    has_ratio = False

    def __init__(self, name: str, lookup: "_NearestRow") -> None:
        super().__init__(None, name)
        self.lookup = lookup

    def act(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        return self.lookup.drawn(observations, rng)


def by_row(table: Table, name: str, data: Transitions) -> Policy | None:
    """The policy of a table that is as long as a whole log. None if the states need that many rows too."""
    probs, states = table.probabilities, single_numbers(data.observations)
    if states is not None and not (states % 1).any() and len(probs) // 2 <= states.max() < len(probs):
        return None
    if data.source.rows is not None:  # the table follows the file, whose rows the reader may have sorted
        probs = probs[np.argsort(np.argsort(data.source.rows, kind="stable"))]
    columns = table.columns(Example.of_log(data), name)
    lookup = _NearestRow(data.observations, columns.arranged(probs))
    if not lookup.rows_agree:
        raise ValueError(
            f"{name} has a row for each of the log's {len(probs):,} rows, but gives one observation different "
            "probabilities. If it is by row, put the logged actions' probabilities in the log as target_probs. If "
            "it is by state, pass it as a function: lambda states: table[states]."
        )
    policy = Categorical(table, name, lookup, columns.actions)
    policy.acts_anywhere = False
    policy.notes += [f"{name} has a row for each row of the log, and is read so.", *columns.notes]
    policy.doubts += columns.doubts
    return policy


def _decisions(data: Transitions) -> np.ndarray:
    if data.target_actions is None:
        raise ValueError(f"{data.source.where(0)} and on have no target_actions. Give them to every row.")
    return as_actions(data.target_actions, len(data), data.actions, None, "target_actions")


class _NearestRow:
    """The mean of some values over the rows that have an observation, or over those of the nearest one."""

    def __init__(self, observations: batches.Batch, values: np.ndarray) -> None:
        from scipy.spatial import KDTree

        flat = batches.flatten(observations)
        rows = batches.as_matrix(values)
        points, groups, counts = np.unique(flat, axis=0, return_inverse=True, return_counts=True)
        groups = groups.reshape(-1)
        means = np.column_stack([np.bincount(groups, column) for column in rows.T]) / counts[:, None]
        self.means = means.reshape(-1, *values.shape[1:])
        self.rows_agree = np.allclose(means[groups], rows, atol=1e-6)
        self.scale = np.where(points.std(axis=0) > 0, points.std(axis=0), 1)
        self.tree = KDTree(points / self.scale)
        self.counts = counts
        self.by_point = values[np.argsort(groups, kind="stable")]

    def __call__(self, observations: batches.Batch, where: checks.Where = checks.row_number) -> np.ndarray:
        return self.means[self._nearest(observations)]

    def drawn(self, observations: batches.Batch, rng: np.random.Generator) -> np.ndarray:
        """Return the values of one of those rows, in place of their mean."""
        points = self._nearest(observations)
        firsts = np.cumsum(self.counts) - self.counts
        return self.by_point[firsts[points] + rng.integers(self.counts[points])]

    def _nearest(self, observations: batches.Batch) -> np.ndarray:
        return self.tree.query(batches.flatten(observations) / self.scale)[1]
