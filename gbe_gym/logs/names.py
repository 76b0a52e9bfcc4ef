"""Which of a file's columns hold which field.

After a field's name, `{key}` picks an entry of a dict, `(0)` an entry of a tuple, and `_0`, `.0` or `[0]` a
coordinate of an array. In the user's own names, `[t+1]` takes a field from the row below, `[t-1]` from the row above,
and a leading minus turns a cost into a reward.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_gym.data import batches

MOST_COLUMNS = 100_000
ALIASES = {
    "observations": "observation obs state states",
    "next_observations": "next_observation next_obs new_obs next_state next_states",
    "actions": "action",
    "rewards": "reward",
    "terminated": "terminateds terminals terminal terminations",
    "truncated": "truncateds timeouts timeout truncations",
    "dones": "done",
    "behavior_probs": "behavior_prob action_prob infos/behavior_prob infos/action_prob",
    "behavior_logp": "action_logp infos/action_log_probs infos/action_logp",
    "target_probs": "target_prob infos/target_prob",
    "target_logp": "",
    "target_actions": "",
    "discounts": "discount",
    "episode_starts": "episode_start",
    "episode": "eps_id episode_id",
    "step": "t step_id",
    "is_last": "",
    "censored": "",
    "broken_off": "",
    "cluster": "episode_cluster",
    "weights": "episode_weight",
}
# A column under one of these names is as likely a patient's weight, or a segment, so it counts only when asked for.
WRITTEN_AS = {"clusters": "episode_cluster", "weights": "episode_weight"}
AMBIGUOUS = ("cluster", "weights")
# These count only where no column has one of the names above, and then in this order.
FALLBACKS = {
    "observations": "observation.state context",
    "next_observations": "obs_next observation_next state_next observations_next",
    "actions": "act acts",
    "rewards": "rew rews",
    "terminated": "is_terminal termination is_terminated",
    "truncated": "truncation is_truncated time_limit TimeLimit.truncated infos/TimeLimit.truncated",
    "dones": "episode_terminals episode_terminal is_done",
    "behavior_probs": "pscore propensity propensity_score action_probability behavior_probability",
    "behavior_logp": "sample_log_prob action_log_prob",
    "episode_starts": "is_first",
    "episode": "episode_ids episode_index episode_idx episode_number trajectory_id traj_id trajectory "
    "collector/traj_ids",
    "step": "steps timestep step_index frame_index",
}
# TorchRL and LeRobot keep a step's outcome under `next`. Beside these, the plain names are about the step before.
OUTCOMES = {
    "next_observations": "next/observation next/state",
    "rewards": "next/reward",
    "terminated": "next/terminated",
    "truncated": "next/truncated",
    "dones": "next/done",
}
MOVABLE = ("actions", "rewards")
_SHIFT = re.compile(r"(.*)\[t([+-]1)?\]")
STRUCTURED = ("observations", "next_observations", "actions", "target_actions")
REQUIRED = ("observations", "actions", "rewards")
_INDEX_NAMES = re.compile(r"|#|index|unnamed:?_0|__index_level_0__|row|id")
_PARTS = re.compile(r"(.*?)((?:\{[^}]*\}|\(\d+\))*)((?:[_.]\d+|\[\d+\])*)", re.DOTALL)


def _plain(name: str) -> str:
    name = re.sub(r"^(infos|next|collector)[{.]([^{}]*)\}?", r"\1/\2", name.strip().lstrip("#").strip())
    return re.sub(r"[\s\-]+(?![^{]*\})", "_", name)


def _key(name: str) -> str:
    """Letter case, spacing and British spelling make no difference."""
    return _plain(name).lower().replace("behaviour", "behavior").replace("_", "")


@dataclass(frozen=True)
class Place:
    """A column, and where it goes in its field: through dicts and tuples, and then within an array."""

    column: str
    path: tuple[str | int, ...]
    index: tuple[int, ...]

    def under(self, field: str) -> str:
        """The usual name of the same place in another field."""
        path = "".join(f"({step})" if isinstance(step, int) else f"{{{step}}}" for step in self.path)
        return field + path + "".join(f"_{number}" for number in self.index)


class Names:
    """The usual names of the fields, and the user's own, which replace them.

    Attributes:
        given: The user's own names, without any `[t+1]`.
        lags: For the fields whose row the user has given, how many rows below its step each stands.
        beside: The columns of clusters and weights, which may have another role as well.
        negated: Whether the user's column of rewards holds costs.
    """

    def __init__(self, columns: Mapping[str, str] | None = None) -> None:
        self.own, self.lags = dict(columns or {}), dict[str, int]()
        for field, name in self.own.items():
            if shift := _SHIFT.fullmatch(name.strip()):
                if field not in MOVABLE:
                    raise ValueError(f"{field}={name}: only actions and rewards can be taken from another row.")
                self.own[field], self.lags[field] = shift[1], int(shift[2] or 0)
        self.given = dict(self.own)
        self.negated = self.own.get("rewards", "").startswith("-")
        if self.negated:
            self.own["rewards"] = self.own["rewards"][1:]
        self.own = {field: name for field, name in self.own.items() if name or field not in self.lags}
        self._seen: dict[str, tuple[str, Place] | None] = {}
        if unknown := [name for name in self.own if name not in ALIASES]:
            raise ValueError(f"There is no field {unknown[0]!r}. The fields are {', '.join(ALIASES)}.")
        usual = {_key(name): f for f, more in ALIASES.items() if f not in self.own for name in [f, *more.split()]}
        usual = {key: field for key, field in usual.items() if key not in AMBIGUOUS}
        self.outcomes = {_key(n): f for f, more in OUTCOMES.items() if f not in self.own for n in more.split()}
        usual |= self.outcomes
        self.beside = {field: _key(self.own[field]) for field in AMBIGUOUS if self.own.get(field)}
        roles = {field: name for field, name in self.own.items() if field not in self.beside}
        self.fields = {key: field for field, key in self.beside.items()} | usual
        self.fields |= {_key(name): field for field, name in roles.items() if name and "," not in name}
        self.fallbacks = {_key(n): f for f, more in FALLBACKS.items() if f not in self.own for n in more.split()}
        self.fields = self.fallbacks | self.fields
        self.fallbacks = {key: f for key, f in self.fallbacks.items() if self.fields[key] == f and f not in self.own}
        self.listed = {
            _key(name): (field, (position,))
            for field, names in self.own.items()
            if "," in names
            for position, name in enumerate(names.split(","))
        }

    def field(self, column: str) -> str | None:
        hit = self.find(column)
        return hit[0] if hit else None

    def find(self, column: str) -> tuple[str, Place] | None:
        if column not in self._seen:
            self._seen[column] = self._find(column)
        return self._seen[column]

    def _find(self, column: str) -> tuple[str, Place] | None:
        if _key(column) in self.listed:
            field, index = self.listed[_key(column)]
            return field, Place(column, (), index)
        if _key(column) in self.fields:
            return self.fields[_key(column)], Place(column, (), ())
        base, path, numbers = _PARTS.fullmatch(_plain(column)).groups()  # type: ignore[union-attr]
        if _key(base) not in self.fields:  # a number without a separator, as in obs0
            base, numbers = base.rstrip("0123456789"), base[len(base.rstrip("0123456789")) :] + numbers
        field = self.fields.get(_key(base), "")
        if field not in STRUCTURED:
            return None
        steps = tuple(int(number) if number else key for key, number in re.findall(r"\{([^}]*)\}|\((\d+)\)", path))
        return field, Place(column, steps, tuple(map(int, re.findall(r"\d+", numbers))))

    def _rank(self, column: str) -> int:
        """-1 for the name of an outcome, 0 for a usual name, and more for a later fallback."""
        base = _PARTS.fullmatch(_plain(column))[1]  # type: ignore[index]
        keys = (_key(column), _key(base), _key(base.rstrip("0123456789")))
        key = next((key for key in keys if key in self.fields), "")
        if key in self.outcomes and self.fields[key] == self.outcomes[key]:
            return -1
        return list(self.fallbacks).index(key) + 1 if key in self.fallbacks and keys[0] not in self.listed else 0

    def match(self, header: Iterable[str], file: str) -> tuple[dict[str, list[Place]], list[str]]:
        """The columns of each field, and the columns that are of no use."""
        header = list(header)
        check_width(len(header), file)
        found: dict[str, list[Place]] = {}
        taken: dict[Any, str] = {}
        unused, ranks = [], {column: self._rank(column) for column in header}
        if (
            any(_key(column).startswith(("nextobs", "next/obs")) for column in header)
            and "observations" not in self.own
        ):
            states = [name for name in header if self.field(name) == "observations" and _key(name).startswith("state")]
            ranks |= dict.fromkeys(states, 1)  # a simulator's own state, as robomimic keeps it beside obs and next_obs
        best: dict[str | None, int] = {}
        for column, rank in ranks.items():
            best[self.field(column)] = min(rank, best.get(self.field(column), rank))
        for column in header:
            if (hit := self.find(column)) is None or ranks[column] > best[hit[0]]:
                unused += [] if _INDEX_NAMES.fullmatch(_plain(column).lower()) else [column]
                continue
            field, place = hit
            first = found.setdefault(field, [place])[0]
            clash = taken.get((field, place.path, place.index))
            if clash is None and (
                bool(first.path) != bool(place.path) or (not first.path and len(first.index) != len(place.index))
            ):
                clash = first.column
            if clash is not None:
                raise ValueError(
                    f"{file}: columns {clash!r} and {column!r} could both be {field}. "
                    f"Remove one, or choose with --column {field}=NAME."
                )
            taken[field, place.path, place.index] = column
            found[field] += [] if place is first else [place]
        for field, key in self.beside.items():
            if columns := [column for column in header if _key(column) == key]:
                found[field] = [Place(columns[0], (), ())]
        wanted = [*REQUIRED, *(field for field, name in self.own.items() if name)]
        for field in wanted:
            if field not in found:
                named = f" named {self.own[field]!r}" if self.own.get(field) else ""
                raise ValueError(
                    f"{file} has no column{named} for {field}. Its columns are {listing(header)}. "
                    f"Name the right one with --column {field}=NAME, or columns={{{field!r}: NAME}}."
                )
        return found, unused


def check_width(count: int, file: str) -> None:
    if count > MOST_COLUMNS:
        raise ValueError(
            f"{file}: a row holds {count:,} values, and the limit is {MOST_COLUMNS:,}. "
            "Log features of the observations instead."
        )


def listing(names: list[str]) -> str:
    return ", ".join(name.strip()[:40] for name in names[:12]) + ", ..." * (len(names) > 12)


def assemble(places: list[Place], read: Callable[[str], np.ndarray], file: str, depth: int = 0) -> batches.Batch:
    """Put columns together as a batch."""
    if all(len(place.path) > depth for place in places):
        groups: dict[Any, list[Place]] = {}
        for place in places:
            groups.setdefault(place.path[depth], []).append(place)
        parts = {key: assemble(group, read, file, depth + 1) for key, group in groups.items()}
        return tuple(parts[key] for key in sorted(parts)) if all(isinstance(key, int) for key in parts) else parts
    if len(places) == 1 and not places[0].index:
        return read(places[0].column)
    places = sorted(places, key=lambda place: place.index)
    sizes = [len(place.index) for place in places]
    shape = np.ptp([place.index for place in places], axis=0) + 1 if len(set(sizes)) == 1 else np.zeros(1, int)
    if shape.prod() != len(places):
        raise ValueError(f"{file}: a number is missing among the columns {listing([p.column for p in places])}.")
    stacked = np.stack([read(place.column) for place in places], axis=1)
    return stacked.reshape(len(stacked), *shape, *stacked.shape[2:])


def spread(name: str, batch: batches.Batch, numbered: bool) -> Iterator[tuple[str, np.ndarray]]:
    """The inverse of `assemble`. Without `numbered`, arrays stay whole."""
    if isinstance(batch, dict):
        for key, part in batch.items():
            yield from spread(f"{name}{{{key}}}", part, numbered)
    elif isinstance(batch, tuple):
        for position, part in enumerate(batch):
            yield from spread(f"{name}({position})", part, numbered)
    elif numbered:
        for index in np.ndindex(batch.shape[1:]):
            yield "_".join([name, *map(str, index)]), batch[(slice(None), *index)]
    else:
        yield name, batch


def natural_order(name: str) -> tuple[list[int], str]:
    """A key by which `part_2` comes before `part_10`."""
    return [int(number) for number in re.findall(r"\d+", name)], name
