"""Which of a file's columns hold which field.

After a field's name, `{key}` picks an entry of a dict, `(0)` an entry of a tuple, and `_0`, `.0` or `[0]` a
coordinate of an array. In the user's own names, `[t+1]` takes a field from the row below, `[t-1]` from the row above,
and `[last]` counts a reward on an episode's last row alone. Rewards may be a sum, such as `revenue-cost`.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.spelling import COMMA, name_key, plain_name
from gbe_gym.data.types import Columns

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
    "behavior_logp": "sample_log_prob action_log_prob logprobs logprob",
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
# Fields that only list columns: those that hold labels, however much they look like numbers; those that no action
# moves; those that a question asks about; those that candidates see; and those that are candidates.
LISTS = ("labels", "exogenous", "outcomes", "by", "shown", "decisions")
BESIDE = (*AMBIGUOUS, *LISTS)
_SHIFT = re.compile(r"(.*)\[(t|t[+-]1|last)\]")
_TERM = re.compile(r"([-+,]?)\s*([^-+,]+)")
STRUCTURED = ("observations", "next_observations", "actions", "target_actions")
_INDEX_NAMES = re.compile(r"|#|index|unnamed:?_0|__index_level_0__|row|id")
_PARTS = re.compile(r"(.*?)((?:\{[^}]*\}|\(\d+\))*)((?:[_.]\d+|\[\d+\])*)", re.DOTALL)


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
        named: For the key of each of the user's own columns, its fields and its place in each.
        last_reward_only: Whether an episode's rewards are copies of one outcome.
    """

    def __init__(self, columns: Columns | None = None) -> None:
        self.own = as_texts(columns)
        self.lags = dict[str, int]()
        self.last_reward_only = False
        for field, name in self.own.items():
            if shift := _SHIFT.fullmatch(name.strip()):
                if field not in MOVABLE or (shift[2] == "last" and field != "rewards"):
                    raise ValueError(f"{field}={name}: only actions and rewards can be taken from another row.")
                self.own[field] = shift[1]
                self.last_reward_only = self.last_reward_only or shift[2] == "last"
                self.lags[field] = int(shift[2][1:] or 0) if shift[2] != "last" else 0
        self.given = dict(self.own)
        self.own = {field: name for field, name in self.own.items() if name or field not in self.lags}
        self._seen: dict[str, list[tuple[str, Place]]] = {}
        if unknown := [name for name in self.own if name not in ALIASES and name not in LISTS]:
            raise ValueError(f"There is no field {unknown[0]!r}. The fields are {', '.join([*ALIASES, *LISTS])}.")
        usual = {name_key(name): f for f, more in ALIASES.items() if f not in self.own for name in [f, *more.split()]}
        self.outcomes = {name_key(n): f for f, more in OUTCOMES.items() if f not in self.own for n in more.split()}
        usual = {key: field for key, field in usual.items() if key not in AMBIGUOUS} | self.outcomes
        self.fallbacks = {name_key(n): f for f, more in FALLBACKS.items() if f not in self.own for n in more.split()}
        self.fallbacks = {key: field for key, field in self.fallbacks.items() if key not in usual}
        self.fields = self.fallbacks | usual
        self.named: dict[str, list[tuple[str, tuple[int, ...]]]] = {}
        for field, names in self.own.items():
            for key, index in _entries(field, names):
                self.named.setdefault(key, []).append((field, index))

    def listed(self, field: str) -> list[str]:
        """The names that the user gave for one of `LISTS`."""
        return [name.strip().replace(COMMA, ",") for name in self.own.get(field, "").split(",") if name.strip()]

    def is_listed(self, field: str, column: str) -> bool:
        return any(own == field for own, _ in self.named.get(name_key(column), []))

    def field(self, column: str) -> str | None:
        hit = self.find(column)
        return hit[0] if hit else None

    def find(self, column: str) -> tuple[str, Place] | None:
        return next(iter(self.roles(column)), None)

    def roles(self, column: str) -> list[tuple[str, Place]]:
        """Each field that the user named a column for. It keeps its usual one too, if those are only `BESIDE` it."""
        if column not in self._seen:
            own = [(field, Place(column, (), index)) for field, index in self.named.get(name_key(column), [])]
            usual = self._usual_role(column) if all(field in BESIDE for field, _ in own) else None
            self._seen[column] = sorted([*own, *filter(None, [usual])], key=lambda role: role[0] in BESIDE)
        return self._seen[column]

    def _usual_role(self, column: str) -> tuple[str, Place] | None:
        """Or that of a coordinate of a field which the user named as a whole."""
        if name_key(column) in self.fields:
            return self.fields[name_key(column)], Place(column, (), ())
        wholes = {
            key: field for key, own in self.named.items() for field, index in own if field in STRUCTURED and not index
        }
        fields = self.fields | wholes
        base, path, numbers = _PARTS.fullmatch(plain_name(column)).groups()  # type: ignore[union-attr]
        if name_key(base) not in fields:  # a number without a separator, as in obs0
            word = base.rstrip("0123456789")
            numbers = base.removeprefix(word) + numbers
            base = word
        field = fields.get(name_key(base), "")
        if field not in STRUCTURED:
            return None
        steps = tuple(int(number) if number else key for key, number in re.findall(r"\{([^}]*)\}|\((\d+)\)", path))
        return field, Place(column, steps, tuple(map(int, re.findall(r"\d+", numbers))))

    def _rank(self, column: str, field: str) -> int:
        """-2 for the user's very name, -1 for that of an outcome, 0 for a usual name, and more for a later fallback."""
        if self.is_listed(field, column):
            return -2
        base = _PARTS.fullmatch(plain_name(column))[1]  # type: ignore[index]
        keys = (name_key(column), name_key(base), name_key(base.rstrip("0123456789")))
        key = next((key for key in keys if self.fields.get(key) == field), "")
        if key in self.outcomes:
            return -1
        return list(self.fallbacks).index(key) + 1 if key in self.fallbacks else 0

    def match(self, header: Iterable[str], file: str) -> tuple[dict[str, list[Place]], list[str]]:
        """The columns of each field, and the columns that are of no use."""
        header = list(header)
        check_width(len(header), file)
        ranks = {role: self._rank(column, role[0]) for column in header for role in self.roles(column)}
        has_next = any(name_key(name).startswith(("nextobs", "next/obs")) for name in header)
        if has_next and "observations" not in self.own:
            # A simulator's own state, as robomimic keeps it beside obs and next_obs.
            ranks |= {(f, p): 1 for f, p in ranks if f == "observations" and name_key(p.column).startswith("state")}
        best: dict[str, int] = {}
        for (field, _), rank in ranks.items():
            best[field] = min(rank, best.get(field, rank))
        roles = [(field, place) for (field, place), rank in ranks.items() if rank == best[field]]
        if any(field == "rewards" and not place.index for field, place in roles):  # the name itself has a hyphen
            roles = [(field, place) for field, place in roles if field != "rewards" or not place.index]
        used = {place.column for _, place in roles}
        unused = [name for name in header if name not in used and not _INDEX_NAMES.fullmatch(plain_name(name).lower())]
        found = _without_clashes(roles, file)
        self._require(found, header, unused, file)
        return found, unused

    def signs(self, places: list[Place]) -> list[float]:
        """Of each column of the rewards."""
        text = self.own.get("rewards", "").strip()
        signs = [-1.0 if sign == "-" else 1.0 for sign, _ in _TERM.findall(text)]
        sign_of_whole = -1.0 if text.startswith("-") else 1.0
        return [signs[place.index[0]] if place.index else sign_of_whole for place in places]

    def _require(self, found: dict[str, list[Place]], header: list[str], unused: list[str], file: str) -> None:
        """A log with no other columns needs no observations.

        Any others might have swayed the actions, so must be named.
        """
        wanted = ["observations"] if unused and "observations" not in self.own else []
        has_ratios = "behavior_logp" in found and bool(found.keys() & {"target_logp", "decisions"})
        if not has_ratios:
            wanted.append("actions")
        if self.own.get("rewards") != "":
            wanted.append("rewards")
        for field in [*wanted, *(field for field, name in self.own.items() if name)]:
            names = _parts(field, self.own.get(field, ""))
            present = {place.index for place in found.get(field, [])}
            lacking = [name for number, name in enumerate(names) if (number,) not in present]
            is_whole = () in present or (bool(present) and len(names) < 2)
            if field in found and (is_whole or not lacking):
                continue
            name = lacking[0] if present or "," in self.own.get(field, "") else self.own.get(field, "").lstrip("-")
            none = {
                "observations": ", or say that there are none with an empty name",
                "rewards": ". If a reward_function gives them, say that there are none with an empty name",
            }.get(field, "")
            raise ValueError(
                f"{file} has no column{f' named {name.strip()!r}' if name else ''} for {field}. Its columns are "
                f"{listing(header)}. Name the right one with --column {field}=NAME, or "
                f"columns={{{field!r}: NAME}}{none}."
            )


