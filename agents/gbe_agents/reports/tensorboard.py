"""A report's figures, as TensorBoard shows them."""

import math

from gbe_agents.core.question import Question
from gbe_agents.reports.report import Report
from gbe_agents.reports.wording import printable


def log_reports(question: Question, reports: dict[str, Report], named: bool) -> None:
    if (writer := question.writer) is None:
        return
    for name, report in reports.items():
        scalars = report_scalars(report)
        between = f"/{printable(name)}/" if named else "/"
        writer.scalars({tag.replace("/", between): value for tag, value in scalars.items()}, report.steps)
        if not named:
            writer.figure("estimate/ladder", report.plot(), report.steps)
    writer.close()


def report_scalars(report: Report) -> dict[str, float]:
    low, high = report.interval or (None, None)
    values = {
        "estimate/value": report.value,
        "estimate/low": low,
        "estimate/high": high,
        "estimate/lift": report.lift and report.lift.value,
        "estimate/true_value": report.true_value,
        "estimate/warnings": len(report.warnings),
        "error/value": report.error,
        "trace/bound": report.bound,
    }
    return {tag: float(value) for tag, value in values.items() if value is not None and math.isfinite(value)}
