"""Lines, cells, numbers and units of text files, however a program or a spreadsheet wrote them."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..survey import SurveyError

_LIKE = 7  # last lines whose numbers are compared
HEAD = 200  # lines in which a format must show itself
_SNIFF, _STRAY = 1024, 0.02  # bytes that tell text, and the share of control codes that it may have
_NO_VALUE = 1e30  # programs write infinity, or the largest float, for none
_FOOT = 0.3048
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9}
_OHMS = ("ohm", "ω", "o", "?")  # the last two are what old code pages leave of Ω
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
_LENGTHS = _METRES | {"ft": _FOOT, "feet": _FOOT, "foot": _FOOT}


def _prefixed(*names: str) -> dict[str, float]:
    return {prefix + name: factor for prefix, factor in _PREFIXES.items() for name in names}


UNITS = {
    "length": _LENGTHS | {name + "s": factor for name, factor in _LENGTHS.items() if len(name) > 4},
    "voltage": _prefixed("v", "volt", "volts"),
    "current": _prefixed("a", "amp", "amps", "ampere"),
    "resistance": _prefixed(*_OHMS, "ohms", "v/a"),
    "resistivity": {o + m: a * b for o, a in _prefixed(*_OHMS).items() for m, b in _LENGTHS.items()},
    "share": {"%": 1e-2, "percent": 1e-2, "‰": 1e-3, "1": 1.0},
}

_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None})
_SPACED = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_MISSING = {"", "-", "--", "*", "na", "n/a", "null", "none"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|[A-Z]{3,5}[!?])")


class Row(NamedTuple):
    number: int
    text: str
    cells: list[str]

    def fault(self, message: str) -> SurveyError:
        return SurveyError(f"line {self.number}: {message}")

    @property
    def is_comment(self) -> bool:
        return self.text.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(self.text)

    @property
    def numeric(self) -> bool:
        return any(map(is_number, self.cells)) and all(
            is_number(cell) or is_missing(cell) for cell in self.cells
        )


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:  # only words and units hold more than ASCII
            text = content.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text)  # no-break spaces, full-width digits
    return text.translate(_LOOKALIKES).rstrip("\x1a")  # the end-of-file mark of DOS programs


def is_text(content: bytes) -> bool:
    """Instruments leave stray zeros in their fields, but binary files are full of control codes."""
    start = decode(content[:_SNIFF])
    return "\0" not in start or len(re.findall(r"[\0-\x08\x0e-\x1f]", start)) < _STRAY * len(start)


def lines(content: bytes) -> list[str]:
    """Binary content has none. The fence of a pasted block of code becomes an empty line."""
    found = re.split(r"\r*\n|\r", decode(content).replace("\0", "")) if is_text(content) else []
    return ["" if line.startswith("```") else line for line in found]


def read_rows(content: bytes, limit: int | None = None) -> list[Row]:
    """The lines that hold anything, up to line `limit`, split into cells. Binary content has none."""
    found = lines(content)[:limit]
    rows = (Row(number, line.strip(), split(line)) for number, line in enumerate(found, start=1))
    return [row for row in rows if row.cells and not row.text.lower().startswith("sep=")]


def headed_table(content: bytes, heading: re.Pattern[str]) -> tuple[Row, list[Row], str] | None:
    """The first line that matches, the rows under it, and the separator that they share."""
    found = lines(content)
    start = next(
        (i for i, line in enumerate(found) if heading.search(line) and line.lstrip()[0] != "#"), None
    )
    if start is None:
        return None
    separator = _separator(found[start])
    header, *body = (
        Row(i, line.strip(), split(line, separator)) for i, line in enumerate(found[start:], start + 1)
    )
    return (
        header,
        [row for row in body if row.cells and row.cells != header.cells and not row.is_comment],
        separator,
    )


def _separator(line: str) -> str:
    """Beside another separator, commas are decimal."""
    bare = re.sub(r'"[^"]*"', "0", line).rstrip()
    words = bare.split()
    separator = next((mark for mark in ";\t|," if mark in bare), " ")
    spaced = separator == "," and len(words) > 1 and all(_SPACED.fullmatch(word) for word in words)
    return " " if spaced else separator


def split(line: str, separator: str | None = None) -> list[str]:
    """The cells of a line, without empty ones at its end."""
    separator = separator or _separator(line)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def as_words(row: Row) -> Row:
    """The row in free format, where spaces separate too and empty cells do not count."""
    return row._replace(cells=[word.strip(",") for cell in row.cells for word in cell.split() if word != ","])


def is_number(cell: str) -> bool:
    try:
        _number(re.sub(r",|(?<=\d) (?=\d{3},)", "", cell))
    except ValueError:
        return False
    return True


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def _number(cell: str) -> float | complex:
    try:
        return float(cell)
    except ValueError:  # Fortran's exponents; MATLAB's and Python's complex numbers
        if not re.search(r"\d", cell):
            raise
        if re.search(r"[ij]\)?$", cell):
            return complex(cell.replace(" ", "").replace("+-", "-").replace("i", "j"))
        return float(cell.lower().replace("d", "e"))


def numbers(rows: Sequence[Row], columns: Iterable[int] | None = None, kind: type = float) -> np.ndarray:
    """A table of the rows' `columns`, or of all if the rows are equally long. Empty cells are NaN."""
    if columns is None:
        check_widths(rows)
    columns = list(range(len(rows[0].cells)) if columns is None else columns)
    cells = [[row.cells[c] if c < len(row.cells) else "" for c in columns] for row in rows]
    # The decimal mark is the one that most numbers end with. The other may only group thousands.
    lead = sum(np.sign(cell.rfind(",") - cell.rfind(".")) for row in cells for cell in row if "," in cell)
    lead -= sum("." in cell and "," not in cell for row in cells for cell in row)
    decimal, group = ",." if lead > 0 else ".,"
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group} ']\d{{3}})+([{decimal}]\d*)?")
    table: np.ndarray = np.empty((len(rows), len(columns)), kind)
    for index, row in enumerate(rows):
        for column, cell in enumerate(cells[index]):
            word = re.sub(f"[{group} ']", "", cell) if grouped.fullmatch(cell) else cell
            try:
                if group in word:
                    raise ValueError
                table[index, column] = np.nan if is_missing(word) else _number(word.replace(",", "."))
            except (ValueError, TypeError):
                hint = f"; the other decimals are written with {decimal!r}" if is_number(cell) else ""
                raise row.fault(f"{cell[:40]!r} is not a number{hint}") from None
    return np.where(np.abs(table) < _NO_VALUE, table, np.nan)


