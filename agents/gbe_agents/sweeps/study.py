"""The result of a sweep."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gbe_agents.reports.wording import counted, number, table
from gbe_agents.sweeps.family import Family
from gbe_agents.td.method import LinearMethod
from gbe_agents.td.traces.rules import Rule
from gbe_gym.data.files import PathLike

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

SHOWN = 20  # families, when it is printed


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `sweep` found. It prints the best setting of each method and kind of rule.

    Attributes:
        errors: By label, shape (runs, points). Each is the mean over the predictions of their root mean squared error,
            and is infinite from where the setting diverged.
        settings: By label, the method and the rule.
        steps: How many had been learned from at each point.

    Examples:
        >>> import gymnasium as gym
        >>> from gbe_agents import ETD, sweep
        >>> sweep(gym.make("GBECollision-v0"), {"ETD": (ETD(), None)}, steps=200, runs=1, points=5).errors["ETD"].shape
        (1, 5)
    """

    errors: dict[Any, np.ndarray]
    settings: dict[Any, tuple[LinearMethod, Rule | None]]
    steps: np.ndarray

    @property
    def diverged(self) -> list[Any]:
        """The labels of the settings that diverged in any run."""
        return [label for label, errors in self.errors.items() if np.isinf(errors[:, -1]).any()]

    def best(self) -> Any:
        """The label with the least mean error, over all runs and points."""
        return min(self.errors, key=self._area)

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

        return saved(study_figure(self.steps, self._families()), path)

    def __repr__(self) -> str:
        rows = [("method", "mean error", "best setting")]
        rows += [(one.name, number(float(one.errors.mean()), 3), str(one.best)) for one in self._families()[:SHOWN]]
        runs = len(next(iter(self.errors.values())))
        return (
            f"{table(rows)}\n{counted(len(self.errors), 'setting')} on {counted(runs, 'run')}; "
            f"{len(self.diverged):,} diverged."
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
            if isinstance(value, int | float) and np.isfinite(value)
        }
        return {"method": type(method).__name__, "trace": "default" if rule is None else type(rule).__name__} | finite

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
    name = type(method).__name__ if rule is None else f"{type(method).__name__}, {type(rule).__name__}"
    return f"{name}, default steps" if getattr(method, "step_size", 0) is None else name
