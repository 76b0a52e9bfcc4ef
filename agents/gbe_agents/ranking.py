"""Several candidate policies, judged on one log."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from gbe_agents.answer import check_start
from gbe_agents.evaluation import answer_from, report_of
from gbe_agents.inference.interval import difference_interval
from gbe_agents.report import Report, plain, wrapped
from gbe_agents.traces.rules import Rule
from gbe_gym.transitions import Transitions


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

    def __repr__(self) -> str:
        def shown(value: float, interval: Any) -> str:
            return f"{value:.4g} ({interval[0]:.4g} to {interval[1]:.4g})"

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
        return "\n".join(lines + [wrapped(remark) for remark in dict.fromkeys(remarks)])


def rank(
    transitions: Transitions,
    targets: Mapping[str, Any],
    *,
    gamma: Any = None,
    features: Any = None,
    trace: Rule | None = None,
    values: str = "state",
    start: Any = "episodes",
    seed: int | None = 0,
) -> Ranking:
    """Evaluate each named policy on the same data. The keywords are those of `evaluate`.

    Noise that two estimates share cancels in their difference, so it can be clear where their intervals overlap.
    """
    check_start(start)
    if not isinstance(targets, Mapping) or not targets or any(target is None for target in targets.values()):
        raise ValueError("targets must be a dict from names to policies, with at least one entry.")
    if not isinstance(transitions, Transitions):
        raise TypeError(f"rank needs gbe_gym.Transitions; got {type(transitions).__name__}.")
    settings = {"gamma": gamma, "features": features, "trace": trace, "values": values, "seed": seed}
    reports, readings = {}, {}
    for name, target in targets.items():
        answer, warnings = answer_from(transitions, target=target, **settings)
        reports[name] = report_of(answer, start, warnings)
        readings[name] = answer.fit, answer.reading(answer.start(start))
        answer.fit.release()
    differences = {
        (a, b): Difference(reports[a].value - reports[b].value, difference_interval(readings[a], readings[b]))
        for a, b in itertools.permutations(reports, 2)
    }
    return Ranking(dict(sorted(reports.items(), key=lambda item: -item[1].value)), differences)
