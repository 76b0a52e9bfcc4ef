"""How strong a hidden factor would have to be to undo a lift, after Chernozhukov and others (2022)."""

import math
import numbers
from dataclasses import dataclass

from gbe_agents.inference.lazy import Lazy


@dataclass(frozen=True)
class Sensitivity:
    """A factor's *strength* is the share that it explains both of the outcomes' noise and of who got which action.

    Attributes:
        robustness: The least strength at which the lift could be 0.
        benchmarks: The strength of each logged column, had it been hidden. The strongest comes first.
        assumes: What kind of factor this is about, in words.
        lift: The estimate that it starts from.
        scale: The root mean square of the residuals, times that of the weights.

    Examples:
        >>> from gbe_agents import evaluate
        >>> log = {"state": [0, 1] * 200, "action": [0, 0, 1, 1] * 100, "reward": [0, 3, 1, 0, 1, 2, 2, 1] * 50}
        >>> sensitivity = evaluate(log, target=lambda states: 1 - states, gamma=1, ends="step").sensitivity
        >>> round(sensitivity.robustness, 2), [round(end, 2) for end in sensitivity.lift_bounds(0.2)]
        (0.75, [0.64, 0.86])
    """

    robustness: float
    benchmarks: Lazy[dict[str, float]] = Lazy()  # noqa: RUF009
    assumes: str = ""
    lift: float = 0.0
    scale: float = 0.0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"benchmarks": self.benchmarks}

    def lift_bounds(self, strength: float) -> tuple[float, float]:
        """The least and the most that the lift could be, under a factor of that strength. Sampling noise comes on top.

        Args:
            strength: From 0 up to 1.
        """
        if not (isinstance(strength, numbers.Real) and 0 <= strength < 1):
            raise ValueError(f"strength is a share, at least 0 and below 1; got {strength!r}.")
        bias = strength / math.sqrt(1 - strength) * self.scale
        return self.lift - bias, self.lift + bias


def strength_for(bias: float, scale: float) -> float:
    """The s at which s / sqrt(1 - s) times the scale is the bias."""
    return 2 * abs(bias) / (abs(bias) + math.hypot(bias, 2 * scale)) if bias else 0.0