def check_widths(rows: Sequence[Row]) -> None:
    usual = np.bincount([len(row.cells) for row in rows]).argmax()
    for row in rows:
        if len(row.cells) != usual:
            cut = "; the file is cut short" if row is rows[-1] and len(row.cells) < usual else ""
            raise row.fault(f"{len(row.cells)} values, where the other rows have {usual}{cut}")


def check_end(rows: Sequence[Row], header: Row | None = None) -> None:
    """For tables whose rows differ in length by right: the last must not be the shortest."""
    others = [len(row.cells) for row in rows[:-1]] or [len((header or rows[0]).cells)]
    if len(rows[-1].cells) < min(others):
        raise rows[-1].fault(
            f"{len(rows[-1].cells)} values, where {min(others)} are due; the file is cut short"
        )


def warn_if_cut(content: bytes) -> None:
    """A file that is cut within its last number still has every value."""
    if not content[-1:].isdigit() or not is_text(content):
        return
    *shapes, last = (
        re.sub(r"^-?0*", "", re.sub(r"\d", "0", split(line)[-1])).replace("-", "+")
        for line in lines(content)[-_LIKE:]
        if line.strip()
    )
    if (
        len(shapes) == _LIKE - 1
        and len(set(shapes)) == 1
        and shapes[0] != last
        and shapes[0].startswith(last)
    ):
        warnings.warn(
            "the last number is shorter than those above it; the file may be cut short", UserWarning, 4
        )


def name_and_unit(heading: str) -> tuple[str, str]:
    """Of a column headed like `U/mV`, `Rho (Ohm.m)` or `x [ft]`, in lower case."""
    found = re.fullmatch(r"([^/(\[]*)[/(\[]?(.*?)[)\]]?", heading.strip("# ").casefold(), re.DOTALL)
    assert found
    return found[1].strip(), found[2].strip()


def unit_key(unit: str) -> str:
    return re.sub(r"[-.*·_ ]", "", unit.casefold())


def unit_factor(unit: str, quantity: str, row: Row, default: float = 1.0) -> float:
    """What turns values in `unit` into SI ones."""
    key = unit_key(unit)
    if key and key not in UNITS[quantity]:
        raise row.fault(f"{unit!r} is not a known unit of {quantity}")
    return UNITS[quantity].get(key, default)
