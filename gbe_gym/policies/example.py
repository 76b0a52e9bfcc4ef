"""What a policy is tried on, and the user's own labels for states and actions."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from gymnasium import spaces

from gbe_gym.data import batches, checks
from gbe_gym.data.numbering import listed, single_numbers
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions, is_discrete

if TYPE_CHECKING:
    from gbe_gym.data.own_table import OwnTable

TRIAL_ROWS, FEWEST_TRIAL_ROWS = 256, 3


@dataclass(frozen=True, eq=False)
class Example:
    """A few observations, and what is known of the states and the actions.

    Attributes:
        logged_actions: Some actions, which show their shape and their type.
        where: Names a row of the observations.
        known_actions: The discrete actions that occur, sorted. None if too little has been seen to say.
        known_states: The same for observations that are single numbers.
        table: The user's own columns, where the log was read from a table.
    """

    observations: batches.Batch
    logged_actions: np.ndarray
    source: Source
    where: checks.Where
    known_actions: np.ndarray | None = None
    known_states: np.ndarray | None = None
    table: "OwnTable | None" = None

    @classmethod
    def of_rows(cls, data: Transitions) -> "Example":
        """From the first rows of a stream, which may be too few to show which actions there are."""
        return cls.of(data.observations, data.actions[:TRIAL_ROWS], data.source)

    @classmethod
    def of_log(cls, data: Transitions) -> "Example":
        """From a log, or from so much of its start that every common action occurs."""
        actions = np.unique(data.actions) if is_discrete(data.actions) else None
        if data.source.action_labels is not None:
            actions = np.arange(len(data.source.action_labels))
        states = single_numbers(data.observations)
        if states is not None:
            states = np.unique(states)
        return replace(cls.of_rows(data), known_actions=actions, known_states=states)

    @classmethod
    def of_spaces(cls, observations: batches.Batch, action_space: spaces.Space, source: Source) -> "Example":
        """From an environment, and the observations that it has begun with."""
        if isinstance(action_space, spaces.Discrete):
            actions = np.arange(action_space.n) + int(action_space.start)
            return replace(cls.of(observations, actions, source), known_actions=actions)
        inside = np.zeros((1, *(action_space.shape or ())), np.int64)
        if isinstance(action_space, spaces.Box):
            inside = np.clip(inside, action_space.low, action_space.high).astype(np.float64)
        return cls.of(observations, inside, source)

    @classmethod
    def of(cls, observations: batches.Batch, actions: np.ndarray, source: Source) -> "Example":
        """Takes rows from throughout. A single row is repeated, so that a result's shape shows which axis is time."""
        count = batches.length(observations)
        rows = sample_rows(count, TRIAL_ROWS)
        rows = np.resize(rows, max(len(rows), FEWEST_TRIAL_ROWS))
        return cls(batches.take(observations, rows), actions, source.spaces_only(), source.at_rows(rows).where)

    @property
    def discrete(self) -> bool:
        return is_discrete(self.logged_actions)

    @property
    def rows(self) -> int:
        return batches.length(self.observations)


def action_codes(chosen: np.ndarray, labels: np.ndarray, name: str) -> np.ndarray:
    """The code of each of the `chosen` actions, which are given by the log's own `labels`."""
    chosen = chosen.reshape(len(chosen), -1)
    known = labels.reshape(len(labels), -1)
    if chosen.shape[1] != known.shape[1]:
        raise ValueError(f"{name} must return actions such as {labels[0].tolist()!r}; got shape {chosen.shape}.")
    if labels.dtype.kind == "U":
        chosen = np.char.strip(chosen.astype(str))
    distinct, places = np.unique(chosen, axis=0, return_inverse=True)
    codes = {tuple(label): code for code, label in enumerate(known.tolist())}
    for choice in distinct:
        if tuple(choice.tolist()) not in codes:
            raise ValueError(
                f"{name} chooses {choice.squeeze().tolist()!r}, which is none of the log's actions: {listed(labels)}."
            )
    return np.array([codes[tuple(choice)] for choice in distinct.tolist()])[places.reshape(-1)]
