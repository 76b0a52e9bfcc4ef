"""Candidates that are known row by row: a column of the log, or a rule that reads more than the observations."""

from dataclasses import dataclass

import numpy as np

from gbe_gym.data import checks
from gbe_gym.data.own_table import OwnTable
from gbe_gym.data.spelling import name_key
from gbe_gym.data.transitions import LOG_SHIFT, Transitions, is_discrete, with_columns
from gbe_gym.policies.base import Policy
from gbe_gym.policies.decisions import LoggedDecisions


@dataclass(frozen=True, kw_only=True)
class FromColumn:
    """A candidate that is given by one column of the log. Several can be ranked together.

    Args:
        actions: The column with the action that it would take.
        probs: Or that with its probability of the logged action.
        logp: Or the logarithm of that. A list, with one for each token, is summed.

    Examples:
        >>> from gbe_agents import evaluate
        >>> log = {"action": [0, 0, 1, 1] * 100, "reward": [0, 0, 1, 1] * 100, "new": [1] * 400}
        >>> evaluate(log, target=FromColumn(actions="new"), gamma=1, ends="step").value
        1.0
    """

    actions: str | None = None
    probs: str | None = None
    logp: str | None = None

    def __post_init__(self) -> None:
        given = [name for name in (self.actions, self.probs, self.logp) if name is not None]
        if len(given) != 1 or not isinstance(given[0], str):
            raise ValueError("FromColumn takes the name of one column, as actions=, probs= or logp=.")

    @property
    def _column(self) -> str:
        return str(self.actions or self.probs or self.logp)


class RowDecisions(LoggedDecisions):
    """`of_steps` is a policy whose observations are the numbers of the table's steps."""

    def __init__(self, of_steps: Policy, table: OwnTable) -> None:
        Policy.__init__(self, of_steps.given, of_steps.name)
        self.of_steps = of_steps
        self.table = table
        self.actions = of_steps.actions
        self.has_ratio = of_steps.has_ratio
        self.notes, self.doubts = of_steps.notes, of_steps.doubts

    def logged_distribution(self, data: Transitions) -> np.ndarray:
        return self.of_steps.distribution(self.table.steps_of(data), data.source.where)

    def _logged_actions(self, data: Transitions, rng: np.random.Generator) -> np.ndarray:
        return self.of_steps.act(self.table.steps_of(data), rng)

    def logged_probs(self, data: Transitions) -> np.ndarray:
        return self.of_steps.logged_probs(with_columns(data, observations=self.table.steps_of(data)))


class RowProbabilities(Policy):
    """The probability of each logged action, and no more."""

    acts_anywhere = False
    _gives_only_ratios = True

    def __init__(self, given: FromColumn, name: str, table: OwnTable) -> None:
        super().__init__(given, name)
        self.table = table
        self.is_logarithm = given.logp is not None
        cells = column_of(given, table)
        if self.is_logarithm and len(cells) and isinstance(cells[0], list | np.ndarray):
            cells = np.array([np.sum(np.asarray(cell, np.float64)) for cell in cells])
        self.values = checks.numeric(cells, given._column).astype(np.float64)

    def logged_probs(self, data: Transitions) -> np.ndarray:
        values = self.values[self.table.steps_of(data)]
        shift = (data.others or {}).get(LOG_SHIFT, 0.0)
        with np.errstate(all="ignore"):
            logs = values if self.is_logarithm else np.log(values)
        most = 1e-6 if is_discrete(data.actions) else 700
        cause = "That is no log-probability." if self.is_logarithm else "That is no probability."
        checks.refuse(~(logs <= most), values, self.name, cause, data.source.where)
        return np.asarray(np.exp(np.minimum(logs + shift, most)))


def column_of(given: FromColumn, table: OwnTable) -> np.ndarray:
    """Return its cell at each of the table's steps."""
    frame = table.contents.frame
    name = given._column
    if name not in frame.columns:
        name = next(one for one in frame.columns if name_key(one) == name_key(name))
    column = frame[name][table.contents.places]
    if column.null_count():
        raise ValueError(f"{name} is blank on {column.null_count():,} rows. A candidate needs a value on every row.")
    return np.asarray(column.to_numpy())
