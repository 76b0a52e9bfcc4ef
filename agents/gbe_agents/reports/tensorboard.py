"""A report's figures, as TensorBoard shows them."""

import math

from gbe_agents.core.events import TensorBoardWriter
from gbe_agents.core.question import Question
from gbe_agents.reports.report import Report
from gbe_agents.reports.wording import printable


def log_reports(question: Question, reports: dict[str, Report], named: bool) -> None:
    if (writer := question.writer) is None:
        return
    if question.tensorboard_step is not None:  # the losses of each fit stay in a run of their own
        writer.close()
        writer = TensorBoardWriter(writer.root.parent, continues=True)
    for name, report in reports.items():
        step = report.steps if question.tensorboard_step is None else int(question.tensorboard_step)
        between = f"/{printable(name)}/" if named else "/"
        writer.scalars({tag.replace("/", between): value for tag, value in report_scalars(report).items()}, step)
        if not named:
            writer.figure("estimate/ladder", report.plot(), step)
    writer.close()


def report_scalars(report: Report) -> dict[str, float]:
    low, high = report.interval or (None, None)
    values = {
        "estimate/value": report.value,
        "estimate/low": low,
        "estimate/high": high,
        "estimate/lift": report.lift and report.lift.value,
        "estimate/lift_low": report.lift and report.lift.interval[0],
        "estimate/lift_high": report.lift and report.lift.interval[1],
        "estimate/true_value": report.true_value,
        "estimate/warnings": len(report.warnings),
        "error/value": report.error,
        "trace/bound": report.bound,
    }
    return {tag: float(value) for tag, value in values.items() if value is not None and math.isfinite(value)}
