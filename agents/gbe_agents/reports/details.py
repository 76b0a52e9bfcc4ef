"""Outcomes, segments and risk, each set beside the behavior's: as a report's fields, and as text."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from gbe_agents.inference.answers import Details
from gbe_agents.inference.comparisons import differ
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.findings import Finding, note
from gbe_agents.reports.contents import Comparison, Contents, Quantity, Segment
from gbe_agents.reports.wording import number, share_of, table, with_interval, wrapped

Key = TypeVar("Key", bound=Hashable)


def quantity(estimate: Estimate, level: float) -> Quantity:
    return Quantity(float(np.clip(estimate.value, *estimate.possible)), estimate.interval(level))


def gap(one: Estimate, other: Estimate) -> Estimate:
    """Return the first less the second. A copy of the log has the behavior's very estimate, and no gap at all."""
    return Estimate(value=0.0) if one is other else one - other


def fields_of(own: Details, behavior: Details, level: float) -> dict[str, Any]:
    def compared(ones: Mapping[Key, Estimate], others: Mapping[Key, Estimate]) -> dict[Key, Comparison]:
        return {
            key: Comparison(*quantity(one, level), quantity(gap(one, others[key]), level), quantity(others[key], level))
            for key, one in ones.items()
            if key in others
        }

    segments = compared(own.segments, behavior.segments)
    lifts = {label: own.segments[label] - behavior.segments[label] for label in segments if label not in own.thin}
    return {
        "outcomes": compared(own.outcomes, behavior.outcomes),
        "segments": {key: Segment(*one, behavior.sizes[key], key in own.thin) for key, one in segments.items()},
        "segments_differ": differ(lifts, level) if len(lifts) > 1 else None,
        "quantiles": compared(own.quantiles, behavior.quantiles),
        "worst": compared(own.worst, behavior.worst),
    }


def about_thin_segments(details: Details) -> list[Finding]:
    message = f"These segments are too small to judge: {', '.join(map(str, details.thin))}."
    return [note("small_segments", message, "Merge them with others, or log more of them.")] * bool(details.thin)


def on_segments(report: Contents) -> str:
    if report.segments_differ is None:
        return ""
    how = "differs by more than noise" if report.segments_differ else "does not differ by more than noise"
    return f"Between the segments of {report.by}, the lift {how}."


def on_sensitivity(report: Contents) -> str:
    if report.sensitivity is None:
        return ""
    text = f"To undo the lift, a hidden factor would need a strength of {report.sensitivity.robustness:.0%}."
    strongest = [f"{name} has {one:.0%}" for name, one in report.sensitivity.benchmarks.items() if one >= 0.005][:2]
    return f"{text} Of the logged columns, {' and '.join(strongest) or 'none reaches 1%'}."


def as_text(report: Contents, title: str = "") -> list[str]:
    rows = [(title, "lift", "", "value", "the behavior's")]
    for label, one in report._details.items():
        lift = with_interval(*one.lift)
        share = share_of(one.lift.value, one.behavior.value)
        rows.append((f"  {label}", lift, share, with_interval(one.value, one.interval), number(one.behavior.value)))
    sentences = f"{on_segments(report)} {on_sensitivity(report)}".strip()
    return [table(rows), *[wrapped(sentences)] * bool(sentences)] if report._details else []
