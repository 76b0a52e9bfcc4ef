"""What a reader has to say of a log."""

from collections.abc import Iterable
from typing import NamedTuple


class Remark(NamedTuple):
    """A note on what was left out or assumed; or, as a `doubt`, on what could not be settled.

    Remarks of one `kind` are given once, with the first one's text, and `{rows}` in it stands for their total.
    """

    kind: str
    text: str
    rows: int = 0
    doubt: bool = False

    @property
    def code(self) -> str:
        """The kind, without the column or the row that follows a colon."""
        return self.kind.partition(":")[0].replace(" ", "_")

    @property
    def worded(self) -> str:
        return self.text.replace("{rows}", f"{self.rows:,}")


def merged(remarks: Iterable[Remark]) -> tuple[Remark, ...]:
    by_kind: dict[str, Remark] = {}
    for remark in remarks:
        first = by_kind.get(remark.kind)
        by_kind[remark.kind] = remark if first is None else first._replace(rows=first.rows + remark.rows)
    return tuple(by_kind.values())


def worded(remarks: Iterable[Remark], doubts: bool) -> list[str]:
    return [one.worded for one in merged(remarks) if one.doubt == doubts]
