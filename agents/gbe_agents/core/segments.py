"""The columns that a question has asked about: other outcomes, and the one that cuts the episodes into segments."""

import itertools
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gbe_gym.data.transitions import Transitions

BANDS, MOST_NUMBERS, MOST_WORDS = 4, 12, 30  # more different numbers are cut into bands; rarer words are pooled
MISSING, OTHER = "(missing)", "(other)"
FEWEST_EPISODES = 30  # of a segment, for its interval to be believed


class Segments(NamedTuple):
    """`codes` has a place among the `labels` for each episode."""

    labels: list[Hashable]
    codes: np.ndarray


def kept(data: Transitions, role: str, name: str) -> np.ndarray:
    """`role` is "outcomes" or "by"."""
    if (column := (data.others or {}).get(f"{role}:{name.strip()}")) is None:
        raise ValueError(f"The data have no column {name!r} for {role}.")
    return column


def segments_of(cells: np.ndarray) -> Segments:
    """From the text of each episode's first cell. Labels are words, numbers or booleans, as the log has them."""
    known = cells != ""
    codes = np.zeros(len(cells), np.int64)
    values = _typed(cells[known])
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    labels: list[Hashable] = distinct.astype(str).tolist() if values.dtype.kind == "M" else distinct.tolist()
    if values.dtype.kind in "ifM" and len(distinct) > MOST_NUMBERS:
        labels, places = _bands(values)
    elif len(distinct) > MOST_WORDS:
        common = np.sort(np.argsort(-counts, kind="stable")[: MOST_WORDS - 1])
        labels = [*distinct[common].tolist(), OTHER]
        places = np.where(np.isin(places, common), np.searchsorted(common, places), len(common))
    codes[known], codes[~known] = places, len(labels)
    return Segments(labels + [MISSING] * (not known.all()), codes)


def _typed(cells: np.ndarray) -> np.ndarray:
    if np.isin(cells, ["true", "false", "True", "False"]).all():
        return np.asarray(np.char.lower(cells) == "true")
    with suppress(ValueError):
        numbers = cells.astype(np.float64)
        if not (np.char.startswith(cells, "0") & (numbers >= 1)).any():  # such as a postcode
            return numbers if (numbers % 1).any() or np.abs(numbers).max() > 2**53 else numbers.astype(np.int64)
    with suppress(ValueError):
        if (np.char.str_len(cells) >= 10).all():
            return cells.astype("U10").astype("datetime64[D]")
    return cells


def _bands(values: np.ndarray) -> tuple[list[Hashable], np.ndarray]:
    """Of about equal sizes. An edge is rounded, so that its label is exact."""
    ordered = np.sort(values)
    edges = ordered[np.arange(1, BANDS) * len(values) // BANDS]
    if values.dtype.kind == "f":
        edges = np.round(edges, 2 - int(np.floor(np.log10(np.ptp(edges) or np.ptp(values)))))
    edges = np.unique(np.maximum(edges, ordered[ordered > ordered[0]][0]))
    words = [f"{edge:.12g}" if values.dtype.kind == "f" else str(edge) for edge in edges]
    between = [f"{low} to under {high}" for low, high in itertools.pairwise(words)]
    labels = [f"under {words[0]}", *between, f"{words[-1]} or more"]
    used, places = np.unique(np.searchsorted(edges, values, side="right"), return_inverse=True)
    return [labels[place] for place in used], places
