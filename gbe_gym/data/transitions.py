"""Logged experience, as checked columns."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbe_gym.data import batches, checks
from gbe_gym.data.remarks import merged
from gbe_gym.data.source import Source

STRUCTURED_ACTIONS = (
    "Tuple and Dict actions are not supported. Flatten them into one array, for example with "
    "gymnasium.wrappers.TransformAction."
)
ROW_KEYS = "own:row"  # among `others`: which row of which file a step came from
LOG_SHIFT = "own:shift"  # what was added to its log-probabilities, to keep them from underflowing
DATES = "date:"  # among the other columns, each row's time in seconds


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Transitions:
    """Columns of equal length in time order, checked once, when built. It has `len()` and slices.

    Args:
        observations: An array with time first, or a tuple or dict of such arrays.
        actions: Integers for discrete actions, and floats for continuous ones.
        rewards: Shape (T,).
        next_observations: What each step led to, in the form of `observations`.
        terminated: Whether the episode really ended at this step, so that nothing is bootstrapped.
        truncated: Whether a time limit ended it. The trace is cut, but the next state's value still counts.
        behavior_probs: The behavior's probability or density of the action taken, or None.
        target_probs: The same for the target, or None.
        discounts: The discount at the next state, in place of `gamma`.
        episode_starts: By default the first row, and each row after an ending.
        target_actions: What the candidate would have done at each row, in place of a target policy.
        broken_off: The rows after which the record stops, though the episode went on. Their reward counts, and their
            `next_observations` is only a stand-in.
        missing_rewards: The rows whose reward is unknown, and stands as 0. `evaluate` and `rank` estimate those.
        weights: How many episodes this row's episode stands for, as in a survey.
        clusters: A whole number that is the same for episodes that belong together, such as one user's.
        others: Further columns of a log, which `evaluate` and `rank` keep for their own use.
        source: Where the rows came from, and what their spaces are like.

    Examples:
        >>> Transitions([0, 1], [1, 0], [0.0, 1.0], [1, 2], [False, True], [False, False], [0.5, 0.5], None)
        <Transitions: 2 steps, 1 episode starts>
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
    target_actions: np.ndarray | None = None
    broken_off: np.ndarray | None = None
    missing_rewards: np.ndarray | None = None
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    others: dict[str, np.ndarray] | None = None
    source = Source()  # no field: it is about these very rows, and does not outlive `dataclasses.replace`

    def __init__(
        self,
        observations: batches.Batch,
        actions: ArrayLike,
        rewards: ArrayLike,
        next_observations: batches.Batch,
        terminated: ArrayLike,
        truncated: ArrayLike,
        behavior_probs: ArrayLike | None,
        target_probs: ArrayLike | None,
        discounts: ArrayLike | None = None,
        episode_starts: ArrayLike | None = None,
        target_actions: ArrayLike | None = None,
        *,
        broken_off: ArrayLike | None = None,
        missing_rewards: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        others: Any = None,
        source: Source | None = None,
    ) -> None:
        source = source or Source()
        where = source.where
        if isinstance(actions[0] if isinstance(actions, list | tuple) and actions else actions, dict):
            raise ValueError(f"actions are dicts. {STRUCTURED_ACTIONS}")
        actions = checks.numeric(actions, "actions")
        checks.finite(actions, "actions", where)
        if actions.dtype.kind != "f":
            actions = actions.astype(np.int64, copy=False)
            actions = actions[:, 0] if actions.shape[1:] == (1,) else actions
        columns: dict[str, Any] = {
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
            "target_actions": _decisions(target_actions, actions, where),
            "broken_off": None if broken_off is None else checks.flags(broken_off, "broken_off", where),
            "missing_rewards": None
            if missing_rewards is None
            else checks.flags(missing_rewards, "missing_rewards", where),
            "weights": _weights(weights, where),
            "clusters": _clusters(clusters),
            "others": others,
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
        self.__dict__.update(columns, source=source)

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, index: slice) -> "Transitions":
        if not isinstance(index, slice) or index.step not in (None, 1):
            raise TypeError("Transitions are in time order, so they take only slices such as data[10:20].")
        source = self.source.from_row(index.indices(len(self))[0])
        return unchecked({name: batches.take(part, index) for name, part in columns(self).items()}, source)

    def __repr__(self) -> str:
        return f"<Transitions: {len(self):,} steps, {int(self.episode_starts.sum()):,} episode starts>"


FIELDS = tuple(column.name for column in fields(Transitions))
RARE_FLAGS = ("broken_off", "missing_rewards")  # which some rows leave out where none is true


