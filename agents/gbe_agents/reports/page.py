"""Reports as HTML: a page to hand on, or a cell's output in a notebook. The template escapes all text."""

import base64
import math
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import resources
from typing import NamedTuple

import jinja2

from gbe_agents.inference.intervals import Interval
from gbe_agents.reports import details, plots, wording
from gbe_agents.reports.bars import Bar, bars
from gbe_agents.reports.contents import Comparison, Contents
from gbe_agents.reports.verdict import Decision, decision_of
from gbe_gym.data.files import PathLike, replacing

MOST_SHOWN = 12  # candidates. The table of pairs grows as their square.
Reports = Mapping[str, Contents]
Differences = Mapping[tuple[str, str], tuple[float, Interval]]


class Image(NamedTuple):
    caption: str
    address: str

    @classmethod
    def of(cls, figure: plots.Picture, caption: str) -> "Image":
        return cls(caption, "data:image/png;base64," + base64.b64encode(figure._repr_png_(dpi=130)).decode())


class Page(NamedTuple):
    """`reports` come best first. A learned policy has its own `decision`, `rules`, and a budget's `curve`."""

    reports: Reports
    differences: Differences
    failures: Mapping[str, str]
    better: Sequence[str]
    contenders: Sequence[str]
    baseline: str | None = None
    decision: Decision | None = None
    rules: Sequence[str] = ()
    curve: Image | None = None

    @classmethod
    def of_one(cls, report: Contents) -> "Page":
        is_better = report.lift is not None and report.lift.interval[0] > 0
        return cls({"the candidate": report}, {}, {}, ["the candidate"] * is_better, [])

    def save(self, path: PathLike) -> None:
        page = self.rendered(whole=True)
        with replacing(path) as file:
            file.write(page.encode(errors="replace"))

    def rendered(self, whole: bool) -> str:
        decision = self.decision or decision_of(self.reports, self.better, self.contenders, self.baseline)
        shown = {*list(self.reports)[:MOST_SHOWN], decision.about}
        reports = {name: one for name, one in self.reports.items() if name in shown}
        lifts = {
            str(name): Comparison(one.value, one.interval or (-math.inf, math.inf), one.lift, one.behavior)
            for name, one in reports.items()
            if one.lift is not None and one.behavior is not None
        }
        return _template().render(
            whole=whole,
            reports=reports,
            names=list(reports),
            left_out=len(self.reports) - len(reports),
            best=reports[decision.about],
            differences=self.differences,
            baseline=self.baseline,
            rules=self.rules,
            curve=self.curve,
            failures=self.failures,
            decision=decision,
            lifts=bars(lifts, tuple(str(name) for name, one in reports.items() if one.warnings), as_shares=True),
            sections={name: _sections(one) for name, one in reports.items() if one._details},
            warnings=wording.remarks_by_text({name: report.warnings for name, report in reports.items()}),
            notes=wording.remarks_by_text({name: report.notes for name, report in reports.items()}),
            checks=_checks(reports),
            images=_images(reports, whole),
            wording=wording,
            details=details,
            plainly=_plainly,
        )


def _sections(report: Contents) -> list[tuple[str, str, list[Bar]]]:
    """Each with a title, a remark and its bars."""
    segments = {f"{label} ({one.episodes:,})": one for label, one in report.segments.items()}
    small = tuple(label for label, one in segments.items() if one.too_small)
    on_segments = f"{details.on_segments(report)} In brackets is each one's size."
    found = [
        ("Other outcomes", "", bars(report.outcomes, as_shares=True)),
        (
            f"For whom, by {report.by}",
            on_segments + " Orange ones are too small to judge." * bool(small),
            bars(segments, small),
        ),
        ("How bad it can get", "A 10% quantile is the total that 1 in 10 fall below.", bars(report._risk)),
    ]
    return [section for section in found if section[2]]


def _images(reports: Reports, whole: bool) -> list[Image]:
    best = next(iter(reports.values()))
    if len(reports) > 1:
        images = [
            Image.of(plots.ranking_figure(reports), f"Each candidate's value, with its {best._percent} interval.")
        ]
    else:
        images = [Image.of(plots.report_figure(best), "The estimate, beside other estimates from the same data.")]
    if whole and (replay := plots.replay_of(reports)) is not None:
        caption = "The learned model, fed the actions of rows that it was not fitted to, beside what was logged."
        images.append(Image.of(plots.replay_figure(replay), caption))
    if whole and best._week:
        images.append(Image.of(plots.week_figure(best._week), "Some logged steps, beside the best candidate's."))
    return images


def _plainly(text: str) -> str:
    """A message names data in memory by their Python type, which means nothing to whoever reads the page."""
    return re.sub(r"^the (frame|arrays)(?=[,:]|$)", "The log", text)


@cache
def _template() -> jinja2.Template:
    text = resources.files("gbe_agents.reports").joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Template(
        text, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


def _checks(reports: Reports) -> dict[tuple[str, str], dict[str, str]]:
    """For each assumption and outcome, each piece of evidence with the candidates that it is about."""
    evidence: dict[tuple[str, str], dict[str, list[str]]] = {}
    for name, report in reports.items():
        for assumption, outcome, text in report.checks:
            evidence.setdefault((assumption, outcome), {other: [] for other in reports})[name].append(text)
    return {key: wording.remarks_by_text(texts) for key, texts in evidence.items()}
