"""Parses the lines, cells, numbers and units of text files, as programs and spreadsheets write them."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..survey import SurveyError

_TAIL_LINES = 7  # the last lines of a file, whose number formats are compared to detect truncation
DETECTION_LINES = 200  # a format must be recognisable within this many lines
_SNIFF_BYTES = 1024  # bytes examined to tell text from binary content
_MAX_CONTROL_FRACTION = 0.02  # the fraction of control codes that text may contain
_NODATA_THRESHOLD = 1e30  # programs write infinity, or the largest float, for a missing value
_METRES_PER_FOOT = 0.3048
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9}
_OHMS = ("ohm", "ω", "o", "?")  # old code pages turn Ω into "o" or "?"
_METRIC_LENGTHS = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
_LENGTHS = _METRIC_LENGTHS | {"ft": _METRES_PER_FOOT, "feet": _METRES_PER_FOOT, "foot": _METRES_PER_FOOT}


def _with_si_prefixes(*names: str) -> dict[str, float]:
    """Return the factor to SI for each of the unit `names` under each prefix."""
    return {prefix + name: factor for prefix, factor in _PREFIXES.items() for name in names}


# For each quantity, the factor that converts each spelling of a unit to SI.
UNITS = {
    "length": _LENGTHS | {name + "s": factor for name, factor in _LENGTHS.items() if len(name) > 4},
    "voltage": _with_si_prefixes("v", "volt", "volts"),
    "current": _with_si_prefixes("a", "amp", "amps", "ampere", "amperes"),
    "resistance": _with_si_prefixes(*_OHMS, "ohms", "v/a"),
    "resistivity": {o + m: a * b for o, a in _with_si_prefixes(*_OHMS).items() for m, b in _LENGTHS.items()},
    "share": {"%": 1e-2, "percent": 1e-2, "pct": 1e-2, "‰": 1e-3, "1": 1.0},
}

_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None})
_PLAIN_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_MISSING_MARKERS = {"", "-", "--", "*", "na", "n/a", "null", "none"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|[A-Z]{3,5}[!?])")


class Row(NamedTuple):
    """One line of a file: its number (from 1), its stripped text and its cells."""

    line_number: int
    text: str
    cells: list[str]

    def error(self, message: str) -> SurveyError:
        """Return a `SurveyError` that names this line, for the caller to raise."""
        return SurveyError(f"line {self.line_number}: {message}")

    @property
    def is_comment(self) -> bool:
        return self.text.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(self.text)

    @property
    def is_numeric(self) -> bool:
        """Whether the row has at least one number, and otherwise only missing values."""
        return any(map(is_number, self.cells)) and all(
            is_number(cell) or is_missing(cell) for cell in self.cells
        )


def decode(content: bytes) -> str:
    """Decode UTF-16, UTF-8 or Windows-1252, and replace look-alike characters with plain ones."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            # Guessing the code page is safe, since only words and units go beyond ASCII.
            text = content.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text)  # normalises no-break spaces and full-width digits
    return text.translate(_LOOKALIKES).rstrip("\x1a")  # the end-of-file mark of DOS programs


def is_text(content: bytes) -> bool:
    """Return whether the content is text.

    Instruments leave stray NUL bytes in text, so content is binary only if it also has many control codes.
    """
    start = decode(content[:_SNIFF_BYTES])
    return "\0" not in start or len(re.findall(r"[\0-\x08\x0e-\x1f]", start)) < _MAX_CONTROL_FRACTION * len(
        start
    )


def read_lines(content: bytes) -> list[str]:
    """Return the lines of text, or none for binary content. A Markdown code fence becomes an empty line."""
    raw_lines = re.split(r"\r*\n|\r", decode(content).replace("\0", "")) if is_text(content) else []
    return ["" if line.startswith("```") else line for line in raw_lines]


def read_rows(content: bytes, limit: int | None = None) -> list[Row]:
    """Return the non-empty lines up to line `limit`, split into cells. Binary content gives no rows."""
    text_lines = read_lines(content)[:limit]
    rows = (Row(number, line.strip(), split_cells(line)) for number, line in enumerate(text_lines, start=1))
    return [row for row in rows if row.cells and not row.text.lower().startswith("sep=")]


def find_table_by_header(content: bytes, heading: re.Pattern[str]) -> tuple[Row, list[Row], str] | None:
    """Return the first row that matches `heading`, the data rows under it and their separator, or None."""
    text_lines = read_lines(content)
    start = next(
        (i for i, line in enumerate(text_lines) if heading.search(line) and line.lstrip()[0] != "#"), None
    )
    return None if start is None else table_from_line(content, start + 1)


def table_from_line(content: bytes, line_number: int) -> tuple[Row, list[Row], str]:
    """Return the header on this line, the data rows under it and their separator."""
    text_lines, start = read_lines(content), line_number - 1
    separator = _detect_separator(text_lines[start])
    header, *body = (
        Row(i, line.strip(), split_cells(line, separator))
        for i, line in enumerate(text_lines[start:], start + 1)
    )
    return (
        header,
        [row for row in body if row.cells and row.cells != header.cells and not row.is_comment],
        separator,
    )


def _detect_separator(line: str) -> str:
    """Guess the line's separator. If another separator is present, commas are taken for decimal marks."""
    unquoted = re.sub(r'"[^"]*"', "0", line).rstrip()
    words = unquoted.split()
    separator = next((mark for mark in ";\t|," if mark in unquoted), " ")
    has_decimal_commas = (
        separator == "," and len(words) > 1 and all(_PLAIN_NUMBER.fullmatch(word) for word in words)
    )
    return " " if has_decimal_commas else separator