def columns(data: Transitions) -> dict[str, Any]:
    """The columns that are present, by name."""
    return {name: part for name in FIELDS if (part := getattr(data, name)) is not None}


def unchecked(parts: dict[str, Any], source: Source) -> Transitions:
    """Assemble columns that are already known to be sound."""
    data = object.__new__(Transitions)
    data.__dict__.update(dict.fromkeys(FIELDS), **parts, source=source)
    return data


def with_columns(data: Transitions, **changed: batches.Batch) -> Transitions:
    """The same rows with some columns replaced, by ones that are known to be sound."""
    return unchecked(columns(data) | changed, data.source)


def select(data: Transitions, rows: np.ndarray) -> Transitions:
    """The rows at some positions."""
    return unchecked(batches.take(columns(data), rows), data.source.at_rows(rows))


def concatenate(parts: Sequence[Transitions]) -> Transitions:
    """Join consecutive pieces into memory of their own. A column that some lack is left out."""
    numbers = [part.source.rows[: len(part)] for part in parts if part.source.rows is not None]
    one_file = len(numbers) == len(parts) and len({part.source.name for part in parts}) == 1
    source = replace(
        parts[0].source,
        name=parts[0].source.name if one_file else None,
        rows=np.concatenate(numbers) if one_file else None,
        remarks=merged(remark for part in parts for remark in part.source.remarks),
    )
    for name in RARE_FLAGS:
        if any(getattr(part, name) is not None for part in parts):
            parts = [
                p if getattr(p, name) is not None else with_columns(p, **{name: np.zeros(len(p), bool)}) for p in parts
            ]
    shared = [name for name in FIELDS if all(getattr(part, name) is not None for part in parts)]
    joined = batches.concatenate([{name: getattr(part, name) for name in shared} for part in parts])
    first = 0
    for before, part in itertools.pairwise(filter(len, parts)):
        first += len(before)
        if part.source.assumed_start and not (before.terminated[-1] or before.truncated[-1]):
            last = batches.take(before.next_observations, slice(-1, None))
            joined["episode_starts"][first] &= not batches.rows_equal(batches.take(part.observations, slice(1)), last)[
                0
            ]
    return unchecked(joined, source)


def check_layout(data: Transitions, like: batches.Batch) -> None:
    if like is not None and batches.layout(data.observations) != batches.layout(like):
        raise ValueError(
            f"{data.source.where(0)}: observations have shape {batches.layout(data.observations)}, "
            f"but those before had shape {batches.layout(like)}."
        )


def are_broken_off(data: Transitions) -> np.ndarray:
    return np.zeros(len(data), bool) if data.broken_off is None else data.broken_off


def shown_rewards(data: Transitions) -> dict[str, Any]:
    """The columns to change, for a log to show its missing rewards as gaps."""
    if data.missing_rewards is None:
        return {}
    return {"rewards": np.where(data.missing_rewards, np.nan, data.rewards), "missing_rewards": None}


def weights_of(data: Transitions) -> np.ndarray:
    return np.ones(len(data)) if data.weights is None else data.weights


def is_plain_sample(data: Transitions) -> bool:
    """Whether the episodes count as independent, and as one each."""
    return data.clusters is None and (data.weights is None or bool((data.weights == 1).all()))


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


def _decisions(values: ArrayLike | None, actions: np.ndarray, where: checks.Where) -> np.ndarray | None:
    if values is None:
        return None
    decisions = checks.numeric(values, "target_actions")
    checks.finite(decisions, "target_actions", where)
    if decisions.size != actions.size:
        raise ValueError(f"target_actions have shape {decisions.shape}, but actions have {actions.shape}.")
    return decisions.reshape(actions.shape)


def _weights(values: ArrayLike | None, where: checks.Where) -> np.ndarray | None:
    if values is None:
        return None
    weights = checks.column(values, "weights", where)
    checks.refuse(weights < 0, weights, "weights", "A weight cannot be negative.", where)
    return weights


def _clusters(values: ArrayLike | None) -> np.ndarray | None:
    if values is None:
        return None
    clusters = np.asarray(values)
    if clusters.dtype.kind not in "biu" or clusters.ndim != 1:
        raise ValueError("clusters must hold a whole number for each row. Read labels with gbe_gym.logs.read.")
    return clusters.astype(np.int64, copy=False)


def _probabilities(
    values: ArrayLike | None, policy: str, actions: np.ndarray, where: checks.Where
) -> np.ndarray | None:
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
    now = batches.layout(parts["observations"])
    following = batches.layout(parts["next_observations"])
    if now != following:
        raise ValueError(f"observations have shape {now}, but next_observations have shape {following}.")
