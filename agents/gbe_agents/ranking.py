"""Several candidate policies, judged on one log."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from gbe_agents.choice import answer
from gbe_agents.evaluation import as_dataset
from gbe_agents.reports import progress
from gbe_agents.reports.report import Report, make_report, plain, wrapped
from gbe_agents.reports.tensorboard import log_reports
from gbe_agents.seam.method import Method
from gbe_agents.seam.question import Question, Start
from gbe_agents.traces.rules import Rule
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions
from gbe_gym.data.types import Discount, FeatureMap, Frame, Policy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Difference(NamedTuple):
    """One candidate's value minus another's, with a 95% interval."""

    value: float
    interval: tuple[float, float]


@dataclass(frozen=True, repr=False)
class Ranking:
    """`reports` by name, best first, and `differences[a, b]` for each two names. It prints as a table."""

    reports: dict[str, Report]
    differences: dict[tuple[str, str], Difference]

    @property
    def order(self) -> list[str]:
        """The names, best first."""
        return list(self.reports)

    def to_dict(self) -> dict[str, Any]:
        pairs = itertools.combinations(self.order, 2)
        return {
            "order": self.order,
            "reports": {name: report.to_dict() for name, report in self.reports.items()},
            "differences": [plain({"better": a, "worse": b, **self.differences[a, b]._asdict()}) for a, b in pairs],
        }

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the candidates' intervals. Saves the figure if given a path."""
        from gbe_agents.reports.plots import ranking_figure, saved

        return saved(ranking_figure(self.reports), path)

    def __repr__(self) -> str:
        def shown(value: float, interval: Any) -> str:
            return f"{value:.4g}" + (f" ({interval[0]:.4g} to {interval[1]:.4g})" if interval else "")

        width, remarks = max(map(len, ["policy", *map(str, self.order)])) + 2, []
        lines = [f"{'policy':<{width}}{'value (95% interval)':<34}lead over the next"]
        for name, after in itertools.zip_longest(self.order, self.order[1:]):
            report, lead = self.reports[name], ""
            if after is not None:
                gap = self.differences[name, after]
                lead = shown(*gap) + ", unclear" * (gap.interval[0] <= 0)
            lines.append(f"{name!s:<{width}}{shown(report.value, report.interval):<34}{lead}".rstrip())
            remarks += [f"Note: {note}" for note in report.notes]
            remarks += [f"Warning ({name}): {warning}" for warning in report.warnings]
        best = self.reports[self.order[0]]
        behavior = (
            f"; the behavior's own return is {best.baselines['behavior']:.4g}" if "behavior" in best.baselines else ""
        )
        lines.append(f"Method {best.method}, on {best.steps:,} steps{behavior}.")
        return "\n".join(lines + [wrapped(remark) for remark in dict.fromkeys(remarks)])


def rank(
    transitions: Transitions | Iterable[Transitions] | Frame,
    targets: Mapping[str, Policy],
    *,
    gamma: Discount | None = None,
    features: FeatureMap | None = None,
    trace: Rule | None = None,
    values: str = "state",
    start: Start = "episodes",
    seed: int | None = 0,
    horizon: int | None = None,
    method: Method | None = None,
    device: str = "cpu",
    tensorboard_log: PathLike | None = None,
    progress_bar: bool | None = None,
) -> Ranking:
    """Evaluate each named policy on the same data. The keywords are those of `evaluate`.

    Noise that two estimates share cancels in their difference, so it can be clear where their intervals overlap.
    """
    if not isinstance(targets, Mapping) or not targets or any(target is None for target in targets.values()):
        raise ValueError("targets must be a dict from names to policies, with at least one entry.")
    question = Question(
        targets=targets,
        gamma=gamma,
        horizon=horizon,
        features=features,
        trace=trace,
        values=values,
        start=start,
        seed=seed,
        device=device,
        tensorboard_log=tensorboard_log,
        progress_bar=progress.wanted(progress_bar),
    )
    data = as_dataset(transitions)
    if not data.repeatable:
        data.whole()
    found = answer(data, question, method)
    reports = {name: make_report(estimate) for name, estimate in found.by_name.items()}
    log_reports(question, reports, named=True)

    def difference(one: str, other: str) -> Difference:
        low, high = found.difference(one, other)
        least, most = found.by_name[one].possible
        value = reports[one].value - reports[other].value
        return Difference(value, (min(max(low, least - most), value), max(min(high, most - least), value)))

    differences = {(a, b): difference(a, b) for a, b in itertools.permutations(reports, 2)}
    return Ranking(dict(sorted(reports.items(), key=lambda item: -item[1].value)), differences)
