"""Observations and actions that are words. Each word becomes its place in the sorted list of its column's words."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from gbe_gym.data.showing import NO_LABEL
from gbe_gym.logs.cells import BLANKS, Cells, as_typed, holds_dates
from gbe_gym.logs.gaps import has_gaps
from gbe_gym.logs.names import Place
from gbe_gym.logs.sheet import Sheet

MOST_WORDS, MOST_LEVELS = 10_000, 30
GROUPS = {
    "observations": "observations",
    "next_observations": "observations",
    "actions": "actions",
    "target_actions": "actions",
}
# Numbers in any style, lists, flags and packed data. These get their own message, where they cannot be read.
_NO_WORD = re.compile(
    r"[\W\d_]*\d[\W\d_]*(e[-+]?\d+)?|[-+]?inf\w*|true|false|(\w+\()?[\[({].*|[\w+/=]{40,}|", re.I | re.S
)
# Bands such as 18-29, 50+, <18 and (18, 29].
_BAND = re.compile(
    r"\D?[\d.,]+\s*[-\N{EN DASH}]\s*\D?[\d.,]+%?|\D?[\d.,]+%?\+|[<>\u2264\u2265]=?\s*\D?[\d.,]+%?|\(.*,.*\]|\[.*,.*\)"
)
_DECORATION = re.compile(r"\x1b\[[\d;]*m|</?\w+>|[\s*_`]|\.$")

Found = dict[str, list[Place]]


@dataclass
class Categories:
    """What a whole log shows of its columns.

    Attributes:
        words: By the usual name of their place, which observations share with next observations.
        has_gaps: Whether any observation that is a number is missing.
        gaps: For each such coordinate, the value that fills them.
    """

    words: dict[str, np.ndarray] = field(default_factory=dict)
    has_gaps: bool = False
    gaps: dict[int, float] = field(default_factory=dict)

    @classmethod
    def gathered(cls, sheets: Iterable[tuple[Sheet, Found, str]], is_small: bool) -> "Categories":
        """The first sheet shows which columns hold words.

        A large log with neither words nor gaps there is not read on.
        """
        seen: dict[str, set[str]] | None = None
        gaps = False
        for sheet, found, file in sheets:
            if seen is None:
                labels = {place.column for place in found.get("labels", [])}
                places = ((key, place.column) for key, place, role in _places(found) if role in GROUPS.values())
                seen = {key: set() for key, name in places if name in labels or _holds_words(sheet.columns[name])}
            for key, place, role in _places(found):
                if key in seen:
                    seen[key] |= _words_of(sheet.columns[place.column], role)
                    if len(seen[key]) > MOST_WORDS:
                        raise ValueError(
                            f"{file}: {place.column.strip()} holds more than {MOST_WORDS:,} different texts, which is "
                            "the limit for categories. Leave the column out, or log numbers that describe it."
                        )
                elif role == "observations":
                    gaps = gaps or has_gaps(sheet.columns[place.column])
            if not seen and (gaps or not is_small):
                break
        return cls({key: np.array(sorted(words)) for key, words in (seen or {}).items()}, gaps)

    def lookalikes(self) -> tuple[str, str] | None:
        """Two words of one column that differ only in case, spacing, markup, a last period or their encoding."""
        for words in self.words.values():
            seen: dict[str, str] = {}
            for word in words.tolist():
                plain = _DECORATION.sub("", unicodedata.normalize("NFKC", word).casefold())
                if len(plain) > 1 and seen.setdefault(plain, word) != word:
                    return seen[plain], word
        return None

    def of(self, field: str, place: Place) -> np.ndarray | None:
        return self.words.get(place.under(GROUPS[field])) if self.words else None

    def numbers(self, field: str, place: Place, column: object, cells: Cells) -> np.ndarray:
        """Those of any column of observations or actions. A missing next observation is NaN."""
        words = self.of(field, place)
        is_observed = GROUPS[field] == "observations"
        blanks = field == "next_observations" or (is_observed and self.has_gaps)
        if words is None:
            return (
                cells.days(column, place.column, blanks)
                if is_observed and holds_dates(column)
                else cells.numbers(column, place.column, blanks)
            )
        text = _text(column).fill_null(NO_LABEL) if field == "observations" else _text(column)
        codes = text.replace_strict(words, np.arange(len(words)), default=None, return_dtype=pl.Int64)
        return cells.numbers(codes, place.column, blanks)


def _words_of(column: object, role: str) -> set[str]:
    """A gap in the observations is one more label."""
    text = _text(column).unique()
    words = set(text.fill_null(NO_LABEL) if role == "observations" else text.drop_nulls())
    return {word for word in words if role != "next_observations" or word.lower() not in BLANKS}


def _places(found: Found) -> Iterator[tuple[str, Place, str]]:
    for name, group in GROUPS.items():
        for place in found.get(name, []):
            yield place.under(group), place, name


def _text(column: object) -> pl.Series:
    return pl.Series(as_typed(column)).cast(pl.String).str.replace_all("\0", "", literal=True).str.strip_chars()


def _holds_words(column: object) -> bool:
    """Where most of the distinct cells are numbers, a word among them is a mistake, and no category."""
    typed = as_typed(column)
    if not isinstance(typed, pl.Series) or typed.dtype != pl.String:
        return False
    distinct = [cell for cell in typed.drop_nulls().head(1000).unique() if cell.lower() not in BLANKS]
    words = sum(not _NO_WORD.fullmatch(cell) or bool(_BAND.fullmatch(cell)) for cell in distinct)
    return (words > len(distinct) / 2 or _are_labels(distinct)) and not holds_dates(typed)


def _are_labels(distinct: list[str]) -> bool:
    """A few levels such as 0% and 10%; or versions such as 1.1 and 1.10, which as numbers would be one."""
    if not 1 < len(distinct) <= MOST_LEVELS:
        return False
    if all(re.fullmatch(r"\d+(\.\d+)? ?%", cell) for cell in distinct):
        return True
    are_dotted = all(re.fullmatch(r"\d+\.(0|[1-9]\d*)", cell) for cell in distinct)
    return are_dotted and len(set(map(float, distinct))) < len(distinct)
