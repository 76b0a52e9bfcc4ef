"""The one quick regression behind every test of a log: by cells where rows recur, and otherwise by ridge."""

import numpy as np

from gbe_gym.data import batches

MOST_COORDINATES, MOST_LABELS = 48, 32
MOST_DENSE = 2**18  # codes up to this are counted without sorting


def thinned(batch: batches.Batch, most: int = MOST_COORDINATES) -> np.ndarray:
    """At most so many of the coordinates, as finite floats."""
    leaves = [batches.as_matrix(leaf) for leaf in batches.leaves(batch)]
    stride = sum(leaf.shape[1] for leaf in leaves) // (most + 1) + 1
    rows = np.hstack([leaf[:, ::stride] for leaf in leaves], dtype=np.float64)
    return rows if np.isfinite(rows).all() else np.nan_to_num(rows, posinf=0, neginf=0)


def standardized(values: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and deviation 1, or all 0 if it does not vary."""
    values = batches.as_matrix(values)
    values = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    centred = values - values.mean(axis=0)
    spread = centred.std(axis=0)
    return np.asarray(centred / np.where(spread > 1e-12, spread, np.inf))


def coded(values: np.ndarray, are_labels: bool) -> np.ndarray:
    """Indicators of the most common labels, or standardized amounts."""
    if not are_labels:
        return standardized(thinned(values))
    distinct, counts = np.unique(values, return_counts=True)
    return (values[:, None] == distinct[np.argsort(-counts, kind="stable")[:MOST_LABELS]]).astype(np.float64)


def cells_of(rows: np.ndarray) -> np.ndarray:
    """A number from 0 up for each distinct row."""
    rows = batches.as_matrix(rows)
    if rows.shape[1] > 1:
        rows = (standardized(rows) * np.sqrt(np.arange(rows.shape[1]) + np.pi)).sum(axis=1, keepdims=True)
    shifted = rows[:, 0].astype(np.result_type(rows, np.int64)) - rows.min()
    if not 0 <= shifted.max() < MOST_DENSE or (shifted % 1).any():
        return np.asarray(np.unique(rows[:, 0], return_inverse=True)[1])
    offsets = shifted.astype(np.int64)
    return np.asarray(np.cumsum(np.bincount(offsets) > 0) - 1)[offsets]


def recurring_cells(rows: np.ndarray) -> np.ndarray | None:
    """The same, if rows recur often enough for their means to serve."""
    cells = cells_of(rows)
    return cells if cells.max() < len(rows) / 2 else None


def expanded(inputs: np.ndarray, count: int = 48) -> np.ndarray:
    """A constant, the standardized inputs, and so many random features of them by which a line can bend."""
    weights = np.random.default_rng(0).standard_normal((inputs.shape[1] + 1, min(count, len(inputs) // 20)))
    hidden = np.maximum(inputs @ (weights[1:] / np.sqrt(inputs.shape[1])) + weights[0], 0)
    return np.hstack([np.ones((len(inputs), 1)), inputs, hidden])


def ridge(inputs: np.ndarray, outputs: np.ndarray, penalty: float = 1e-2) -> np.ndarray:
    """The weights."""
    return np.linalg.solve(inputs.T @ inputs + penalty * np.eye(inputs.shape[1]), inputs.T @ outputs)


def residuals(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return np.asarray(outputs - inputs @ ridge(inputs, outputs))


def unexplained(outputs: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    """Each row's errors when the other rows predict its `outputs` from some `parts`, and the changes between those."""
    outputs = outputs - outputs.mean(axis=0)
    if not parts:
        return outputs
    if (cells := recurring_cells(np.hstack(parts))) is not None:
        sums = np.column_stack([np.bincount(cells, column) for column in outputs.T])[cells]
        return np.asarray(outputs - (sums - outputs) / (np.bincount(cells)[cells, None] - 0.9))
    changes = [one - parts[0] for one in parts[1:] if one.shape == parts[0].shape]
    inputs = expanded(standardized(np.hstack([*parts, *changes])))
    mapped = inputs @ np.linalg.inv(inputs.T @ inputs + np.eye(inputs.shape[1]))
    leverage = np.einsum("ij,ij->i", mapped, inputs)
    return np.asarray((outputs - mapped @ (inputs.T @ outputs)) / np.maximum(1 - leverage, 0.1)[:, None])