def as_texts(columns: Columns | None) -> dict[str, str]:
    """With each list of names joined by commas."""
    texts = {}
    for field, names in (columns or {}).items():
        if not isinstance(names, Iterable) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"columns[{field!r}] must be a name or a list of names; got {names!r}.")
        texts[field] = names if isinstance(names, str) else ",".join(name.replace(",", COMMA) for name in names)
    return texts


def _parts(field: str, names: str) -> list[str]:
    if field == "rewards":
        return [name for _, name in _TERM.findall(names.strip())]
    return names.split(",") if names else []


def _entries(field: str, names: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The key of each column that the user named for a field, and its place among them if there are several."""
    parts = _parts(field, names)
    if len(parts) > 1 or field in LISTS:
        yield from ((name_key(name), (number,)) for number, name in enumerate(parts))
    if parts and "," not in names and field not in LISTS:
        yield name_key(names.strip().removeprefix("-")), ()


def _without_clashes(roles: list[tuple[str, Place]], file: str) -> dict[str, list[Place]]:
    found: dict[str, list[Place]] = {}
    taken: dict[Any, str] = {}
    for field, place in roles:
        first = found.get(field, [place])[0]
        clash = taken.get((field, place.path, place.index))
        if bool(first.path) != bool(place.path) or (not first.path and len(first.index) != len(place.index)):
            clash = clash or first.column
        if clash is not None:
            raise ValueError(
                f"{file}: columns {clash!r} and {place.column!r} could both be {field}. "
                f"Remove one, or choose with --column {field}=NAME."
            )
        if field not in (*STRUCTURED, *LISTS, "rewards") and place.index:
            raise ValueError(f"{field} takes one column, and several are named.")
        taken[field, place.path, place.index] = place.column
        found.setdefault(field, []).append(place)
    return found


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
