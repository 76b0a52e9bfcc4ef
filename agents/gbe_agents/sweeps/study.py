"""The result of a sweep."""

import numbers
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gbe_agents.reports.wording import counted, number, table
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import Rule
from gbe_gym.data.files import PathLike

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

SHOWN = 20  # families, when it is printed


class Family(NamedTuple):
    """The settings that share a method and a kind of rule.

    `errors` are those of its `best` label, and `by_step_size` has the least mean error at each step size.
    """

    name: str
    best: Any
    errors: np.ndarray
    by_step_size: dict[float, float]


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `sweep` found. It prints the best setting of each method and kind of rule.

    Attributes:
        errors: By label, shape (runs, points). Each is the mean over the predictions of their root mean squared error,
            and is infinite from where the setting diverged. Without true values the others are NaN.
        settings: By label, the method and the rule.
        steps: How many had been learned from at each point.
        weights: With `keep_weights`, by label, shape (runs, points, predictions, features). They are NaN from where the
            setting diverged.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import ETD, sweep
        >>> sweep(gym.make("GBECollision-v0"), {"ETD": (ETD(), None)}, steps=200, runs=1, points=5).errors["ETD"].shape
        (1, 5)
    """

    errors: dict[Any, np.ndarray]
    settings: dict[Any, tuple[LinearMethod, Rule | None]]
    steps: np.ndarray
    weights: dict[Any, np.ndarray] = field(default_factory=dict)

    @property
    def diverged(self) -> list[Any]:
        """The labels of the settings that diverged in any run."""
        return [label for label, errors in self.errors.items() if np.isinf(errors[:, -1]).any()]

    def best(self) -> Any:
        """The label with the least mean error, over all runs and points. If all diverged, it raises ValueError."""
        self._require_errors()
        best = min(self.errors, key=self._area)
        if np.isinf(self._area(best)):
            raise ValueError("Every setting diverged, so none is best. Try smaller step sizes, or a bounded trace.")
        return best

    def to_frame(self) -> "pl.DataFrame":
        """A polars frame with a row for each setting, best first: its hyperparameters, and its mean and last errors."""
        import polars as pl

        rows = []
        for label, errors in self.errors.items():
            areas = errors.mean(axis=1, dtype=np.float64)
            diverged = bool(np.isinf(areas).any())
            noise = None if diverged or len(areas) < 2 else float(areas.std(ddof=1) / np.sqrt(len(areas)))
            figures = {"error": float(areas.mean()), "standard_error": noise, "last_error": float(errors[:, -1].mean())}
            rows.append({"label": str(label)} | self._hyperparameters(label) | figures | {"diverged": diverged})
        return pl.DataFrame(rows, infer_schema_length=None).sort("error", maintain_order=True)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the best learning curve of each method and kind of rule, and its sensitivity to the step size.

        Args:
            path: A file to save the figure to as well.
        """
        from gbe_agents.reports.plots import saved
        from gbe_agents.sweeps.plots import study_figure

        self._require_errors()
        return saved(study_figure(self.steps, self._families()), path)

    def __repr__(self) -> str:
        runs = len(next(iter(self.errors.values())))
        count = f"{counted(len(self.errors), 'setting')} on {counted(runs, 'run')}; {len(self.diverged):,} diverged."
        if not self._has_errors:
            return f"{count} There were no true values, so only the weights were kept."
        rows = [("method", "mean error", "best setting")]
        for one in self._families()[:SHOWN]:
            error = float(one.errors.mean())
            rows.append((one.name, number(error, 3), str(one.best) if np.isfinite(error) else "none: all diverged"))
        return f"{table(rows)}\n{count}"

    @property
    def _has_errors(self) -> bool:
        return not any(np.isnan(errors[0, 0]) for errors in self.errors.values())

    def _require_errors(self) -> None:
        if not self._has_errors:
            raise ValueError(
                "This sweep had no true values, so it has no errors. Pass true_values=, or use its weights."
            )

    def _area(self, label: Any) -> float:
        return float(self.errors[label].mean())

    def _hyperparameters(self, label: Any) -> dict[str, Any]:
        """Return the names of the method and the rule, and those of their settings that are finite numbers."""
        method, rule = self.settings[label]
        settings = vars(method) | {f"trace_{name}": value for name, value in vars(rule or Rule()).items()}
        finite = {
            name: float(value)
            for name, value in settings.items()
            if isinstance(value, numbers.Real | np.bool_) and np.isfinite(float(value))
        }
        return {"method": method._title, "trace": "default" if rule is None else type(rule).__name__} | finite

    def _families(self) -> list[Family]:
        """Return them best first."""
        labels: dict[str, list[Any]] = {}
        for label, (method, rule) in self.settings.items():
            labels.setdefault(_family_name(method, rule), []).append(label)
        families = []
        for name, own in labels.items():
            by_step_size: dict[float, float] = {}
            for label in own:
                if (size := self._hyperparameters(label).get("step_size")) is not None:
                    by_step_size[size] = min(by_step_size.get(size, np.inf), self._area(label))
            best = min(own, key=self._area)
            families.append(Family(name, best, self.errors[best], dict(sorted(by_step_size.items()))))
        return sorted(families, key=lambda family: family.errors.mean())


def _family_name(method: LinearMethod, rule: Rule | None) -> str:
    name = method._title if rule is None else f"{method._title}, {type(rule).__name__}"
    return f"{name}, default steps" if getattr(method, "step_size", 0) is None else name
