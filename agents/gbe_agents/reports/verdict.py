"""What to do, in the log's own words: switch, keep, or not yet known."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gbe_agents.reports import details
from gbe_agents.reports.contents import Contents
from gbe_agents.reports.wording import counted, number, remarks_by_text, share_of, with_interval


class Decision(NamedTuple):
    """`about` is the candidate that it turns on. `doubts` has each warning that bears on it, and whom that is about."""

    kind: str
    about: str
    headline: str
    sentences: list[str]
    doubts: dict[str, str]


def decision_of(reports: Mapping[str, Contents], better: Sequence[str], contenders: Sequence[str]) -> Decision:
    """`reports` come best first, and `better` are those whose lift is clear."""
    safe = [name for name in better if not reports[name].warnings]
    name = next(iter([*safe, *better, *reports]))
    best = reports[name]
    own = remarks_by_text({name: reports[name].warnings})
    if best.lift is None:
        return Decision("unknown", name, f"The policy is worth {with_interval(best.value, best.interval)}.", [], own)
    if safe:
        rivals = ", ".join(f'"{other}"' for other in contenders if other != name)
        tie = [f"The data cannot rule out that {rivals} would do as well."] * bool(rivals)
        sentences = [_gain(name, best), *tie, *_hurt(best), *_hidden(best)]
        return Decision("switch", name, f'Switch to "{name}".', sentences, {})
    losing = [one for one in reports.values() if one.lift is not None and one.lift.interval[1] <= 0]
    doubts = remarks_by_text({key: one.warnings for key, one in reports.items()})
    if len(losing) == len(reports) and not doubts:
        return Decision("keep", name, "Keep today's policy.", [f"No candidate does better. {_gain(name, best)}"], {})
    if better or len(losing) == len(reports):
        sentences = [_gain(name, best), "But a warning puts that in doubt."]
        return Decision("unknown", name, "Not yet known.", sentences, own if better else doubts)
    sentences = [_gain(name, best), "That could be chance.", _what_would_settle(best)]
    return Decision("unknown", name, "Not yet known.", sentences, own)


def _gain(name: str, report: Contents) -> str:
    assert report.lift is not None and report.behavior is not None
    (lift, ends), own, paid = report.lift, report.behavior.value, report._words.get("rewards", "reward")
    sign = -1 if paid.startswith("-") and "-" not in paid[1:] and "+" not in paid else 1
    shown = [share_of(sign * one, own) or number(sign * one) for one in (lift, *ends[::sign])]
    return (
        f'"{name}" would change {paid.lstrip("-") if sign < 0 else paid} by {shown[0]} against today\'s policy '
        f"({report._percent} interval: {shown[1]} to {shown[2]}), from {number(sign * own)} to "
        f"{number(sign * report.value)} {report._per}."
    )


def _hurt(report: Contents) -> list[str]:
    labels = [str(label) for label, one in report.segments.items() if one.lift.interval[1] < 0 and not one.too_small]
    return [f"It does worse where {report.by} is {' or '.join(labels)}."] * bool(labels)


def _hidden(report: Contents) -> list[str]:
    if report.sensitivity is None:
        return []
    return [f"This holds if the log has all that swayed today's decisions. {details.on_sensitivity(report)}"]


def _what_would_settle(report: Contents) -> str:
    needed = report._needed()
    if isinstance(needed, str):
        return needed
    return (
        f"About {counted(int(float(f'{needed:.2g}')), 'episode')} like these would settle it. The log has "
        f"{report.episodes:,}."
    )
