"""Reading what a user's function returns, as actions or as probabilities."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gbe_gym.data import checks
from gbe_gym.data.transitions import is_discrete
from gbe_gym.data.types import is_frame
from gbe_gym.policies.example import action_codes

SUM_TOLERANCE = 1e-5  # float32 softmax outputs pass; rounded or mistaken rows do not
AMOUNTS = 'If the actions are amounts on a scale, such as doses, pass actions="continuous" (--actions continuous).'
DROPS_MEMORY = (
    "The policy hands back a recurrent state, and a plain function drops that memory at every step. Pass the model "
    "itself."
)
SCORES = (
    "If these are scores, such as logits or action values, wrap the policy in gbe_gym.policies.Softmax to draw "
    "by them, or in Greedy to take the best (--scores softmax, or --scores greedy)."
)


class Result(NamedTuple):
    """A result as an array. `labels` are those of its columns, if it named them.

    Attributes:
        spread: The deviations of a normal distribution, whose means are the values.
        had_twin: A second tensor of the same shape came with it, and was dropped.
    """

    values: np.ndarray
    labels: list[Any] | None = None
    spread: np.ndarray | None = None
    had_twin: bool = False


def unpacked(result: Any) -> Result:
    """Take off what surrounds the numbers: `(actions, state)`, a tensor, a frame or a dict of columns."""
    if type(result) is np.ndarray:
        return Result(_from_half(result) if result.dtype == np.float16 else result)
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], tuple) and np.ndim(result[0]):
        raise ValueError(DROPS_MEMORY)
    if isinstance(result, list | tuple) and (by_coordinate := _by_coordinate(result)) is not None:
        return Result(by_coordinate)
    is_several = (
        isinstance(result, tuple) and len(result) == 3 and hasattr(result[0], "detach")
    )  # as SB3's policies give
    if is_several or (isinstance(result, tuple) and len(result) == 2 and not np.isscalar(result[0])):
        had_twin = not is_several and hasattr(result[1], "detach") and np.shape(result[0]) == np.shape(result[1])
        return unpacked(result[0])._replace(had_twin=had_twin)
    if torch := sys.modules.get("torch"):
        if isinstance(result, torch.distributions.Independent):
            result = result.base_dist
        if isinstance(result, torch.distributions.Normal):
            return Result(unpacked(result.loc).values, spread=unpacked(result.scale).values)
        if isinstance(result, torch.distributions.Categorical):
            result = result.probs
        if isinstance(result, torch.Tensor):
            tensor = result.detach().cpu()
            return Result((tensor.double() if tensor.is_floating_point() else tensor).numpy())
    if hasattr(result, "fill_null") and str(getattr(result, "dtype", "")) == "Boolean":
        result = result.fill_null(False)  # polars' comparison with a gap, which NumPy's would call false
    if isinstance(result, Mapping):
        return Result(np.column_stack([unpacked(column).values for column in result.values()]), list(result))
    if is_frame(result):
        counts_columns = list(result.columns) == list(range(len(result.columns)))
        return Result(result.to_numpy(), None if counts_columns else list(result.columns))
    return Result(np.asarray(result))


def _by_coordinate(parts: Sequence[Any]) -> np.ndarray | None:
    """Return a table of probabilities for each coordinate as one array, shape (T, coordinates, most choices)."""
    if len(parts) < 2 or not all(getattr(part, "ndim", 0) == 2 for part in parts):
        return None
    tables = [unpacked(part).values for part in parts]
    if not all(len(one) == len(tables[0]) and one.shape[1] > 1 and np.allclose(one.sum(axis=1), 1) for one in tables):
        return None
    most = max(one.shape[1] for one in tables)
    return np.stack([np.pad(one, ((0, 0), (0, most - one.shape[1]))) for one in tables], axis=1)


def _from_half(values: np.ndarray) -> np.ndarray:
    """Probabilities in half precision sum to 1 only roughly."""
    values = values.astype(np.float64)
    totals = values.sum(axis=-1, keepdims=True)
    return (
        values / totals if values.ndim == 2 and values.shape[1] > 1 and np.allclose(totals, 1, atol=0.005) else values
    )


def as_actions(result: object, rows: int, like: np.ndarray, labels: np.ndarray | None, name: str) -> np.ndarray:
    """One checked action for each of so many `rows`, in the form of the logged actions `like`."""
    chosen = unpacked(result).values
    if labels is not None and chosen.shape[:1] == (rows,):
        return action_codes(chosen, labels, name)
    chosen = checks.numeric(chosen, f"{name}'s actions")
    shape = (rows, *like.shape[1:])
    one_number = chosen.shape[:1] == (rows,) and chosen.size == rows and like[0].size == 1
    if chosen.shape != shape and not one_number:
        raise ValueError(
            f"{name} must return actions of shape {shape} for a batch of {rows} observations, as in the log; "
            f"got shape {chosen.shape}."
        )
    chosen = chosen.reshape(shape)
    checks.finite(chosen, f"an action of {name}", checks.row_number)
    if not is_discrete(like):
        return chosen
    if chosen.dtype.kind == "f":
        cause = (
            "The logged actions are whole numbers. If this is the probability of an action, return a column for "
            f"each action. {AMOUNTS}"
        )
        checks.refuse(chosen % 1 != 0, chosen, f"an action of {name}", cause, checks.row_number)
    return chosen.astype(np.int64, copy=False)


def as_probabilities(values: np.ndarray, shape: tuple[int, int], name: str, where: checks.Where) -> np.ndarray:
    """Checked rows of probabilities."""
    probs = checks.numeric(values, name).astype(np.float64, copy=False)
    if probs.shape != shape:
        raise ValueError(
            f"{name} must return probabilities of shape {shape} for a batch of {shape[0]} observations; "
            f"got shape {probs.shape}."
        )
    _check_rows(probs, name, where, SCORES)
    return probs


def are_log_probabilities(values: np.ndarray) -> bool:
    return bool((values <= 1e-6).all() and (np.abs(np.exp(values).sum(axis=1) - 1) <= SUM_TOLERANCE).all())


def checked_table(table: object, name: str) -> np.ndarray:
    """A copy of a table of probabilities, once it has been checked."""
    probs = checks.numeric(table, name).astype(np.float64)
    if probs.ndim != 2:
        raise ValueError(
            f"{name} must be a (n_states, n_actions) table; got shape {probs.shape}. For an action in each state, "
            "pass dict(enumerate(actions)). For one in each row, put them in the log as target_actions."
        )
    _check_rows(probs, name, checks.row_number)
    return probs


def _check_rows(probs: np.ndarray, name: str, where: checks.Where, cure: str = "") -> None:
    if len(probs) == 1 and abs(sum(row := probs[0].tolist()) - 1) <= SUM_TOLERANCE and min(row) >= 0:
        return  # acting asks about one row at each step, where NumPy's reductions are slow
    totals = probs @ np.ones(probs.shape[1])
    if not (np.abs(totals - 1) <= SUM_TOLERANCE).all() or (probs < 0).any():
        checks.finite(probs, f"a probability of {name}", where)
        checks.refuse(probs < 0, probs, f"a probability of {name}", f"It cannot be negative. {cure}".strip(), where)
        bad = np.abs(totals - 1) > SUM_TOLERANCE
        cause = f"Each row must sum to 1. {cure}".strip()
        checks.refuse(bad, totals, f"the sum of {name}'s probabilities", cause, where)
