"""Turning a column's cells into numbers, times, flags or ids. Nothing is guessed."""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NoReturn

import numpy as np
import polars as pl

from gbe_gym.data import checks
from gbe_gym.data.showing import DAY

FLAGS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero"], "1"),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso"], "0"),
}
BLANKS = ["nan", "none", "null", "na", "n/a", "[]", "#n/a", "<na>"]
_LIST = r"^(\w+\()?[\[(]"
_WRAPPING = r",\s*dtype=[\w.']+|(np\.)?[a-z]+\d*\(|[\[\]()]"
_TIME = r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|[A-Za-z]{3}.*\d{4}"
_NAMED_MONTH = r"\d\d?[ -][A-Za-z]{3,9}[ -]\d{4}|[A-Za-z]{3,9} \d\d?, \d{4}"
_DATE = rf"^({_NAMED_MONTH}|" r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[./-]\d\d?[./-]\d{4}|\d\d?/\d\d?/\d\d)($|[T ]\d)"
_TICKS = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_GROUPED = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 and 1.234 could be thousands


class Cells:
    """Reads the columns of one file, whose decimal mark it works out once."""

    def __init__(self) -> None:
        self.mark: str | None = None
        self.commas_possible = False  # whether the file's delimiter leaves room for decimal commas
        self.where: checks.Where = checks.row_number

    def begin(self, columns: list[Any], where: checks.Where) -> None:
        """Start on a sheet. The first numbers that show the decimal mark beyond doubt settle it."""
        self.where = where
        for mark in ".,":
            for column in columns if self.mark is None else []:
                if isinstance(column, pl.Series) and column.dtype == pl.String:
                    marked = column.str.contains(rf"^[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?$")
                    if (marked & ~column.str.contains(_GROUPED)).any():
                        self.mark = mark
                        break

    def numbers(self, column: Any, name: str, blanks: bool = False) -> np.ndarray:
        """One number or one array for each row. With `blanks`, an empty cell is NaN rather than an error."""
        column = as_typed(column)
        if isinstance(column, np.ndarray):
            return column
        if column.dtype == pl.Binary:
            self._refuse(column.is_not_null(), column, name, "Pickled data are never read. Log plain numbers.")
        if column.dtype == pl.String and blanks and plain_numbers(column) is None:
            column = column.set(column.str.to_lowercase().is_in(BLANKS).fill_null(False), None)
        simple = column.dtype == pl.String and self.mark != "," and (blanks or not column.has_nulls())
        if simple and self.mark is None and self.commas_possible:
            cause = "The point could be decimal or mark thousands. Write the numbers with no thousands separators."
            grouped = column.str.contains(_GROUPED) & column.str.contains(".", literal=True)
            if column.str.contains(r"^[-+]?[1-9]\d{0,2}$").any():
                self._refuse(grouped, column, name, cause)
        if simple and (plain := plain_numbers(column)) is not None:
            return plain.to_numpy(writable=True)
        if not blanks and column.has_nulls():
            self._refuse(column.is_null(), column, name, "Fill it in.")
        if column.dtype == pl.String and not column.str.contains(_LIST).any():
            return self._parse(self._with_point(column, name), column, name).to_numpy(writable=True)
        if column.dtype == pl.String:
            column = self._split(column, name)
        if column.dtype.is_nested():
            return self._arrays(column, name)
        if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
            self._refuse(column.is_not_null(), column, name, "It must be a number.")
        exact = column.dtype in (pl.Boolean, pl.Float32) or column.dtype.is_integer()
        return (column if exact and not column.has_nulls() else column.cast(pl.Float64)).to_numpy(writable=True)

    def steps(self, column: Any, name: str) -> np.ndarray:
        """Numbers, or times as seconds."""
        column = as_typed(column)
        if isinstance(column, pl.Series) and column.dtype == pl.Date:
            column = column.cast(pl.Datetime)
        if isinstance(column, pl.Series) and column.dtype.is_temporal():
            column = column.to_physical() / _TICKS[getattr(column.dtype, "time_unit", "ns")]
        elif isinstance(column, pl.Series) and column.dtype == pl.String and column.head(9).str.contains(_TIME).any():
            seconds = pl.Series([None if cell is None else _seconds(cell) for cell in column], dtype=pl.Float64)
            self._refuse(seconds.is_null(), column, name, "A time must be written as 2030-12-31 23:59:00.")
            column = seconds
        return self.numbers(column, name)

    def days(self, column: Any, name: str, blanks: bool) -> np.ndarray:
        """Dates and times, as days since 1970."""
        column = as_typed(column)
        if column.dtype != pl.String:
            return self.numbers(column.cast(pl.Datetime("ms")).to_physical() / (1e3 * DAY), name, blanks)
        distinct = [cell for cell in column.drop_nulls().unique() if cell.lower() not in (*BLANKS, "nat")]
        seconds = column.replace_strict(distinct, list(map(_seconds, distinct)), default=None, return_dtype=pl.Float64)
        cause = "A date must be written as 2030-12-31, since day and month could be either way round."
        self._refuse(seconds.is_null() & column.is_in(distinct).fill_null(False), column, name, cause)
        return self.numbers(seconds / DAY, name, blanks)

    def flags(self, column: Any, name: str) -> np.ndarray:
        column = as_typed(column)
        if isinstance(column, pl.Series) and column.dtype == pl.String:
            digits = column.str.to_lowercase().replace(FLAGS).str.replace(r"^([01])[.,]0*$", "$1")
            self._refuse(~digits.is_in(["0", "1"]).fill_null(False), column, name, "It must be true, false, 1 or 0.")
            return (digits == "1").to_numpy(writable=True)
        return checks.flags(self.numbers(column, name), name, self.where)

    def ids(self, column: Any, name: str) -> np.ndarray:
        """A 64-bit hash of each label, so that long ids and text work alike."""
        column = _as_text(column) if isinstance(column, list) else pl.Series(column)
        self._refuse(column.is_null(), column, name, "Every row needs its episode's id.")
        rounded = "A long id was saved as a float, which merges episodes. Save ids as whole numbers or as text."
        if column.dtype.is_float():
            self._refuse(column.abs() >= (2**24 if column.dtype == pl.Float32 else 2**53), column, name, rounded)
        elif column.dtype == pl.String:
            self._refuse(column.str.contains(r"^\d[.,]\d+[eE]\+?\d\d$"), column, name, rounded)
        return column.hash().to_numpy()

    def labels(self, column: Any, name: str, blanks: bool = False) -> np.ndarray:
        """Whole numbers as they are, and a hash of any other label, so that every format gives the same."""
        column = pl.Series(as_typed(column), nan_to_null=True)
        column = column.bin.encode("hex") if column.dtype == pl.Binary else column  # such as a UUID
        if not blanks:
            self._refuse(column.is_null(), column, name, "Every row needs one.")
        numbers = column.cast(pl.Float64, strict=False)
        if (column.dtype.is_float() or blanks) and (numbers % 1 != 0).any():
            self._refuse(numbers % 1 != 0, column, name, "It must be a label or a whole number.")
        text = (column.cast(pl.Int64, strict=False) if column.dtype.is_numeric() else column).cast(pl.String)
        whole = text.str.replace(r"\.0+$", "").cast(pl.Int64, strict=False)
        hashed = column.cast(pl.String).hash().to_numpy().view(np.int64)
        return np.where(whole.is_null().to_numpy(), hashed, whole.fill_null(0).to_numpy())

    def _with_point(self, column: pl.Series, name: str) -> pl.Series:
        if self.mark == ",":
            thousands = column.str.contains(r"^[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?$").fill_null(False)
            column = column.str.replace_all(".", "", literal=True).zip_with(thousands, column)
            cause = "Other numbers here have decimal commas, so this one is ambiguous. Use one decimal mark."
            self._refuse(column.str.contains(".", literal=True), column, name, cause)
            return column.str.replace(",", ".", literal=True)
        cause = "The comma is ambiguous. Use one decimal mark throughout, and no thousands separators."
        self._refuse(column.str.contains(r"^[-+]?[\d.]*,[\d,.]*$"), column, name, cause)
        return column

    def _parse(self, text: pl.Series, cells: pl.Series, name: str, each: int = 1) -> pl.Series:
        """Numbers from text, of which each of `cells` gave `each` pieces."""
        if (numbers := plain_numbers(text)) is not None:
            return numbers
        text = text.str.replace("\N{MINUS SIGN}", "-").str.to_lowercase().replace({"true": "1", "false": "0"})
        numbers = text.cast(pl.Float64, strict=False)
        bad = (numbers.is_null() & text.is_not_null()).reshape((len(cells), each)).arr.any()
        packed = bad & cells.str.contains(r"^[A-Za-z0-9+/=]{40,}$")
        cause = "That looks pickled or compressed, which is never read. Log plain numbers (RLlib: "
        self._refuse(packed, cells, name, cause + "output_compress_columns=[]).")
        self._refuse(bad, cells, name, "It must be a number, or a whole list of numbers.")
        return numbers

    def _split(self, column: pl.Series, name: str) -> pl.Series:
        """Lists as JSON, Python or NumPy print them. Where something else parts the numbers, commas are decimal."""
        cause = "Brackets could mean a negative number or a list. Write a minus sign, or [square brackets]."
        self._refuse(column.str.contains(r"^\(\s*[\d.]+(e[-+]?\d+)?\s*\)$"), column, name, cause)
        self._refuse(~column.str.contains(_LIST), column, name, "Other rows hold lists. Use one form throughout.")
        text = column.str.replace_all(_WRAPPING, " ").str.strip_chars()
        if text.str.contains(r";|\d\s+[-+\d]").any() and not text.str.contains(r",\s").any():
            text = text.str.replace_all(",", ".", literal=True)
        pieces = text.str.extract_all(r"[^\s,;]+")
        size = self._common_length(pieces, name)
        filled = pieces.drop_nulls()
        flat = pl.Series(np.full(len(column) * size, None), dtype=pl.String)
        flat.scatter(np.flatnonzero(np.repeat(pieces.is_not_null().to_numpy(), size)), filled.explode())
        return self._parse(flat, column, name, size).reshape((len(column), size))

    def _arrays(self, column: pl.Series, name: str) -> np.ndarray:
        present = column.is_not_null().to_numpy()
        values = column.drop_nulls()
        shape: list[int] = []
        while isinstance(values.dtype, pl.List | pl.Array):
            lists = values.cast(pl.List(values.dtype.inner))
            if not shape:
                shape.append(self._common_length(column.cast(lists.dtype), name))
            elif lists.list.len().n_unique() == 1:
                shape.append(lists.list.len()[0])
            else:
                self._refuse(column.is_not_null(), column, name, "Its inner lists differ in length.")
            values = lists.explode()
        if not (values.dtype.is_numeric() or values.dtype == pl.Boolean):
            self._refuse(column.is_not_null(), column, name, "It must be a list of numbers.")
        numbers = self.numbers(values, name, blanks=True).reshape(-1, *shape)
        if present.all():
            return numbers
        padded = np.full((len(column), *shape), np.nan)
        padded[present] = numbers
        return padded

    def _common_length(self, lists: pl.Series, name: str) -> int:
        lengths = lists.list.len()
        size = int(lengths.drop_nulls().mode().max() or 1)  # type: ignore[arg-type]
        self._refuse(lengths != size, lists, name, f"The other rows hold {size} numbers each.")
        return size

    def _refuse(self, bad: pl.Series, column: pl.Series, name: str, cause: str) -> None:
        if bad.any():
            self._fail(int(bad.arg_true()[0]), column, name, cause)

    def _fail(self, row: int, column: pl.Series, name: str, cause: str) -> NoReturn:
        cell = column.slice(row, 1).to_list()[0]
        shown = "empty" if cell is None else repr(cell)[:60]
        raise ValueError(f"{self.where(row)}: {name.strip()} is {shown}. {cause}")


