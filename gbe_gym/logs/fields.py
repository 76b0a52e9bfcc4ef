"""From a sheet of cells to the fields of transitions, still in the file's order."""

from typing import Any

import numpy as np
import polars as pl

from gbe_gym.data import batches, checks
from gbe_gym.data.showing import with_gap_flags
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import LOG_SHIFT
from gbe_gym.logs.categories import Categories
from gbe_gym.logs.cells import BLANKS, Cells
from gbe_gym.logs.names import LISTS, STRUCTURED, Names, Place, assemble
from gbe_gym.logs.sheet import Sheet

Fields = dict[str, Any]
"""Those of `Transitions` that the file has, with its flags as it has them; "row", "file" and "lacks_next"; and
perhaps "episode", "step", "bundle", and other columns as "role:name"."""

LEAST_LOGP = -200.0  # the square of such a probability is still a float
ENDINGS = ("terminated", "truncated", "dones", "is_last")
FLAGS = (*ENDINGS, "episode_starts", "censored", "broken_off")


def to_fields(
    sheet: Sheet, found: dict[str, list[Place]], cells: Cells, categories: Categories, names: Names, file: str
) -> tuple[Fields, dict[str, np.ndarray]]:
    """Also returns none of the rows of each column of observations or actions, which shows its shape and its type."""
    where, cells.commas_possible = Source(file, sheet.rows).where, sheet.delimiter not in (None, ",")
    if "is_last" in found:
        cells.where, name = where, found["is_last"][0].column
        sheet = _with_last_rows_filled(sheet, found, cells.flags(sheet.columns[name], name))
    numeric = [places for field, places in found.items() if field not in (*FLAGS, "episode", "cluster", *LISTS)]
    cells.begin([sheet.columns[place.column] for places in numeric for place in places], where)
    fields: Fields = {"row": sheet.rows}
    shapes: dict[str, np.ndarray] = {}
    fields["observations"] = np.zeros(len(sheet.rows), np.int64)  # for a log that has none
    fields["actions"] = np.zeros(len(sheet.rows), np.int64)  # for one with both policies' probabilities alone
    fields["rewards"] = np.zeros(len(sheet.rows))
    fields["missing_rewards"] = np.ones(len(sheet.rows), bool)
    for field, places in found.items():
        name = places[0].column
        if field in STRUCTURED:
            read = {one.column: categories.numbers(field, one, sheet.columns[one.column], cells) for one in places}
            shapes |= {name: values[:0] for name, values in read.items()}
            fields[field] = assemble(places, read.__getitem__, file)
        elif field in LISTS:
            continue
        elif field == "rewards":
            fields |= _rewards(
                [(place.column, sheet.columns[place.column]) for place in places], names.signs(places), cells, file
            )
        elif field in FLAGS:
            fields[field] = cells.flags(sheet.columns[name], name)
        elif field == "cluster":
            fields["clusters"] = cells.labels(sheet.columns[name], name)
        elif field == "episode":
            fields[field] = cells.ids(sheet.columns[name], name)
        else:
            values = (cells.steps if field == "step" else cells.numbers)(sheet.columns[name], name)
            if field == "target_logp":  # -inf is a probability of 0
                values = np.maximum(values, -1e300)
            fields[field] = checks.column(values, f"{file}: {name}" if values.ndim > 1 else name, where)
    _settle_next_observations(fields, file)
    for field in ("observations", "next_observations"):
        fields[field] = with_gap_flags(fields[field], categories.gaps)
    for field in fields.keys() & set(STRUCTURED):
        fields[field] = batches.apply(_whole_if_possible, fields[field])
    if sheet.bundles is not None:
        fields["bundle"] = sheet.bundles
    _shift_log_probabilities(fields)
    for policy in ("behavior", "target"):
        _settle_probabilities(fields, found, policy, where)
    return fields, shapes


def _rewards(columns: list[tuple[str, Any]], signs: list[float], cells: Cells, file: str) -> Fields:
    """The sum of some columns, which is missing where any of them is."""
    total = np.zeros(1)
    missing = np.zeros(1, bool)
    for (name, column), sign in zip(columns, signs, strict=True):
        values = cells.numbers(column, name, blanks=True)
        known = np.where(np.isnan(values), 0, values) if values.dtype.kind == "f" else values
        total = total + sign * checks.column(known, f"{file}: {name}" if values.ndim > 1 else name, cells.where)
        missing = missing | np.isnan(values).reshape(-1)
    return {"rewards": total * ~missing, "missing_rewards": missing}


