"""The generalized Bellman targets, for a training loop of one's own."""

import math
import sys
from typing import Any, TypeVar

import numpy as np

from gbe_agents.td.traces.rules import Bounded, Constant, Retrace, Rule
from gbe_gym.data import checks

Array = TypeVar("Array")
DEFAULT_BOUND = 25  # as for FQE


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
) -> Array:
    """The targets for state values, under a rule on a scalar trace z.

        target_t = V_t + D_t        D_t = rho_t delta_t + carry_{t+1} D_{t+1}        z_t = carry_t z_{t-1} + 1

    NumPy arrays or torch tensors go in, with time first and shape (T,) or (T, B). The same kind comes out, on the
    device and in the type of `values`, with no gradient.

    Args:
        rewards: Of each step.
        values: Of the state in which each step began.
        next_values: Of the state that it reached.
        discounts: Of each step, with 0 at a termination; or one number.
        ratios: The target's probability of each action over the behavior's; or one number.
        trace: `Bounded`, `Constant` or `Retrace`, with numbers as settings. The default is `Bounded(25)`.
        cuts: Marks the last steps of episodes that did not terminate, such as at a time limit.
        clip: Caps the ratio in the TD error. With `Retrace()` and 1, this is V-trace.

    Examples:
        >>> ones = np.ones(3)
        >>> td_targets(ones, 0 * ones, 0 * ones, 0.5, 1.0, trace=Constant(1))
        array([1.75, 1.5 , 1.  ])
    """
    beta, cap, bound = _factors(Bounded(DEFAULT_BOUND) if trace is None else trace)
    if clip is not None:
        checks.setting(clip, "clip", 0)
    now = _as_floats(values)
    given = {"rewards": rewards, "next_values": next_values, "discounts": discounts, "ratios": ratios, "cuts": cuts}
    paid, after, discount, ratio, is_cut = (_like(now, 0 if one is None else one, name) for name, one in given.items())
    corrections = (ratio if clip is None else ratio.clip(max=clip)) * (paid + discount * after - now)
    carries = discount * (1 - is_cut) * (ratio if math.isinf(cap) else ratio.clip(max=cap))
    if math.isinf(bound):
        carries *= beta
    else:
        scalar_trace = 1.0
        for t in range(len(carries)):
            carries[t : t + 1] = beta * carries[t : t + 1].clip(max=bound / scalar_trace)
            scalar_trace = carries[t : t + 1] * scalar_trace + 1
    for t in range(len(carries) - 2, -1, -1):
        corrections[t] += carries[t] * corrections[t + 1]
    targets: Array = now + corrections
    return targets


def _factors(rule: Rule) -> tuple[float, float, float]:
    """Return lambda, the cap on the ratio, and the bound on the trace."""
    factors: tuple[Any, Any, Any] | None = None
    if isinstance(rule, Constant):
        factors = rule.lam, math.inf, math.inf
    elif isinstance(rule, Bounded):
        factors = rule.beta, math.inf, rule.bound
    elif isinstance(rule, Retrace):
        factors = rule.beta, rule.cap, rule.bound
    if factors is None or any(map(callable, factors)):
        raise ValueError(
            f"td_targets sees the ratios alone, so trace must be Bounded, Constant or Retrace with numbers; got "
            f"{rule!r}."
        )
    return factors


def _is_tensor(values: object) -> bool:
    return isinstance(values, getattr(sys.modules.get("torch"), "Tensor", ()))


def _as_floats(values: Any) -> Any:
    if _is_tensor(values):
        values = values.detach() if values.is_floating_point() else values.float()
    else:
        values = np.asarray(values)
        values = values if values.dtype.kind == "f" else values.astype(np.float64)
    if values.ndim not in (1, 2):
        raise ValueError(f"values must have shape (T,) or (T, B); got {tuple(values.shape)}.")
    return values


def _like(values: Any, other: Any, name: str) -> Any:
    """Return another argument in the type, the place and the shape of the values."""
    if _is_tensor(values):
        other = sys.modules["torch"].as_tensor(other, dtype=values.dtype, device=values.device).detach()
    else:
        other = np.asarray(other, values.dtype)
    if other.ndim and other.shape != values.shape:
        raise ValueError(f"{name} has shape {tuple(other.shape)}, and values {tuple(values.shape)}. They must agree.")
    return other.expand(values.shape) if _is_tensor(values) else np.broadcast_to(other, values.shape)
