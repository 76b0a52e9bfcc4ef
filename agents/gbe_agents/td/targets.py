"""The generalized Bellman targets, for a training loop of one's own."""

import math
import sys
from functools import lru_cache, partial
from typing import Any, Literal, TypeVar, overload

import numpy as np

from gbe_agents.td.traces.rules import Bounded, Numbers, Rule, Scaling, is_plain
from gbe_agents.td.traces.scalar_trace import compiled_recursion, recursion
from gbe_gym.data import checks
from gbe_gym.data.types import is_instance

Array = TypeVar("Array")
DEFAULT_RULE = Bounded(25)  # as for FQE
COLUMNS = ("rewards", "next_values", "discounts", "ratios", "cuts", "target_probs")
RANGES = {
    "discounts": (1, "A discount lies in [0, 1]."),
    "ratios": (math.inf, "A ratio is 0 or more. If these are logarithms, take exp of them."),
    "target_probs": (math.inf, "A probability is 0 or more. If these are logarithms, take exp of them."),
}


@overload
def td_targets(
    rewards: Array,
    values: Array,
    next_values: Array,
    discounts: Array | float,
    ratios: Array | float,
    *,
    trace: Rule | None = None,
    cuts: Array | None = None,
    clip: float | None = None,
    advantages: Literal[False] = False,
) -> Array: ...


@overload
def td_targets(
    rewards: Array,
    values: Array,
    next_values: Array,
    discounts: Array | float,
    ratios: Array | float,
    *,
    trace: Rule | None = None,
    cuts: Array | None = None,
    clip: float | None = None,
    advantages: Literal[True],
) -> tuple[Array, Array]: ...


def td_targets(
    rewards: Array,
    values: Array,
    next_values: Array,
    discounts: Array | float,
    ratios: Array | float,
    *,
    trace: Rule | None = None,
    cuts: Array | None = None,
    clip: float | None = None,
    advantages: bool = False,
) -> Array | tuple[Array, Array]:
    """The targets for state values, under a rule on a scalar trace z.

        target_t = V_t + D_t        D_t = rho_t delta_t + carry_{t+1} D_{t+1}        z_t = carry_t z_{t-1} + 1

    NumPy arrays or torch tensors go in, all of one shape, with time first. The same kind comes out, on the device of
    `values`, with no gradient. It is in double precision if `values` are, and otherwise in single.

    Args:
        rewards: Of each step.
        values: Of the state in which each step began.
        next_values: Of the state that it reached. It is not read where the discount is 0.
        discounts: Of each step, with 0 at a termination; or one number.
        ratios: The target's probability of each action over the behavior's; or one number.
        trace: `Bounded`, `Constant` or `Retrace`, with numbers as settings. The default is `Bounded(25)`.
        cuts: Marks the last steps of episodes that did not terminate, such as at a time limit.
        clip: Caps the ratio in the TD error. With `Retrace()` and 1, this is V-trace.
        advantages: Return a pair, whose second is V-trace's advantages for the policy's gradient:
            rho_t (delta_t + lambda gamma_t D_{t+1}), with rho clipped. Lambda is the rule's `lam` or `beta`.

    Examples:
        >>> from gbe_agents import Constant
        >>> ones = np.ones(3)
        >>> td_targets(ones, 0 * ones, 0 * ones, 0.5, 1.0, trace=Constant(1))
        array([1.75, 1.5 , 1.  ])
    """
    numbers = _numbers(trace)
    if numbers.psi < math.inf:
        raise ValueError(f"td_targets sees the ratios alone, so it cannot run {trace!r}. q_targets can.")
    if not (clip is None or clip >= 0):
        raise ValueError(f"clip must be 0 or more; got {clip!r}.")
    given = values, rewards, next_values, discounts, ratios, 0 if cuts is None else cuts, 1
    found = _run("values", given, numbers, math.inf if clip is None else clip, advantages)
    return found if advantages else found[0]


