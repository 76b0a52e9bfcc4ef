"""An estimate, with what is known of how far to trust it."""

import math
import textwrap
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from gbe_gym._files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASELINE_NAMES = {
    "behavior": "behavior's own return",
    "per_decision_is": "per-decision importance sampling",
    "weighted_is": "weighted importance sampling",
    "doubly_robust": "doubly robust",
    "lstd0": "LSTD(0)",
}


class Rung(NamedTuple):
    """The estimate under one bound, with a 95% interval for its noise alone."""

    bound: float
    value: float
    low: float
    high: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """What a policy is worth. It prints as a short table.

    Attributes:
        value: the mean estimated value over the start states.
        interval: 95%, low and high. A fixed rule's covers noise alone. None for gradient methods.
        bound: the bound on the trace, or None.
        warnings: reasons not to believe the value or the interval.
        notes: how the estimate was made, where that is not obvious.
        baselines: other estimates from the same data, by name.
        true_value, error: the truth, and the weighted error of the value function; None where unknown.
        steps, episodes: how many transitions and episode starts the data hold.
        ladder: under `Auto`, the estimate at each bound.
    """

    value: float
    interval: tuple[float, float] | None
    bound: float | None
    warnings: list[str]
    notes: list[str]
    baselines: dict[str, float]
    true_value: float | None
    error: float | None
    steps: int
    episodes: int
    ladder: list[Rung] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON. An unbounded end of an interval is None."""
        return plain({**asdict(self), "ladder": [rung._asdict() for rung in self.ladder]})

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the estimate and its interval along the ladder, beside the baselines. Saves it if given a path."""
        from gbe_agents.plots import report_figure, saved

        baselines = {BASELINE_NAMES[name]: value for name, value in self.baselines.items()}
        return saved(report_figure(self, baselines), path)

    def __repr__(self) -> str:
        rows = [("value", f"{self.value:.5g}")]
        if self.interval is not None:
            rows.append(("95% interval", "{:.5g} to {:.5g}".format(*self.interval)))
        rounding = self.true_value is not None and abs(self.true_value) < 1e-12 * abs(self.value)
        optional = {
            "true value": 0 if rounding else self.true_value,
            "approximation error": self.error,
            "bound": self.bound,
        }
        rows += [(name, f"{number:.5g}") for name, number in optional.items() if number is not None]
        rows.append(("data", f"{self.steps:,} steps, {self.episodes:,} episode{'s' * (self.episodes != 1)}"))
        rows += [("baselines", "")] * bool(self.baselines)
        rows += [(f"  {BASELINE_NAMES[name]}", f"{value:.5g}") for name, value in self.baselines.items()]
        width = max(len(name) for name, _ in rows) + 2
        lines = [f"{name:<{width}}{text}".rstrip() for name, text in rows]
        remarks = [f"Note: {note}" for note in self.notes] + [f"Warning: {text}" for text in self.warnings]
        return "\n".join(lines + [wrapped(remark) for remark in remarks])


def wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
