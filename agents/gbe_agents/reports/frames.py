"""Reports as rows of a frame."""

from collections.abc import Sequence

import polars as pl

from gbe_agents.inference.intervals import Interval
from gbe_agents.reports.contents import Contents, Quantity

COLUMNS = pl.Schema(
    {
        "value": pl.Float64(),
        "low": pl.Float64(),
        "high": pl.Float64(),
        "method": pl.String(),
        "correction": pl.Float64(),
        "bound": pl.Float64(),
        "warnings": pl.String(),
        "steps": pl.Int64(),
        "episodes": pl.Int64(),
        "gamma": pl.Float64(),
        "horizon": pl.Int64(),
        "seed": pl.Int64(),
        "version": pl.String(),
        "average": pl.Boolean(),
        "level": pl.Float64(),
        "codes": pl.String(),
        **{f"{name}{end}": pl.Float64() for name in ("lift", "behavior") for end in ("", "_low", "_high")},
        "robustness": pl.Float64(),
        "episodes_needed": pl.Int64(),
        "sequential": pl.Boolean(),
    }
)


def _cells(name: str, quantity: Quantity | None) -> dict[str, float | None]:
    cells = (None,) * 3 if quantity is None else (quantity.value, *quantity.interval)
    return dict(zip((name, f"{name}_low", f"{name}_high"), cells, strict=True))


def _details(report: Contents) -> dict[str, float | None]:
    """Such as `outcomes[cost]`, `segments[basic]_low` and `quantiles[0.1]_lift`."""
    cells: dict[str, float | None] = {}
    for field in ("outcomes", "segments", "quantiles", "worst"):
        for key, one in getattr(report, field).items():
            cells |= _cells(f"{field}[{key}]", Quantity(*one[:2])) | _cells(f"{field}[{key}]_lift", one.lift)
    return cells


def frame_of(
    reports: Sequence[Contents], names: Sequence[str] | None = None, leads: Sequence[tuple[float, Interval]] = ()
) -> pl.DataFrame:
    """With `names`, the rows are a ranking's, and each but the last has a lead over the next."""
    rows = []
    for report in reports:
        low, high = report.interval or (None, None)
        row = vars(report) | {"low": low, "high": high, "warnings": " ".join(report.warnings)}
        row["codes"] = " ".join(finding.code for finding in report.findings if finding.severity == "warning")
        row["robustness"] = report.sensitivity and report.sensitivity.robustness
        row["episodes_needed"] = None if isinstance(needed := report._needed(), str) else needed
        rows.append(row | _cells("lift", report.lift) | _cells("behavior", report.behavior))
    frame = pl.DataFrame({column: [row[column] for row in rows] for column in COLUMNS}, COLUMNS)
    frame = frame.hstack(pl.DataFrame([_details(report) for report in reports]).get_columns())
    if names is None:
        return frame
    gaps = [*((value, *interval) for value, interval in leads), (None, None, None)]
    lead = pl.DataFrame(gaps, dict.fromkeys(["lead", "lead_low", "lead_high"], pl.Float64), orient="row")
    policy = pl.Series("policy", [str(name) for name in names])
    return pl.DataFrame([policy, *frame.get_columns()[:3], *lead.get_columns(), *frame.get_columns()[3:]])
