"""Numbers and names as people read them."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping, Sequence

BASELINE_NAMES = {
    "behavior": "behavior's own return",
    "fitted_behavior": "behavior, by the same fit",
    "per_decision_is": "per-decision importance sampling",
    "weighted_is": "weighted importance sampling",
    "weighted_per_decision_is": "weighted per-decision sampling",
    "doubly_robust": "doubly robust",
    "weighted_doubly_robust": "weighted doubly robust",
    "direct": "reward model alone",
    "uncorrected": "before the correction",
    "observation_alone": "without the history",
    "counts": "counts",
    "lstd0": "LSTD(0)",
    "lstd": "LSTD",
    "fqe": "fitted Q evaluation",
    "model": "learned model",
}


def printable(text: object) -> str:
    """With control characters spelled out, so that a name cannot steer a terminal or break a table."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def wrapped(text: str, indent: int = 2) -> str:
    return textwrap.fill(
        printable(text), 100, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns that line up."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
    return "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def span(interval: tuple[float, float] | None, digits: int = 4) -> str:
    return "" if interval is None else f"{number(interval[0], digits)} to {number(interval[1], digits)}"


def with_interval(value: float, interval: tuple[float, float] | None) -> str:
    return number(value) if interval is None else f"{number(value)} ({span(interval)})"


def share_of(lift: float, behavior: float) -> str:
    """A lift in per cent of the behavior's value, where that is a size to go by."""
    return f"{lift / abs(behavior):+.1%}" if abs(lift) < 10 * abs(behavior) else ""


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" if count == 1 else f"{count:,} {thing}s"


def remarks_by_text(remarks: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """From each candidate's remarks to each distinct remark, with the candidates that it is about."""
    names: dict[str, list[str]] = {}
    for name, texts in remarks.items():
        for text in texts:
            names.setdefault(text, []).append(str(name))
    return {text: "all" if len(own) == len(remarks) > 1 else ", ".join(own) for text, own in names.items()}


def plain(value: object) -> object:
    """Fit for JSON, which has no infinity."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if dataclasses.is_dataclass(value):
        value = {one.name: getattr(value, one.name) for one in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
