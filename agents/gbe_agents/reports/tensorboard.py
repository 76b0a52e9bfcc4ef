"""A report's figures, as TensorBoard shows them."""

import math

from gbe_agents.reports.report import Report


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