def holds_dates(column: Any) -> bool:
    typed = as_typed(column[:1000] if isinstance(column, list) else column)
    if not isinstance(typed, pl.Series) or typed.dtype != pl.String:
        return isinstance(typed, pl.Series) and typed.dtype in (pl.Date, pl.Datetime)
    return bool(typed.drop_nulls().head(50).str.contains(_DATE).sum() > min(typed.count(), 50) / 4)


def _seconds(text: str) -> float | None:
    """Of an ISO time, or of hours and minutes. Day and month in any other order could be either way round."""
    if clock := re.fullmatch(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?", text):
        return float(np.dot([float(part or 0) for part in clock.groups()], [86_400, 3600, 60, 1]))
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text)  # with points, the day always comes first
    for layout in ("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y") if re.fullmatch(_NAMED_MONTH, text) else ():
        with suppress(ValueError):
            return datetime.strptime(text.replace("-", " "), layout).replace(tzinfo=UTC).timestamp()
    try:
        time = datetime.fromisoformat(text.replace("/", "-").removesuffix(" UTC"))
    except ValueError:
        return None
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def plain_numbers(text: pl.Series) -> pl.Series | None:
    """The numbers, if every cell that is not empty holds one in the usual form."""
    casts = (text.cast(kind, strict=False) for kind in (pl.Int64, pl.Float64))
    return next((numbers for numbers in casts if numbers.null_count() == text.null_count()), None)


def as_typed(column: Any) -> Any:
    """Arrays of numbers stay as they are. Anything else becomes a Series, of text if need be."""
    if isinstance(column, list):
        try:
            array = np.array(column)
        except ValueError:  # lists of unequal length
            return _as_text(column)
        return array if array.dtype.kind in "biuf" else _as_text(column)
    if isinstance(column, np.ndarray):
        return column if column.dtype.kind in "biuf" else _as_text(column.astype(str).tolist())
    if column.dtype == pl.Object:
        return _as_text([None if cell is None else str(cell) for cell in column])
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column


def _as_text(cells: list[Any]) -> pl.Series:
    return pl.Series([_cell_as_text(cell) for cell in cells], dtype=pl.String)


def _cell_as_text(cell: object) -> str | None:
    if isinstance(cell, str):
        return cell.strip() or None
    return None if cell is None else json.dumps(cell)
