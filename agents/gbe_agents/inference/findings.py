"""What there is to say of an answer. Code looks at a finding's `code`, and never at its words."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from gbe_gym.data.remarks import Remark, merged

Severity = Literal["warning", "note"]
# With one of these the data cannot show what the candidate would do, so it is never called better than another.
NOT_COVERED = frozenset(
    {
        "action_never_taken",
        "behavior_not_random",
        "ratio_below_one",
        "ratio_low_in_some_states",
        "undetermined",
        "outside_data",
        "poor_overlap",
        "too_little_dither",
    }
)


class Finding(NamedTuple):
    """A reason not to believe an answer, or a note on how it was made.

    Attributes:
        code: A name that stays the same from release to release, such as "hidden_state".
        severity: "warning" or "note".
        message: What was found.
        cure: What to do about it. A note may have none.
    """

    code: str
    severity: Severity
    message: str
    cure: str

    @property
    def text(self) -> str:
        return f"{self.message} {self.cure}".strip()


def warning(code: str, message: str, cure: str) -> Finding:
    return Finding(code, "warning", message, cure)


def note(code: str, message: str, cure: str = "") -> Finding:
    return Finding(code, "note", message, cure)


def from_text(code: str, text: str, is_warning: bool) -> Finding:
    """For the words of a reader, a policy or a user's method, where a warning ends with its cure."""
    if not is_warning:
        return note(code, text)
    parts = re.fullmatch(r"(.*\.) ([A-Z].*)", text, re.DOTALL)
    return warning(code, *parts.groups()) if parts else warning(code, text, "")


def from_remarks(remarks: Iterable[Remark]) -> list[Finding]:
    return [from_text(remark.code, remark.worded, remark.doubt) for remark in merged(remarks)]


def texts(findings: Iterable[Finding], severity: Severity) -> list[str]:
    return [finding.text for finding in findings if finding.severity == severity]
