"""Logged experience, as checked columns."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gbe_gym.data import batches, checks
from gbe_gym.data.remarks import Remark, merged

STRUCTURED_ACTIONS = (
    "Tuple and Dict actions are not supported. Flatten them into one array, for example with "
    "gymnasium.wrappers.TransformAction."
)


@dataclass(frozen=True, eq=False)
class Source:
    """What is known about some rows besides their values."""

    name: str | None = None  # of the file
    rows: np.ndarray | None = None  # each row's number there, unless they count up from `first_row`
    first_row: int = 0
    observation_start: int = 0  # of a Discrete space
    action_start: int = 0
    assumed_start: bool = False  # the first row counts as an episode start only because it is first
    remarks: tuple[Remark, ...] = ()

    def where(self, row: int) -> str:
        number = self.rows[row] if self.rows is not None and row < len(self.rows) else self.first_row + row
        return f"{self.name}, row {number}" if self.name else f"row {number}"

    def from_row(self, first: int) -> "Source":
        """The source of the rows from `first` on."""
        rows = None if self.rows is None else self.rows[first:]
        return replace(
            self, rows=rows, first_row=self.first_row + first, assumed_start=self.assumed_start and not first
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Transitions:
    """Columns of equal length in time order, checked once, when built. It has `len()` and slices.

    Args:
        observations, next_observations: arrays with time first, or tuples or dicts of them.
        actions: integers for discrete actions, floats for continuous ones.
        terminated: the episode really ended, so nothing is bootstrapped.
        truncated: a time limit ended it; the trace is cut, but the next state's value still counts.
        behavior_probs, target_probs: the probability or density of the action taken, or None.
        discounts: the discount at the next state, in place of `gamma`.
        episode_starts: by default the first row, and each row after an ending.
    """

    observations: batches.Batch
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: batches.Batch
    terminated: np.ndarray
    truncated: np.ndarray
    behavior_probs: np.ndarray | None
    target_probs: np.ndarray | None
    discounts: np.ndarray | None
    episode_starts: np.ndarray
    _source = Source()  # no field: it is about these very rows, and does not outlive `dataclasses.replace`

    def __init__(
        self,
        observations: Any,
        actions: Any,
        rewards: Any,
        next_observations: Any,
        terminated: Any,
        truncated: Any,
        behavior_probs: Any,
        target_probs: Any,
        discounts: Any = None,
        episode_starts: Any = None,
        *,
        _source: Source | None = None,
    ) -> None:
        source = _source or Source()
        where = source.where
        if isinstance(actions[0] if isinstance(actions, list | tuple) and actions else actions, dict):
            raise ValueError(f"actions are dicts. {STRUCTURED_ACTIONS}")
        actions = checks.numeric(actions, "actions")
        checks.finite(actions, "actions", where)
        if actions.dtype.kind != "f":
            actions = actions.astype(np.int64, copy=False)
            actions = actions[:, 0] if actions.shape[1:] == (1,) else actions
        columns = {
            "observations": _observations(observations, "observations", where),
            "actions": actions,
            "rewards": checks.column(rewards, "rewards", where),
            "next_observations": _observations(next_observations, "next_observations", where),
            "terminated": checks.flags(terminated, "terminated", where),
            "truncated": checks.flags(truncated, "truncated", where),
            "behavior_probs": _probabilities(behavior_probs, "behavior", actions, where),
            "target_probs": _probabilities(target_probs, "target", actions, where),
            "discounts": None if discounts is None else checks.column(discounts, "discounts", where),
            "episode_starts": episode_starts,
        }
        if discounts is not None:
            checks.within(columns["discounts"], "discounts", 0, 1, where)
        if episode_starts is not None:
            columns["episode_starts"] = checks.flags(episode_starts, "episode_starts", where)
        _check_shapes(columns)
        if episode_starts is None:
            columns["episode_starts"] = np.ones(len(actions), dtype=bool)
            columns["episode_starts"][1:] = (columns["terminated"] | columns["truncated"])[:-1]
            source = replace(source, assumed_start=True)
        self.__dict__.update(columns, _source=source)

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, index: slice) -> "Transitions":
        if not isinstance(index, slice) or index.step not in (None, 1):
            raise TypeError("Transitions are in time order, so they take only slices such as data[10:20].")
        source = self._source.from_row(index.indices(len(self))[0])
        return unchecked({name: batches.take(part, index) for name, part in columns(self).items()}, source)

    def __repr__(self) -> str:
        return f"<Transitions: {len(self):,} steps, {int(self.episode_starts.sum()):,} episode starts>"


FIELDS = tuple(column.name for column in fields(Transitions))


def columns(data: Transitions) -> dict[str, Any]:
    """The columns that are present, by name."""
    return {name: part for name in FIELDS if (part := getattr(data, name)) is not None}


def unchecked(parts: dict[str, Any], source: Source) -> Transitions:
    """Assemble columns that are already known to be sound."""
    data = object.__new__(Transitions)
    data.__dict__.update(dict.fromkeys(FIELDS), **parts, _source=source)
    return data


def concatenate(parts: Sequence[Transitions]) -> Transitions:
    """Join consecutive pieces into memory of their own. A column that some lack is left out."""
    numbers = [part._source.rows[: len(part)] for part in parts if part._source.rows is not None]
    one_file = len(numbers) == len(parts) and len({part._source.name for part in parts}) == 1
    source = replace(
        parts[0]._source,
        name=parts[0]._source.name if one_file else None,
        rows=np.concatenate(numbers) if one_file else None,
        remarks=merged(remark for part in parts for remark in part._source.remarks),
    )
    shared = [name for name in FIELDS if all(getattr(part, name) is not None for part in parts)]
    joined = batches.concatenate([{name: getattr(part, name) for name in shared} for part in parts])
    first = 0
    for before, part in itertools.pairwise(filter(len, parts)):
        first += len(before)
        if part._source.assumed_start and not (before.terminated[-1] or before.truncated[-1]):
            last = batches.take(before.next_observations, slice(-1, None))
            joined["episode_starts"][first] &= not batches.rows_equal(batches.take(part.observations, slice(1)), last)[
                0
            ]
    return unchecked(joined, source)


def check_layout(data: Transitions, like: batches.Batch) -> None:
    if like is not None and batches.layout(data.observations) != batches.layout(like):
        raise ValueError(
            f"{data._source.where(0)}: observations have shape {batches.layout(data.observations)}, "
            f"but those before had shape {batches.layout(like)}."
        )


def is_discrete(actions: np.ndarray) -> bool:
    return actions.ndim == 1 and actions.dtype.kind != "f"


def _observations(values: Any, name: str, where: checks.Where) -> batches.Batch:
    try:
        batch = batches.as_batch(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length.") from error
    for leaf in batches.leaves(batch):
        checks.finite(checks.numeric(leaf, name), name, where)
    return batch


def _probabilities(values: Any, policy: str, actions: np.ndarray, where: checks.Where) -> np.ndarray | None:
    if values is None:
        return None
    name = f"{policy}_probs"
    probs = checks.column(values, name, where)
    cure = f"If the column holds log-probabilities, take np.exp of it, or in a file name it {policy}_logp."
    checks.refuse(probs < 0, probs, name, cure, where)
    if actions.dtype.kind != "f":
        cause = "The probability of a discrete action is at most 1."
        checks.refuse(probs > 1 + 1e-6, probs, name, cause, where)
    if policy == "behavior":
        cause = "The behavior took this action, so its probability cannot be 0. Log it without rounding."
        checks.refuse(probs == 0, probs, name, cause, where)
    return probs


def _check_shapes(parts: dict[str, Any]) -> None:
    rows = len(parts["rewards"])
    for name, part in parts.items():
        for leaf in [] if part is None else batches.leaves(part):
            if leaf.ndim == 0:
                raise ValueError(f"{name} must hold one entry for each row, but is a single value.")
            if len(leaf) != rows:
                raise ValueError(
                    f"{name} has {len(leaf)} rows but rewards has {rows}, so row {min(len(leaf), rows)} "
                    "is incomplete. All columns must have the same length."
                )
    now, following = batches.layout(parts["observations"]), batches.layout(parts["next_observations"])
    if now != following:
        raise ValueError(f"observations have shape {now}, but next_observations have shape {following}.")
