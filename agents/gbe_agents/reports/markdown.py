"""A ranking in a few lines of Markdown."""

import re
from collections.abc import Mapping

from gbe_agents.reports.contents import Contents
from gbe_agents.reports.verdict import Decision
from gbe_agents.reports.wording import counted, remarks_by_text, with_interval

MOST_SHOWN = 10  # candidates


def summary(decision: Decision, reports: Mapping[str, Contents], failures: Mapping[str, str]) -> str:
    best = reports[decision.about]
    shown = dict(list(reports.items())[:MOST_SHOWN]) | {decision.about: best}
    lines = [f"### {escaped(decision.headline)}", "", escaped(" ".join(decision.sentences)), ""]
    lines += [f"| Candidate | Lift ({best._percent} interval) | Value | Warnings |", "|---|---|---|---|"]
    for name, report in shown.items():
        lift = with_interval(*report.lift) if report.lift else ""
        value = with_interval(report.value, report.interval)
        lines.append(f"| {escaped(name)} | {lift} | {value} | {len(report.warnings) or 'none'} |")
    lines += ["", f"{counted(len(reports), 'candidate')}, on {counted(best.steps, 'step')}. {best._question}", ""]
    warnings = remarks_by_text({name: report.warnings for name, report in shown.items()})
    lines += [f"- **Warning ({escaped(names)}):** {escaped(text)}" for text, names in warnings.items()]
    lines += [f"- **Failed ({escaped(name)}):** {escaped(cause)}" for name, cause in failures.items()]
    return "\n".join(lines).rstrip() + "\n"


def escaped(text: object) -> str:
    return re.sub(r"([\\`*_\[\]<>|])", r"\\\1", " ".join(str(text).split()))
