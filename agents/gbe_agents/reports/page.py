"""Reports as HTML: a page to hand on, or a cell's output in a notebook. The template escapes all text."""

import base64
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import NamedTuple

import jinja2

from gbe_agents.inference.intervals import Interval
from gbe_agents.reports import plots, wording
from gbe_agents.reports.contents import Contents
from gbe_gym.data.files import PathLike, replacing

Reports = Mapping[str, Contents]
Differences = Mapping[tuple[str, str], tuple[float, Interval]]


class Image(NamedTuple):
    caption: str
    address: str

    @classmethod
    def of(cls, figure: plots.Picture, caption: str) -> "Image":
        return cls(caption, "data:image/png;base64," + base64.b64encode(figure._repr_png_(dpi=130)).decode())


def save_page(reports: Reports, differences: Differences, failures: Mapping[str, str], path: PathLike) -> None:
    page = _rendered(reports, differences, failures, whole=True)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def notebook_cell(reports: Reports, differences: Differences, failures: Mapping[str, str]) -> str:
    return _rendered(reports, differences, failures, whole=False)


def _rendered(reports: Reports, differences: Differences, failures: Mapping[str, str], whole: bool) -> str:
    best = next(iter(reports.values()))
    if len(reports) > 1:
        images = [
            Image.of(plots.ranking_figure(reports), f"Each candidate's value, with its {best._percent} interval.")
        ]
    else:
        images = [Image.of(plots.report_figure(best), "The estimate, beside other estimates from the same data.")]
    if whole and (replay := plots.replay_of(reports)) is not None:
        caption = "The learned model, fed the actions of stretches that it was not fitted to, beside what was logged."
        images.append(Image.of(plots.replay_figure(replay), caption))
    return _template().render(
        whole=whole,
        reports=reports,
        names=list(reports),
        best=best,
        differences=differences,
        failures=failures,
        question=best._question,
        verdict=_verdict(reports, differences),
        warnings=wording.remarks_by_text({name: report.warnings for name, report in reports.items()}),
        notes=wording.remarks_by_text({name: report.notes for name, report in reports.items()}),
        checks=_checks(reports),
        images=images,
        wording=wording,
    )


@cache
def _template() -> jinja2.Template:
    text = resources.files("gbe_agents.reports").joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Template(
        text, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


def _verdict(reports: Reports, differences: Differences) -> str:
    (name, best), *others = reports.items()
    rivals = [f'"{other}"' for other, _ in others if differences[name, other][1][0] <= 0]
    if not others:
        verdict = f"The policy is worth {wording.with_interval(best.value, best.interval)}."
    elif rivals:
        verdict = f'"{name}" has the highest estimate, but the data cannot tell it apart from {", ".join(rivals)}.'
    else:
        verdict = f'"{name}" is ahead of every other candidate, by more than the uncertainty.'
    if any(report.warnings for report in reports.values()):
        return f"{verdict} Read the warnings before you rely on this."
    return verdict


def _checks(reports: Reports) -> dict[tuple[str, str], dict[str, str]]:
    """For each assumption and outcome, each piece of evidence with the candidates that it is about."""
    evidence: dict[tuple[str, str], dict[str, list[str]]] = {}
    for name, report in reports.items():
        for assumption, outcome, text in report.checks:
            evidence.setdefault((assumption, outcome), {other: [] for other in reports})[name].append(text)
    return {key: wording.remarks_by_text(texts) for key, texts in evidence.items()}
