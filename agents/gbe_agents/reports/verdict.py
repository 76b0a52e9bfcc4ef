"""What to do, in the log's own words: switch, keep, or not yet known."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gbe_agents.reports import details
from gbe_agents.reports.contents import Contents
from gbe_agents.reports.wording import counted, number, remarks_by_text, share_of, with_interval

MOST_NAMED = 3  # rivals


class Verdict(NamedTuple):
    """What to do.

    Attributes:
        decision: "switch", "keep" or "unknown".
        candidate: The one to switch to; or else the one that comes nearest.
        reason: In the words of the page.
    """

    decision: str
    candidate: str
    reason: str


class Decision(NamedTuple):
    """`about` is the candidate that it turns on. `doubts` has each warning that bears on it, and whom that is about."""

    kind: str
    about: str
    headline: str
    sentences: list[str]
    doubts: dict[str, str]
    is_fragile: bool = False

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.kind, self.about, " ".join([self.headline, *self.sentences, *self.doubts]))


def decision_of(
    reports: Mapping[str, Contents], better: Sequence[str], contenders: Sequence[str], baseline: str | None = None
) -> Decision:
    """`reports` come best first, and `better` are those whose lift is clear. A `baseline` is today's policy."""
    reports = {name: one for name, one in reports.items() if name != baseline} or reports
    safe = [name for name in better if not reports[name].warnings]
    name = next(iter([*safe, *better, *reports]))
    best = reports[name]
    own = remarks_by_text({name: reports[name].warnings})
    if best.lift is None:
        return Decision("unknown", name, f"The policy is worth {with_interval(best.value, best.interval)}.", [], own)
    if safe:
        is_fragile = _is_fragile(best)
        headline = f'Switch to "{name}", but the result is fragile.' if is_fragile else f'Switch to "{name}".'
        rivals = [other for other in contenders if other != name]
        sentences = [_gain(name, best), *_side_effect(best), *_tie(rivals), *_hurt(best), *_hidden(best)]
        return Decision("switch", name, headline, sentences, {}, is_fragile)
    losing = [one for one in reports.values() if one.lift is not None and one.lift.interval[1] <= 0]
    doubts = remarks_by_text({key: one.warnings for key, one in reports.items()})
    if len(losing) == len(reports) and not doubts:
        return Decision("keep", name, "Keep today's policy.", [f"No candidate does better. {_gain(name, best)}"], {})
    if better or len(losing) == len(reports):
        sentences = [_gain(name, best), "But a warning puts that in doubt."]
        return Decision("unknown", name, "Not yet known.", sentences, own if better else doubts)
    sentences = [_gain(name, best), "That could be chance.", _what_would_settle(best)]
    return Decision("unknown", name, "Not yet known.", sentences, own)


def _is_fragile(report: Contents) -> bool:
    """Return whether a hidden factor no stronger than a logged column could undo the lift."""
    sensitivity = report.sensitivity
    return sensitivity is not None and sensitivity.robustness < max(sensitivity.benchmarks.values(), default=0)


def _tie(rivals: list[str]) -> list[str]:
    named = ", ".join(f'"{name}"' for name in rivals[:MOST_NAMED])
    if len(rivals) > MOST_NAMED:
        named += f" or {counted(len(rivals) - MOST_NAMED, 'other')}"
    return [f"The data cannot rule out that {named} would do as well."] if rivals else []


def _side_effect(report: Contents) -> list[str]:
    """Name the other outcome that clearly changes the most, for its size."""
    clear = {name: one for name, one in report.outcomes.items() if one.lift.interval[0] * one.lift.interval[1] > 0}
    if not clear:
        return []
    name = max(clear, key=lambda key: abs(clear[key].lift.value) / (abs(clear[key].behavior.value) or 1e-300))
    lift, before = clear[name].lift.value, clear[name].behavior.value
    change = share_of(lift, before) or number(lift)
    return [f"It would change {name} by {change}, from {number(before)} to {number(clear[name].value)}."]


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
