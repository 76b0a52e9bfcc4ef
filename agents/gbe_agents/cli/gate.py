"""The release gate of `gbe rank`: whether one candidate is no worse than today's policy, as an exit status."""

import math
from collections.abc import Collection
from typing import NamedTuple

from gbe_agents.reports.ranking import Ranking
from gbe_agents.reports.wording import with_interval

PASSED, FAILED, UNDECIDED = 0, 3, 4  # 2 is a bad input


class Gate(NamedTuple):
    candidate: str
    margin: float
    status: int
    reason: str


def check_gate(name: str | None, margin: float | None, names: Collection[str]) -> None:
    if name is None and margin is not None:
        raise ValueError("--margin is for --gate. Name the candidate, as in --gate new.")
    if name is not None and name not in names:
        raise ValueError(f"--gate {name}: no --target has that name. There are {', '.join(names)}.")
    if margin is not None and not math.isfinite(margin):
        raise ValueError(f"--margin must be a number, in the units of the value; got {margin}.")


def gate_of(ranking: Ranking, name: str, margin: float) -> Gate:
    report = ranking.reports.get(name)
    if report is None or report.lift is None:
        return Gate(name, margin, UNDECIDED, f'The gate is undecided: "{name}" has no lift.')
    low, high = report.lift.interval
    lift = f'the lift of "{name}", {with_interval(*report.lift)},'
    limit = f"{0 - margin:g}"
    if high < -margin:
        return Gate(name, margin, FAILED, f"The gate is failed: {lift} is clearly below {limit}.")
    if low <= -margin:
        return Gate(name, margin, UNDECIDED, f"The gate is undecided: {lift} could be on either side of {limit}.")
    if report.warnings:
        return Gate(name, margin, UNDECIDED, f"The gate is undecided: {lift} has a warning.")
    return Gate(name, margin, PASSED, f"The gate is passed: {lift} is clearly above {limit}.")
