"""The log's own words for its coordinates, states and actions, which messages and policies use."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.source import Source
from gbe_gym.logs.categories import MOST_WORDS, Categories
from gbe_gym.logs.cells import holds_dates
from gbe_gym.logs.fields import Fields
from gbe_gym.logs.log_file import Part
from gbe_gym.logs.names import assemble

MOST_NAMED = 2048  # coordinates


def labelled(part: Part, categories: Categories, file: str) -> Source:
    """A source with the names and the labels, from a log's first part."""
    source = Source()
    actions = [categories.of("actions", place) for place in part.found.get("actions", [])]
    places = sorted(part.found.get("actions", []), key=lambda place: place.index)
    words = [one for place in places if (one := categories.of("actions", place)) is not None]
    if words and (len(words) < len(actions) or math.prod(map(len, words)) > MOST_WORDS):
        raise ValueError(
            f"{file}: the actions mix words with numbers, or have over {MOST_WORDS:,} combinations. Join them into one "
            "column of text, or write them all as numbers."
        )
    if words:
        source = replace(source, action_labels=words[0] if len(words) == 1 else np.array([*itertools.product(*words)]))
    width = batches.flatten(batches.take(part.fields["observations"], slice(1))).size - len(categories.gaps)
    if width > MOST_NAMED or "observations" not in part.found:
        return source
    places = part.found["observations"]
    names = list[str]()
    labels = []
    numbers = {}
    kinds: list[str] = []
    for place in places:
        shape = part.likes[place.column].shape[1:]
        size = math.prod(shape)
        numbers[place.column] = len(names) + np.arange(size).reshape(1, *shape)
        names += [place.column.strip() + (f"[{number}]" if size > 1 else "") for number in range(size)]
        kinds += [_kind(part.sheet.columns[place.column], part.likes[place.column])] * size
        labels += [categories.of("observations", place)] * size
    order = batches.flatten(assemble(places, numbers.__getitem__, file))[0].astype(int)
    found = {column: one for column, number in enumerate(order) if (one := labels[number]) is not None}
    names = [names[number] for number in order]
    return replace(
        source,
        observation_names=(*names, *(f"a gap in {names[place]}" for place in categories.gaps)),
        observation_labels=found or None,
        observation_kinds=tuple(kinds[number] for number in order),
        observation_gaps=categories.gaps or None,
    )


def _kind(column: Any, like: np.ndarray) -> str:
    if holds_dates(column):
        return "M"
    return "b" if str(column[0]).lower() in ("true", "false") else like.dtype.kind


def with_single_codes(fields: Fields, labels: np.ndarray | None) -> Fields:
    """Several columns of words make one action."""
    if labels is None or labels.ndim == 1:
        return fields
    sizes = [len(np.unique(column)) for column in labels.T]
    names = fields.keys() & {"actions", "target_actions"}
    return fields | {name: np.ravel_multi_index(tuple(fields[name].T), sizes) for name in names}
