"""Batches of observations: an array with time first, or a tuple or dict of batches."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

Batch = Any


def apply(function: Callable[..., Any], batch: Batch, *others: Batch) -> Batch:
    """Call `function` on matching arrays of the batches, keeping their structure."""
    if isinstance(batch, dict):
        return {key: apply(function, part, *(other[key] for other in others)) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(apply(function, *parts) for parts in zip(batch, *others, strict=True))
    return function(batch, *others)


def leaves(batch: Batch) -> list[np.ndarray]:
    """The arrays of a batch. Dict keys are sorted, so their order never matters."""
    if isinstance(batch, dict):
        return [leaf for key in sorted(batch) for leaf in leaves(batch[key])]
    if isinstance(batch, tuple):
        return [leaf for part in batch for leaf in leaves(part)]
    return [batch]


def layout(batch: Batch) -> Any:
    """The structure of one observation, with a list of sizes for each array."""
    return apply(lambda leaf: list(leaf.shape[1:]), batch)


def shapes(batch: Batch) -> list[tuple[int, ...]]:
    """Of one observation's arrays."""
    return [leaf.shape[1:] for leaf in leaves(batch)]


def length(batch: Batch) -> int:
    """Also of a frame."""
    return len(batch if type(batch) is np.ndarray else leaves(batch)[0])


def take(batch: Batch, index: slice | np.ndarray) -> Batch:
    """Some rows of a batch: a view for a slice, a copy for an array of row numbers."""
    if isinstance(index, slice):
        return apply(lambda leaf: leaf[index], batch)
    return apply(lambda leaf: leaf.take(index, axis=0), batch)


def choose(rows: np.ndarray, chosen: Batch, otherwise: Batch) -> Batch:
    """The marked rows from one batch, and the rest from the other."""
    if not rows.any():
        return otherwise
    return apply(lambda one, two: np.where(rows.reshape(-1, *[1] * (one.ndim - 1)), one, two), chosen, otherwise)


def concatenate(batches: Sequence[Batch]) -> Batch:
    return apply(lambda *parts: np.concatenate(parts), *batches)


def stack(items: Sequence[Any], space: spaces.Space[Any] | None = None) -> Batch:
    """Make a batch of single observations. Tuples stay tuples in a Tuple space, or where their parts differ."""
    first = items[0]
    if isinstance(first, np.ndarray | int) and not isinstance(space, spaces.Tuple):
        return np.array(items)  # the usual case, once a step: it skips the slow check against Mapping
    if isinstance(first, Mapping):
        parts = space.spaces if isinstance(space, spaces.Dict) else {}
        return {key: stack([item[key] for item in items], parts.get(key)) for key in first}
    if isinstance(space, spaces.Tuple):
        return tuple(stack([item[i] for item in items], part) for i, part in enumerate(space.spaces))
    if isinstance(first, tuple) and not all(np.isscalar(part) for part in first):
        return tuple(stack([item[i] for item in items]) for i in range(len(first)))
    return np.array(items)


def as_batch(values: Any) -> Batch:
    """Read arrays, lists of single observations, and tuples or dicts of those as a batch."""
    if isinstance(values, Mapping):
        return {key: as_batch(part) for key, part in values.items()}
    if isinstance(values, tuple) and values and not np.isscalar(values[0]):
        return tuple(as_batch(part) for part in values)
    if isinstance(values, list) and values:
        return stack(values)
    return np.asarray(values)


def conform(values: Any, like: Batch) -> Batch:
    """Read a user's observations as a batch with the structure of `like`."""
    batch = as_batch(values)
    if isinstance(like, tuple) and isinstance(batch, np.ndarray) and batch.ndim == 2:
        batch = tuple(batch.T)
    if any(leaf.ndim == 0 for leaf in leaves(batch)) or (like is not None and layout(batch) != layout(like)):
        expected = "" if like is None else f", each of shape {layout(like)}"
        raise ValueError(
            f"observations must be a batch of observations{expected}; got shape {apply(np.shape, batch)}. "
            "Put a single observation in a list."
        )
    return batch


def with_sorted_keys(batch: Batch) -> Batch:
    """So that its entries come in the order that `leaves` gives them."""
    return {key: with_sorted_keys(batch[key]) for key in sorted(batch)} if isinstance(batch, dict) else batch


def as_matrix(leaf: np.ndarray) -> np.ndarray:
    """One row for each step, also when there are no steps."""
    return leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))


def flatten(batch: Batch) -> np.ndarray:
    """All the numbers of each observation side by side, shape (T, d)."""
    return np.concatenate([as_matrix(leaf) for leaf in leaves(batch)], axis=1, dtype=np.float64)


def rows_equal(left: Batch, right: Batch) -> np.ndarray:
    equal = np.ones(length(left), dtype=bool)
    for one, other in zip(leaves(left), leaves(right), strict=True):
        same = as_matrix(one == other)
        if same.shape[1] in (1, 2, 4, 8) and same.flags.c_contiguous:  # a whole row as one integer
            equal &= same.view(f"u{same.shape[1]}")[:, 0] == int.from_bytes(b"\1" * same.shape[1])
        elif same.shape[1] > 8:
            equal &= same.all(axis=1)
        else:  # NumPy reduces a short axis slowly
            for column in same.T:
                equal &= column
    return equal


def from_rows(rows: np.ndarray, like: Batch) -> Batch:
    """The inverse of `flatten`, with the structure and the types of `like`. Any further columns are left out."""
    sizes = [as_matrix(leaf).shape[1] for leaf in leaves(like)]
    parts = iter(np.split(rows, np.cumsum(sizes), axis=1))

    def build(model: Batch) -> Batch:
        if isinstance(model, dict):
            built = {key: build(model[key]) for key in sorted(model)}
            return {key: built[key] for key in model}
        if isinstance(model, tuple):
            return tuple(map(build, model))
        part = next(parts) if model.dtype.kind == "f" else np.rint(next(parts))
        return part.astype(model.dtype).reshape(len(rows), *model.shape[1:])

    return build(like)