def q_targets(
    rewards: Array,
    action_values: Array,
    next_values: Array,
    discounts: Array | float,
    ratios: Array | float,
    *,
    trace: Rule | None = None,
    cuts: Array | None = None,
    target_probs: Array | None = None,
) -> Array:
    """The targets for the values of the actions that were taken. Shapes and types are as for `td_targets`.

        target_t = Q_t + D_t        D_t = delta_t + carry_{t+1} D_{t+1}, with the ratio of step t + 1 in the carry

    Args:
        rewards: Of each step.
        action_values: Of each step's state and action.
        next_values: The mean action value under the target policy, at the state that it reached.
        discounts: Of each step, with 0 at a termination; or one number.
        ratios: The target's probability of each step's own action over the behavior's; or one number.
        trace: `Bounded`, `Constant`, `Retrace`, `TreeBackup` or `ABQ`. The default is `Bounded(25)`.
        cuts: Marks the last steps of episodes that did not terminate, such as at a time limit.
        target_probs: The target's probability of each step's own action. `TreeBackup` and `ABQ` need it.

    Examples:
        >>> from gbe_agents import Retrace
        >>> ones = np.ones(3)
        >>> q_targets(ones, 0 * ones, 0 * ones, 1.0, np.array([9.0, 2.0, 0.5]), trace=Retrace())
        array([2.5, 1.5, 1. ])
    """
    numbers = _numbers(trace)
    if numbers.psi < math.inf and target_probs is None:
        raise ValueError(f"{type(trace).__name__} needs the target's probabilities. Pass target_probs=.")
    given = action_values, rewards, next_values, discounts, ratios, 0 if cuts is None else cuts
    targets: Array = _run("action_values", (*given, target_probs if numbers.psi < math.inf else 1), numbers)[0]
    return targets


@lru_cache(maxsize=64)
def _numbers(rule: Rule | None) -> Numbers:
    rule = DEFAULT_RULE if rule is None else rule
    if not (isinstance(rule, Scaling) and is_plain(rule)):
        raise ValueError(f"trace must be a rule such as Bounded or Retrace, with numbers as settings; got {rule!r}.")
    return rule._numbers()


def _run(name: str, given: Any, rule: Numbers, clip: float = math.inf, advantages: bool = False) -> tuple[Any, Any]:
    """Return the targets, and the advantages or None. `given` holds the values, called `name`, and then `COLUMNS`."""
    torch: Any = sys.modules["torch"] if _is_tensor(given[0]) else None
    values: Any = given[0] if torch else np.asarray(given[0])
    is_remote = torch and not values.is_cpu
    shape = tuple(values.shape)
    is_double = values.dtype == torch.float64 if torch else values.dtype.char not in "eEf"
    library = torch if is_remote else np
    dtype = library.float64 if is_double else library.float32
    if is_remote:
        columns = [torch.as_tensor(one, dtype=dtype, device=values.device).detach() for one in given]
        empty, numbers = columns[0].new_empty, columns[0].new_tensor((*rule, clip, 1))
    else:
        columns = [_on_cpu(one, dtype) for one in given]
        empty = partial(np.empty, dtype=dtype)
        numbers = np.array((*rule, clip, 1), dtype)
    if not shape or any(one.shape != shape and one.shape for one in columns):
        _refuse(name, columns)
    flat = [one.ravel() if one.shape else one for one in columns]
    size = len(flat[0])
    width = math.prod(shape[1:])
    steps = tuple(flat[:5])
    links = (flat[5], flat[4], flat[6])
    if name == "action_values":  # the ratio of the step that is entered carries the trace, and none weights an error
        steps = (*steps[:4], numbers[-1])
        links = (flat[5], *(one[width:] if one.shape else one for one in links[1:]))
    out = empty(size), empty(size * advantages), empty(size), empty(width)
    run = recursion if is_remote else compiled_recursion
    is_bad = run(steps, links, numbers, rule.bound < math.inf, out) if size else False
    if not (is_remote and values.is_meta) and is_bad:  # a meta tensor has a shape and no numbers
        _refuse(name, columns)
    finished = torch.from_numpy if torch and not is_remote else lambda one: one
    return finished(out[0].reshape(shape)), finished(out[1].reshape(shape)) if advantages else None


def _on_cpu(given: Any, dtype: Any) -> Any:
    if not isinstance(given, np.ndarray):
        if isinstance(given, (float, int)):
            return dtype(given)
        if _is_tensor(given):
            given = (given if given.element_size() > 2 else given.float()).numpy(force=True)  # NumPy has no bfloat16
        given = np.asarray(given)
    return checks.plain(given, dtype) if given.ndim else dtype(given)


def _refuse(name: str, columns: list[Any]) -> None:
    shape = tuple(columns[0].shape)
    if not shape:
        raise ValueError(f"{name} must have time as its first axis, but is one number.")
    for field, column in zip(COLUMNS, columns[1:], strict=True):
        if column.shape not in ((), shape):
            raise ValueError(f"{field} has shape {tuple(column.shape)}, and {name} {shape}. They must agree.")
        if field in RANGES:
            column = np.atleast_1d(column.cpu() if _is_tensor(column) else column)
            highest, cause = RANGES[field]
            checks.refuse(~((column >= 0) & (column <= highest)), column, field, cause, checks.row_number)


def _is_tensor(values: object) -> bool:
    return is_instance(values, "torch", "Tensor")