def _with_last_rows_filled(sheet: Sheet, found: dict[str, list[Place]], last: np.ndarray) -> Sheet:
    """RLDS's last row holds an observation alone. Its blank cells take another row's, so as to pass the checks."""
    columns = dict(sheet.columns)
    for field in found.keys() - {"observations", "episode", "cluster", "step", *FLAGS, *LISTS}:
        for name in (place.column for place in found[field]):
            cells = columns[name].to_list() if isinstance(columns[name], pl.Series) else columns[name]
            blank = [row for row in np.flatnonzero(last).tolist() if _is_blank(cells[row], field)]
            if blank and not last.all():
                other = cells[int(np.argmin(last))]
                cells = cells.copy()
                for row in blank:
                    cells[row] = type(other)(0) if field == "rewards" and np.ndim(other) == 0 else other
                columns[name] = cells
    return sheet._replace(columns=columns)


def _is_blank(cell: Any, field: str) -> bool:
    if cell is None or isinstance(cell, str):
        return cell is None or cell.lower() in BLANKS or (field == "behavior_probs" and not cell.strip("0.,"))
    values = np.array(cell, dtype=object).ravel().tolist()
    return not values or any(
        value is None or value != value or (field == "behavior_probs" and not value) for value in values
    )


def _whole_if_possible(leaf: np.ndarray) -> np.ndarray:
    """A single number such as 3.0 is a discrete state or action, whatever type the file gives it."""
    if leaf.ndim == 1 and leaf.dtype.kind == "f" and (np.abs(leaf) < 2**53).all() and (leaf == np.rint(leaf)).all():
        return leaf.astype(np.int64)
    return leaf


def _settle_next_observations(fields: Fields, file: str) -> None:
    """Mark the rows that have none. Their own observation stands in until the following row is known."""
    now = fields["observations"]
    after = fields.get("next_observations")
    lacks = np.ones(len(fields["row"]), dtype=bool)
    for leaf in [] if after is None else batches.leaves(after):
        if leaf.dtype.kind == "f" and np.isnan(leaf).any():
            lacks &= np.isnan(batches.as_matrix(leaf)).all(axis=1)
        else:
            lacks[:] = False
    if lacks.all():
        after = now
    elif batches.layout(now) != batches.layout(after):
        raise ValueError(
            f"{file}: observations have shape {batches.layout(now)}, but next_observations have shape "
            f"{batches.layout(after)}. Check that neither lacks a column."
        )
    fields["next_observations"], fields["lacks_next"] = batches.choose(lacks, now, after), lacks


def _shift_log_probabilities(fields: Fields) -> None:
    """Raise both policies' by the same amount where the behavior's would underflow, which keeps their ratio."""
    if "behavior_logp" not in fields or fields.keys() & {"behavior_probs", "target_probs"}:
        return
    shift = fields[LOG_SHIFT] = np.maximum(LEAST_LOGP - fields["behavior_logp"], 0)
    fields["behavior_logp"] = fields["behavior_logp"] + shift
    if "target_logp" in fields:
        fields["target_logp"] = np.where(shift > 0, np.minimum(fields["target_logp"] + shift, 0), fields["target_logp"])


def _settle_probabilities(fields: Fields, found: dict[str, list[Place]], policy: str, where: checks.Where) -> None:
    logs = fields.pop(f"{policy}_logp", None)
    field = f"{policy}_probs"
    if logs is None:
        return
    name = found[f"{policy}_logp"][0].column
    cause = f"That is too high for a log-probability. If the column holds probabilities, name it {field}."
    checks.refuse(logs > (700 if fields["actions"].dtype.kind == "f" else 1e-6), logs, name, cause, where)
    probs: np.ndarray = np.exp(logs)
    if field in fields:
        other = found[field][0].column
        cause = (
            f"That disagrees with {name}. Remove the wrong column, or ignore it with "
            f"--column {field}= or --column {policy}_logp=."
        )
        checks.refuse(~np.isclose(fields[field], probs, rtol=1e-3, atol=1e-6), fields[field], other, cause, where)
    fields[field] = probs


def size(fields: Fields) -> int:
    return len(fields["row"])


def any_ending(fields: Fields) -> np.ndarray:
    """The rows on which any end flag is true."""
    return np.any([np.zeros(size(fields), bool), *(fields[name] for name in ENDINGS if name in fields)], axis=0)


def joined(parts: list[Fields]) -> Fields:
    return parts[0] if len(parts) == 1 else batches.concatenate(parts)