def split_cells(line: str, separator: str | None = None) -> list[str]:
    """Split a line into cells, and drop any empty cells at its end."""
    separator = separator or _detect_separator(line)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_on_spaces(row: Row) -> Row:
    """Split the row again in free format, where spaces also separate cells and empty cells are dropped."""
    return row._replace(cells=[word.strip(",") for cell in row.cells for word in cell.split() if word != ","])


def is_number(cell: str) -> bool:
    """Return whether the cell is a number, whichever decimal mark and thousands separator it uses."""
    try:
        _parse_number(re.sub(r",|(?<=\d) (?=\d{3},)", "", cell))
    except ValueError:
        return False
    return True


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_MARKERS or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def _parse_number(cell: str) -> float | complex:
    try:
        return float(cell)
    except ValueError:  # try MATLAB's and Python's complex numbers, and Fortran's D exponents
        if not re.search(r"\d", cell):
            raise
        if re.search(r"[ij]\)?$", cell):
            return complex(cell.replace(" ", "").replace("+-", "-").replace("i", "j"))
        return float(cell.lower().replace("d", "e"))


def parse_numbers(
    rows: Sequence[Row], columns: Iterable[int] | None = None, dtype: type = float
) -> np.ndarray:
    """Parse the given `columns` of the rows into an array, with NaN for missing values.

    By default all columns are parsed, and the rows must be equally long.
    """
    if columns is None:
        check_row_widths(rows)
    columns = list(range(len(rows[0].cells)) if columns is None else columns)
    cells = [[row.cells[c] if c < len(row.cells) else "" for c in columns] for row in rows]
    # The decimal mark is whichever of "," and "." comes last in most numbers. The other one may only group
    # thousands.
    comma_votes = sum(
        np.sign(cell.rfind(",") - cell.rfind(".")) for row in cells for cell in row if "," in cell
    )
    comma_votes -= sum("." in cell and "," not in cell for row in cells for cell in row)
    decimal, thousands = ",." if comma_votes > 0 else ".,"
    grouped_number = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+([{decimal}]\d*)?")
    table: np.ndarray = np.empty((len(rows), len(columns)), dtype)
    for index, row in enumerate(rows):
        for column, cell in enumerate(cells[index]):
            word = re.sub(f"[{thousands} ']", "", cell) if grouped_number.fullmatch(cell) else cell
            try:
                if thousands in word:
                    raise ValueError
                table[index, column] = np.nan if is_missing(word) else _parse_number(word.replace(",", "."))
            except (ValueError, TypeError):
                hint = f"; the other decimals are written with {decimal!r}" if is_number(cell) else ""
                raise row.error(f"{cell[:40]!r} is not a number{hint}") from None
    return np.where(np.abs(table) < _NODATA_THRESHOLD, table, np.nan)


def check_row_widths(rows: Sequence[Row]) -> None:
    """Raise `SurveyError` at the first row whose number of cells differs from the most common one."""
    usual_width = np.bincount([len(row.cells) for row in rows]).argmax()
    for row in rows:
        if len(row.cells) != usual_width:
            hint = "; the file is cut short" if row is rows[-1] and len(row.cells) < usual_width else ""
            raise row.error(f"{len(row.cells)} values, where the other rows have {usual_width}{hint}")


def check_last_row(rows: Sequence[Row], header: Row | None = None) -> None:
    """Raise `SurveyError` if the last row is shorter than all others, in a table whose rows may vary."""
    other_widths = [len(row.cells) for row in rows[:-1]] or [len((header or rows[0]).cells)]
    if len(rows[-1].cells) < min(other_widths):
        raise rows[-1].error(
            f"{len(rows[-1].cells)} values, where {min(other_widths)} are due; the file is cut short"
        )


def warn_if_truncated(content: bytes) -> None:
    """Warn if the last number is a shortened form of the fixed format of the numbers above it.

    A file that is cut within its last number still has every value, so no other check notices.
    """
    if not content[-1:].isdigit() or not is_text(content):
        return
    *formats, last_format = (
        re.sub(r"^-?0*", "", re.sub(r"\d", "0", split_cells(line)[-1])).replace("-", "+")
        for line in read_lines(content)[-_TAIL_LINES:]
        if line.strip()
    )
    if (
        len(formats) == _TAIL_LINES - 1
        and len(set(formats)) == 1
        and formats[0] != last_format
        and formats[0].startswith(last_format)
    ):
        warnings.warn(
            "the last number is shorter than those above it; the file may be cut short", UserWarning, 4
        )


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split a column heading such as `U/mV`, `Rho (Ohm.m)` or `x [ft]` into a lower-case name and unit."""
    match = re.fullmatch(r"([^/(\[]*)[/(\[]?(.*?)[)\]]?", heading.strip("# ").casefold(), re.DOTALL)
    assert match
    return match[1].strip(), match[2].strip()


def normalise_unit(unit: str) -> str:
    """Return the unit as it is spelt in `UNITS`: in lower case, without spaces or punctuation."""
    return re.sub(r"[-.*·_ ]", "", unit.casefold())


def unit_factor(unit: str, quantity: str, row: Row, default: float = 1.0) -> float:
    """Return the factor that converts `unit` to SI, or `default` if `unit` is empty.

    An unknown unit raises a `SurveyError` that names `row`.
    """
    key = normalise_unit(unit)
    if key and key not in UNITS[quantity]:
        raise row.error(f"{unit!r} is not a known unit of {quantity}")
    return UNITS[quantity].get(key, default)
