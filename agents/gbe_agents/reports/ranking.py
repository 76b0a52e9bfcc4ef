"""Several candidate policies, judged on one log."""

import itertools
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gbe_agents.inference.answers import Answers
from gbe_agents.inference.comparisons import clearly_positive, contenders
from gbe_agents.inference.findings import warning
from gbe_agents.inference.task import Task
from gbe_agents.reports.contents import Quantity
from gbe_agents.reports.details import as_text, quantity
from gbe_agents.reports.markdown import summary
from gbe_agents.reports.report import Report, lift_of, make_report, within_reach
from gbe_agents.reports.verdict import Decision, Verdict, decision_of
from gbe_agents.reports.wording import plain, remarks_by_text, share_of, table, with_interval, wrapped
from gbe_gym.data.files import PathLike
from gbe_gym.data.source import Source

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

    from gbe_agents.reports.page import Page


Difference = Quantity  # the name under which it was released


@dataclass(frozen=True, repr=False)
class Ranking:
    """Candidates judged on one log. It prints as a table, and shows in Jupyter as a table with a picture.

    Attributes:
        reports: Each candidate's `Report` by name, best first.
        differences: For each two names, `differences[a, b]` has the `value` of a minus that of b, and its `interval`.
        better_than_behavior: The names whose lift is clearly above 0, allowing for the number of candidates.
        contenders: The names that could be the best, since no other is clearly ahead, allowing for the same.
        failures: For each candidate whose own code failed in the course of the work, the error.
        baseline: The candidate that stands in the behavior's place, here and in each report, if any.

    Examples:
        >>> from gbe_agents import rank
        >>> log = {"state": [0, 1] * 200, "action": [0, 0, 1, 1] * 100, "reward": [0, 3, 1, 0] * 100}
        >>> ranking = rank(log, {"copy": lambda x: x, "flip": lambda x: 1 - x}, gamma=1, ends="step")
        >>> ranking.order, ranking.differences["flip", "copy"].value
        (['flip', 'copy'], 2.0)
    """

    reports: dict[str, Report]
    differences: dict[tuple[str, str], Difference]
    failures: dict[str, str] = field(default_factory=dict)
    better_than_behavior: list[str] = field(default_factory=list)
    contenders: list[str] = field(default_factory=list)
    baseline: str | None = None

    @property
    def behavior(self) -> Quantity | None:
        """The `value` and the `interval` of the policy that wrote the log."""
        return self.reports[self.order[0]].behavior

    @property
    def order(self) -> list[str]:
        """The names, best first."""
        return list(self.reports)

    @property
    def verdict(self) -> Verdict:
        """The `decision`, which is "switch", "keep" or "unknown"; its `candidate`; and the `reason`."""
        return self._decision().verdict

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        pairs = itertools.combinations(self.order, 2)
        return {
            "verdict": self.verdict._asdict(),
            "order": self.order,
            "baseline": self.baseline,
            "behavior": plain(self.behavior),
            "better_than_behavior": self.better_than_behavior,
            "contenders": self.contenders,
            "reports": {name: report.to_dict() for name, report in self.reports.items()},
            "differences": [plain({"better": a, "worse": b, **self.differences[a, b]._asdict()}) for a, b in pairs],
            "failures": self.failures,
        }

    def to_frame(self) -> "pl.DataFrame":
        """A polars frame with a row for each candidate, best first, and its lead over the next."""
        import polars as pl

        from gbe_agents.reports.frames import frame_of

        leads = [self.differences[pair] for pair in itertools.pairwise(self.order)]
        frame = frame_of(list(self.reports.values()), self.order, leads)
        lists = {"better_than_behavior": self.better_than_behavior, "contender": self.contenders}
        decision, candidate, _ = self.verdict
        return frame.with_columns(
            **{key: np.isin(frame["policy"], list(map(str, names))) for key, names in lists.items()},
            verdict=pl.Series([decision if name == candidate else None for name in self.order], dtype=pl.String),
        )

    def to_html(self, path: PathLike) -> None:
        """Write one page that needs no network: the verdict, pictures of the lifts, and then the method.

        Args:
            path: The file, whose folder is made if need be.
        """
        self._page().save(path)

    def to_markdown(self) -> str:
        """A short summary, for a pull request: the verdict, the best candidates' lifts, and their warnings."""
        return summary(self._decision(), self.reports, self.failures)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the candidates' intervals, and any learned model beside held-out episodes.

        Args:
            path: A file to save the figure to as well.
        """
        from gbe_agents.reports.plots import ranking_figure, replay_of, saved

        return saved(ranking_figure(self.reports, replay_of(self.reports)), path)

    def _decision(self) -> Decision:
        return decision_of(self.reports, self.better_than_behavior, self.contenders, self.baseline)

    def _repr_html_(self) -> str:
        return self._page().rendered(whole=False)

    def _page(self) -> "Page":
        from gbe_agents.reports.page import Page

        return Page(
            self.reports, self.differences, self.failures, self.better_than_behavior, self.contenders, self.baseline
        )

    def __repr__(self) -> str:
        best = self.reports[self.order[0]]
        rows = [("policy", f"lift ({best._percent} interval)", "", "value", "lead over the next")]
        for name, after in itertools.zip_longest(self.order, self.order[1:]):
            report, lead, lift, share = self.reports[name], "", "", ""
            if after is not None:
                gap = self.differences[name, after]
                lead = with_interval(*gap) if gap.interval[0] > 0 else f"{with_interval(*gap)}, unclear"
            if report.lift is not None and report.behavior is not None:
                lift = with_interval(*report.lift)
                share = share_of(report.lift.value, report.behavior.value)
            rows.append((name, lift, share, with_interval(report.value, report.interval), lead))
        if self.behavior is not None and self.baseline is None:
            rows.append(("(the behavior)", "", "", with_interval(*self.behavior), ""))
        notes = dict.fromkeys(note for report in self.reports.values() for note in report.notes)
        warnings = remarks_by_text({name: report.warnings for name, report in self.reports.items()})
        remarks = [self._comparisons(), f"{best._question} {self._methods()}", *(f"Note: {note}" for note in notes)]
        remarks += [f"Warning ({names}): {text}" for text, names in warnings.items()]
        remarks += [f"Failed ({name}): {cause}" for name, cause in self.failures.items()]
        details = [text for name, report in self.reports.items() for text in as_text(report, str(name))]
        return "\n".join([table(rows), *details, *map(wrapped, remarks)])

    def _comparisons(self) -> str:
        better, best = (", ".join(map(str, names)) or "none" for names in (self.better_than_behavior, self.contenders))
        against = "the behavior" if self.baseline is None else f'the baseline, "{self.baseline}"'
        return f"Clearly better than {against}: {better}. Could be the best candidate: {best}."

    def _methods(self) -> str:
        best = self.reports[self.order[0]]
        methods = remarks_by_text({name: [report.method] for name, report in self.reports.items()})
        how = best.method if len(methods) == 1 else " and ".join(f"{one} ({names})" for one, names in methods.items())
        return f"Method {how}, on {best.steps:,} steps."


def make_ranking(found: Answers, failures: dict[str, str], task: Task, source: Source) -> Ranking:
    evidence = next(iter(found.by_name.values())).solution.evidence
    level = task.level_for(evidence.steps, evidence.episodes)
    if task.baseline in failures:
        raise ValueError(f"The baseline, {task.baseline!r}, failed. {failures[task.baseline]}")
    if task.baseline is not None:
        found = _against(task.baseline, found)
    solutions = {name: within_reach(answer.solution) for name, answer in found.by_name.items()}
    order = sorted(solutions, key=lambda name: -solutions[name].value)
    estimates = {name: solutions[name].estimate for name in order}
    uncovered = [name for name in order if not solutions[name].is_covered]

    def difference(one: str, other: str) -> Difference:
        value, interval = quantity(estimates[one] - estimates[other], level)
        return Difference(value, interval if found.stated_difference is None else found.stated_difference(one, other))

    lifts = {name: lift for name in order if (lift := lift_of(found.by_name[name])) is not None}
    return Ranking(
        reports={name: make_report(found.by_name[name], task, source) for name in order},
        differences={pair: difference(*pair) for pair in itertools.permutations(order, 2)},
        failures=failures,
        better_than_behavior=[name for name in clearly_positive(lifts, level) if name not in uncovered],
        contenders=contenders(estimates, level, uncovered),
        baseline=task.baseline,
    )


def _against(name: str, found: Answers) -> Answers:
    """Return the answers with one of them in the behavior's place. Its warnings bear on every lift."""
    base = found.by_name[name]
    solution = within_reach(base.solution)
    doubts = [
        warning(one.code, f'Of the baseline, "{name}": {one.message}', one.cure)
        for one in solution.findings
        if one.severity == "warning"
    ]
    answers = {}
    for key, answer in found.by_name.items():
        own = solution if key == name else answer.solution
        own = own.finding(*(one for one in doubts if one.code not in own.warnings))
        answers[key] = replace(
            answer,
            solution=own if answer.behavior is None else own.beside({"behavior": answer.behavior.value}),
            behavior=solution.estimate,
            reference=solution.estimate,
            behavior_details=base.details,
            sensitivity=None,
        )
    return found._replace(by_name=answers)
