"""The recursion of `td_targets` and `q_targets`, on flat arrays with time first.

It is compiled for arrays on the CPU. For tensors on another device the same lines run in Python, where `_each` takes
a whole range at once.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import overload

OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
INLINED = OPTIONS | {"forceinline": True}


def recursion(steps: Any, links: Any, rule: Any, is_bounded: bool, out: Any) -> Any:
    """Fill in the targets, and the advantages unless they are empty. Return whether any input was out of range.

    Args:
        steps: The values, and then rewards, next values, discounts and the TD errors' weights, or one number for each.
        links: What joins each step to the next: a cut, a ratio and a target probability, or one number for each.
        rule: Lambda, psi, the cap, the bound, the clip and 1, in the type of the values.
        is_bounded: Whether the bound is finite.
        out: Targets and advantages; and room for the carries, and for the traces of one step.
    """
    values, rewards, next_values, discounts, weights = steps
    cuts, ratios, chances = links
    targets, advantages, carries, traces = out
    lam = rule[0]
    psi = rule[1]
    cap = rule[2]
    bound = rule[3]
    clip = rule[4]
    one = rule[5]
    size = len(values)
    width = len(traces)
    is_bad = False
    linked = size - width

    for i in _each(size):
        discount = _at(discounts, i)
        weight = _at(weights, i)
        is_bad |= _any(~((discount >= 0) & (discount <= one) & (weight >= 0)))
        targets[i] = _least(weight, clip) * (_at(rewards, i) + _times(discount, _at(next_values, i)) - values[i])
    for i in _each(len(advantages)):
        advantages[i] = targets[i]
    for i in _each(linked):
        ratio = _at(ratios, i)
        chance = _at(chances, i)
        is_bad |= _any(~((ratio >= 0) & (chance >= 0)))
        carries[i] = _at(discounts, i) * (one - _at(cuts, i)) * _least(_least(ratio, psi * chance), cap)

    traces[:] = one
    for first in range(0, linked if is_bounded else 0, width):
        own = carries[first:]
        for i in _each(width):
            limit = bound / traces[i]
            traces[i] = _least(lam * own[i] * traces[i] + one, lam * bound + one)
            own[i] = _least(own[i], limit)
    for first in range(linked - width, -1, -width):
        now = targets[first:]
        later = targets[first + width :]
        own = carries[first:]
        for i in _each(width):
            now[i] += _times(lam * own[i], later[i])

    later = targets[width:]
    for i in _each(min(len(advantages), linked)):
        onward = _least(_at(weights, i), clip) * lam * _at(discounts, i) * (one - _at(cuts, i))
        advantages[i] += _times(onward, later[i])
    for i in _each(size):
        targets[i] += values[i]
    return is_bad


compiled_recursion = njit(recursion, cache=True, **OPTIONS)


def _each(count: int) -> Iterable[Any]:
    return [slice(count)]


def _at(column: Any, i: Any) -> Any:
    return column[i] if column.ndim else column


def _any(marks: Any) -> Any:
    return marks.any()


def _least(one: Any, other: Any) -> Any:
    return one.minimum(other)


def _times(factor: Any, value: Any) -> Any:
    """A factor of 0 stops even a NaN, such as the value of a state after a termination."""
    return (factor * value).where(factor != 0, factor)


# An unsigned index needs no check for a negative one, which would keep the loops from being vectorized.
overload(_each, strict=False, jit_options=INLINED)(lambda count: lambda count: range(np.uintp(count)))
overload(_any, strict=False, jit_options=INLINED)(lambda marks: lambda marks: marks)
overload(_least, strict=False, jit_options=INLINED)(lambda one, other: lambda one, other: min(one, other))
overload(_times, strict=False, jit_options=INLINED)(
    lambda factor, value: lambda factor, value: factor * value if factor != 0 else factor
)
overload(_at, strict=False, jit_options=INLINED)(
    lambda column, i: (lambda column, i: column[i]) if isinstance(column, types.Array) else lambda column, i: column
)
