"""Find a table's rows of data, between any titles above them and any footer below."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from ..formats import FormatError
from .text import Text, is_comment, strip_cell

MISSING = {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "\\n"}
MISSING |= {"#n/a", "#nv", "#value!", "#div/0!", "#num!", "inf", "+inf", "-inf", "infinity", "-infinity"}
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUP_SPACES = re.compile(r"(?<=\d)[ '’](?=\d{3})")
SAMPLED_ROWS = 200  # enough to tell what a column holds, without parsing a long file twice
# A longer run of lines that are not data is taken for faulty data, not for a footer.
_MAX_FOOTER_FRACTION = 1 / 4


class DataRows(NamedTuple):
    """The indices of the data rows, the columns' names, and the indices of the `numeric` columns."""

    rows: list[int]
    names: list[list[str]]
    """Each column's cells in the rows above the data, the likeliest header row's first."""
    numeric: list[int]


def cell_text(row: list[str], column: int) -> str:
    """Return a cell's text, with a number's digits and sign normalised and its grouping spaces removed."""
    text = strip_cell(row[column]) if column < len(row) else ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if " " in text or "'" in text or "’" in text:
        joined = _GROUP_SPACES.sub("", text)
        return joined if _NUMBER.fullmatch(joined) else text
    return text


def cell_kind(text: str) -> str:
    """Classify a cell's text as "missing", "number", "date" or "text"."""
    if text.lower() in MISSING:
        return "missing"
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"\d+\.\d\d?\.\d+", text):
        return "number"
    return "date" if re.match(r"\d+[-/.:]\d", text) else "text"


def find_data(text: Text, notes: list[str]) -> DataRows:
    """Find the data rows: those whose cells are of the same kinds as in the second half of the file."""
    rows = text.rows
    non_empty = [i for i, row in enumerate(rows) if any(map(strip_cell, row))]
    lines = [i for i in non_empty if not is_comment(rows[i][0])]
    if not lines:
        raise FormatError("the table is empty")
    second_half = lines[len(lines) // 2 :]
    sample = second_half[:: len(second_half) // SAMPLED_ROWS + 1]
    width = max(len(rows[i]) for i in sample)

    def row_kinds(i: int) -> list[str]:
        return [cell_kind(cell_text(rows[i], column)) for column in range(width)]

    counts = [Counter(column) for column in zip(*map(row_kinds, sample))]
    usual_kinds = [max(count, key=lambda name: count[name] * (name != "missing")) for count in counts]
    numeric = [column for column in range(width) if usual_kinds[column] == "number"]
    if not numeric:
        example = text.delimiter.join(rows[sample[0]])[:60]
        line = text.line_number(sample[0])
        raise FormatError(f"the table has no column of plain numbers; line {line} reads {example!r}")

    def is_data(i: int) -> bool:
        cell_kinds = row_kinds(i)
        alike = all(a in (b, "missing") or b in ("text", "missing") for a, b in zip(cell_kinds, usual_kinds))
        return alike and "number" in cell_kinds

    start = next((n for n, i in enumerate(lines) if is_data(i)), 0)
    # Below a full header, a row with a number in it is data with a fault, not one more title.
    if start > 1 and set(row_kinds(lines[start - 2])) == {"text"} and "number" in row_kinds(lines[start - 1]):
        start -= 1
    # pandas calls unnamed columns 0, 1, 2 and so on, and such a header row must not pass for data.
    labels = [cell for cell in map(strip_cell, rows[lines[0]]) if cell]
    labels_are_indices = labels == list(map(str, range(len(labels))))
    if labels_are_indices and not any(cell_text(rows[i], numeric[-1]).lstrip("-").isdigit() for i in sample):
        start = max(start, 1)
    stop, earliest_stop = len(lines), max(start + 1, int(len(lines) * (1 - _MAX_FOOTER_FRACTION)))
    while stop > earliest_stop and not is_data(lines[stop - 1]):
        stop -= 1
    if start > 1:
        notes.append(f"the data start on line {text.line_number(lines[start])}")
    if any(row_kinds(i)[column] != "missing" for i in lines[stop:] for column in numeric):
        notes.append(f"from line {text.line_number(lines[stop])} on is a footer, and kept as it is")
    titles = [rows[i] for i in non_empty if i < lines[start]]
    return DataRows(lines[start:stop], _column_names(titles, width, text.delimiter), numeric)


def check_no_rows_skipped(text: Text, data: list[int]) -> None:
    """Refuse a table in which a row of numbers with a faulty cell was taken for a title or a footer.

    This matters when the table is read as a matrix, which would otherwise lose that row.
    """
    for i, row in enumerate(text.rows):
        if not data[0] <= i <= data[-1] and not is_comment(row[0]):
            cells = [cell_text(row, column) for column in range(len(row))]
            faults = [cell for cell in cells if cell_kind(cell) in ("text", "date")]
            numbers = sum(cell_kind(cell) == "number" for cell in cells)
            if faults and numbers and 2 * numbers >= len(text.rows[data[0]]):
                raise FormatError(f"line {text.line_number(i)}: {faults[0]!r} is not a number")


def _column_names(titles: list[list[str]], width: int, delimiter: str) -> list[list[str]]:
    """Return each column's candidate names from the title rows, with the fullest row's name first."""
    rows = [[strip_cell(cell).lstrip("#% ") for cell in row] for row in titles]
    if not delimiter:
        rows = [[cell for cell in row if cell] for row in rows]
    rows = sorted((row for row in rows if len(row) >= width), key=lambda row: -sum(map(bool, row)))
    return [[row[column] for row in rows if row[column]] for column in range(width)]
