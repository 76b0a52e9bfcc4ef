"""From a sheet of cells to the fields of transitions, still in the file's order."""

from typing import Any

import numpy as np

from gbe_gym import _batches as batches
from gbe_gym import _checks as checks
from gbe_gym.logs.cells import Cells
from gbe_gym.logs.names import STRUCTURED, Place, assemble
from gbe_gym.logs.sheet import Sheet
from gbe_gym.transitions import Source

Fields = dict[str, Any]  # those of Transitions, with "row" and "lacks_next", and perhaps "episode" and "step"

FLAGS = ("terminated", "truncated", "dones", "episode_starts")


def to_fields(sheet: Sheet, found: dict[str, list[Place]], cells: Cells, file: str) -> Fields:
    where = Source(file, sheet.rows).where
    numeric = [places for field, places in found.items() if field not in (*FLAGS, "episode")]
    cells.begin([sheet.columns[place.column] for places in numeric for place in places], where)
    fields: Fields = {"row": sheet.rows}
    for field, places in found.items():
        name = places[0].column
        if field in STRUCTURED:
            blanks = field == "next_observations"
            fields[field] = assemble(places, lambda n, b=blanks: cells.numbers(sheet.columns[n], n, b), file)  # type: ignore[misc]
        elif field in FLAGS:
            fields[field] = cells.flags(sheet.columns[name], name)
        elif field == "episode":
            fields[field] = cells.ids(sheet.columns[name], name)
        else:
            values = cells.numbers(sheet.columns[name], name)
            if field == "target_logp":  # -inf is a probability of 0
                values = np.maximum(values, -1e3)
            fields[field] = checks.column(values, f"{file}: {name}" if values.ndim > 1 else name, where)
    _settle_next_observations(fields, file)
    for field in STRUCTURED:
        fields[field] = batches.apply(_whole_if_possible, fields[field])
    _settle_endings(fields)
    for policy in ("behavior", "target"):
        _settle_probabilities(fields, found, policy, where)
    return fields


def _whole_if_possible(leaf: np.ndarray) -> np.ndarray:
    """A single number such as 3.0 is a discrete state or action, whatever type the file gives it."""
    if leaf.ndim == 1 and leaf.dtype.kind == "f" and (np.abs(leaf) < 2**53).all() and (leaf == np.rint(leaf)).all():
        return leaf.astype(np.int64)
    return leaf


def _settle_next_observations(fields: Fields, file: str) -> None:
    """Mark the rows that have none. Their own observation stands in until the following row is known."""
    now, after = fields["observations"], fields.get("next_observations")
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


def _settle_endings(fields: Fields) -> None:
    """`dones` is true at either kind of ending, so it completes whichever of the two is missing."""
    done = fields.pop("dones", None)
    if "terminated" not in fields:
        fields["terminated"] = done & ~fields["truncated"] if "truncated" in fields else done
    if "truncated" not in fields:
        fields["truncated"] = np.zeros(len(fields["row"]), bool) if done is None else done & ~fields["terminated"]


def _settle_probabilities(fields: Fields, found: dict[str, list[Place]], policy: str, where: checks.Where) -> None:
    logs, field = fields.pop(f"{policy}_logp", None), f"{policy}_probs"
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
