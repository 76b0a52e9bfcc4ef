"""Settling a log's conventions from its first rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.source import Source
from gbe_gym.data.types import Ends
from gbe_gym.logs.categories import Categories
from gbe_gym.logs.cells import Cells
from gbe_gym.logs.episodes.blank_tail import without_blank_tail
from gbe_gym.logs.episodes.conventions import Conventions
from gbe_gym.logs.episodes.donors import Donors
from gbe_gym.logs.episodes.endings import check_ends, settle_endings
from gbe_gym.logs.episodes.grouping import settle_order
from gbe_gym.logs.episodes.lags import files_may_be_episodes, settle_lags
from gbe_gym.logs.episodes.marking import marked
from gbe_gym.logs.episodes.sorting import Where, in_order
from gbe_gym.logs.episodes.steps import settle_steps, why_no_step
from gbe_gym.logs.fields import Fields, any_ending, joined, size
from gbe_gym.logs.habits import doubt_copied_outcome, settle_propensity
from gbe_gym.logs.labels import labelled
from gbe_gym.logs.log_file import LogFile, Part
from gbe_gym.logs.misreadings import doubt_the_reading
from gbe_gym.logs.names import STRUCTURED, Names, listing
from gbe_gym.logs.others import Spare, spare_columns

HEAD_ROWS, HEAD_NUMBERS = 50_000, 2**23
MOST_LABELS = 24  # unused columns that are tried as ids
_LIKE_A_COST = re.compile(r"(^|[^a-z])(costs?|loss)($|[^a-z])", re.IGNORECASE)
_LIKE_AN_ENDING = re.compile(r"done|termina|(^|[^a-z])(end|ended|final|finished)($|[^a-z])", re.IGNORECASE)
_LIKE_A_WEIGHT = re.compile(r"(sampl|survey|design|case|row|freq)\w*[ _.]?(weight|wt)|^[pf]weight", re.IGNORECASE)
SCALED = (
    "these are the arrays of an SB3 buffer, which holds continuous actions scaled to [-1, 1]. If the environment's "
    "range is another, use gbe_agents.sb3.from_replay_buffer."
)


class Survey(NamedTuple):
    """`taken` lists the columns of each field, `columns` is what to read the log with, and `source` has its labels.

    `spare` has the columns that the checks read.
    """

    conventions: Conventions
    columns: dict[str, str]
    taken: dict[str, list[str]]
    unused: list[str]
    source: Source
    spare: Spare
    donors: Donors


def survey(
    files: Sequence[LogFile],
    columns: Mapping[str, str],
    categories: Categories,
    ends: Ends | None,
    where: Where,
    is_stream: bool,
) -> Survey:
    """From the first of the files, and those after it that have the same fields."""
    parts = list(_first_parts(files, columns, categories))
    if not parts:
        raise ValueError(f"{files[0].name} holds no complete transition, so there is nothing to estimate from.")
    first = parts[0]
    head = joined([part.fields for part in parts])
    columns = dict(columns)
    names = Names(columns)
    labels = _labels(parts) if "episode" not in head and "episode" not in columns else {}
    head = joined(list(without_blank_tail([head], lambda fields, count: None)) or [head])
    labels = {name: ids[: size(head)] for name, ids in labels.items()}
    taken = {field: [place.column.strip() for place in places] for field, places in first.found.items()}
    found = Conventions(files[0].name, {field: own[0] for field, own in taken.items()}, ends, is_stream)
    unused = first.unused
    if "step" in head and "step" not in columns and (reason := why_no_step(head, head.get("episode"))):
        found.note("no step", f"{found.columns.pop('step')} is not taken for the step, since {reason}.")
        columns["step"], unused = "", [*unused, *taken.pop("step")]
        del head["step"]
    if files_may_be_episodes(head):
        _try_files_as_episodes(head, names, found, where)
    settle_order(head, labels, first.sheet.episodic, found)
    if found.id_column is not None:
        head["episode"], columns["episode"] = labels[found.id_column], found.id_column
        taken["episode"] = [found.id_column.strip()]
        unused = [name for name in unused if name != found.id_column]
    found.sort_by_step = False
    if "step" in head:
        settle_steps(head, head.get("episode"), found)
    if "bundle" in head:
        _settle_boxed_numbers(head, found)
    if "episode" in head:  # files may each number their own episodes
        head["episode"] = head["episode"] + head["file"].astype(np.uint64)
    ordered = joined(list(in_order([head], found, where)))
    if not found.by_file and ends != "step":
        settle_lags(ordered, names, found)
    check_ends(head, found)
    settle_endings(ordered, found)
    _doubt_the_names(head, unused, names, found)
    if alike := categories.lookalikes():
        text = f"{alike[0]!r} and {alike[1]!r} are read as different categories. If they are one, spell them alike."
        found.doubt("lookalikes", text)
    if len(taken.get("rewards", ())) > 1 and "," in names.given["rewards"]:
        found.note("rewards added", f"the reward is the sum of {listing(taken['rewards'])}.")
    if unused and files[0].format != "minari":
        found.note("unused", f"these columns are not used: {listing(unused)}.")
    source = labelled(first, categories, found.file)
    source = replace(source, given_columns=names.given, given_ends=ends, aligned=tuple(names.lags))
    used = {place.column for field, places in first.found.items() if field != "episode" for place in places}
    step = first.found["step"][0].column if "step" in first.found else None
    spare = spare_columns(first.sheet, [name for name in first.sheet.columns if name not in used], step)
    found.last_reward_only = names.last_reward_only
    settle_propensity(head, found)
    rows = list(marked(in_order([dict(head)], found, where), found))
    if rows:
        doubt_copied_outcome(joined(rows), names, found)
        doubt_the_reading(head, joined(rows), found)
    donors = Donors(joined(rows) if rows else head | dict.fromkeys(("broken_off", "terminated"), np.ones(1, bool)))
    return Survey(found, columns, taken, unused, source, spare, donors)


def _try_files_as_episodes(head: Fields, names: Names, found: Conventions, where: Where) -> None:
    found.by_file, found.sort_by_step = True, False
    settle_lags(joined(list(in_order([dict(head)], found, where))), names, found)
    found.by_file = found.dummy_rows


def _settle_boxed_numbers(head: Fields, found: Conventions) -> None:
    """SB3 and d3rlpy keep a discrete state or action in an array of one."""
    found.scalars = tuple(name for name in STRUCTURED if _is_boxed_number(head.get(name)))
    if not {"observations", "next_observations"} <= set(found.scalars):
        found.scalars = tuple(set(found.scalars) & {"actions", "target_actions"})
    if {"dones", "timeouts"} <= set(found.columns.values()) and "actions" not in found.scalars:
        found.note("scaled", SCALED)


def _doubt_the_names(head: Fields, unused: list[str], names: Names, found: Conventions) -> None:
    rewards = found.columns.get("rewards", "")
    rivals = [name for name in unused if _LIKE_AN_ENDING.search(name)]
    if _LIKE_A_COST.search(rewards) and "-" not in names.given.get("rewards", ""):
        found.doubt(
            "cost",
            f"{rewards} is read as a reward, so more of it counts as better. If it is a cost, pass "
            f"--column rewards=-{rewards}.",
        )
    if "weights" not in names.own and (weights := next(filter(_LIKE_A_WEIGHT.search, unused), None)):
        found.doubt(
            "unused weights",
            f"{weights} is not used, so every episode counts the same. If it says how many episodes each stands for, "
            f"pass --column weights={weights}, and otherwise --column weights=.",
        )
    flags = [found.columns[name] for name in ("terminated", "dones") if name in head]
    rivals = [name for name in rivals if names.field(name) is None]
    if flags and rivals and not any_ending(head).any() and not {"terminated", "dones"} & names.own.keys():
        found.doubt(
            "other flag",
            f"{flags[0]} is never true in the first rows, and {rivals[0]} is not used. If that marks the endings, pass "
            f"--column terminated={rivals[0]}. If nothing ends, pass --column terminated={flags[0]}.",
        )


def _first_parts(files: Sequence[LogFile], columns: Mapping[str, str], categories: Categories) -> Iterator[Part]:
    layout, room = None, HEAD_ROWS
    for file in files:
        for part in file.parts(columns, categories):
            if layout is None:
                layout = batches.layout(part.fields)
                room = min(room, HEAD_NUMBERS // batches.flatten(batches.take(part.fields, slice(1))).size + 1)
            if batches.layout(part.fields) != layout:
                return
            yield part._replace(fields=batches.take(part.fields, slice(room)))
            if (room := room - size(part.fields)) <= 0:
                return


def _labels(parts: list[Part]) -> dict[str, np.ndarray]:
    """The columns of no known field whose values repeat, as those of an id do."""
    used = {place.column for places in parts[0].found.values() for place in places}
    labels: dict[str, np.ndarray] = {}
    for name in [name for name in parts[0].sheet.columns if name not in used][: 4 * MOST_LABELS]:
        cells: list[Any] = [part.sheet.columns.get(name) for part in parts]
        if len(labels) < MOST_LABELS and all(one is not None for one in cells):
            with suppress(ValueError, TypeError):
                ids = np.concatenate(
                    [Cells().ids(c[: size(p.fields)], name) for c, p in zip(cells, parts, strict=True)]
                )
                labels |= {name: ids} if 1 < len(np.unique(ids)) < 0.7 * len(ids) and "," not in name else {}
    return labels


def _is_boxed_number(values: batches.Batch) -> bool:
    return (
        isinstance(values, np.ndarray) and values.shape[1:] == (1,) and bool(((values % 1 == 0) & (values >= 0)).all())
    )
