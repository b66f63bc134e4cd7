"""Where a table's data are, between whatever people put above and below them."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from ..formats import FormatError
from .text import Text, bare, is_remark

MISSING = {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "\\n"}
MISSING |= {"#n/a", "#nv", "#value!", "#div/0!", "#num!", "inf", "+inf", "-inf", "infinity", "-infinity"}
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUP_SPACES = re.compile(r"(?<=\d)[ '’](?=\d{3})")
SAMPLED_ROWS = 200  # enough to tell what a column holds, without parsing a long file twice
_LONGEST_FOOTER = 1 / 4  # of the lines; more than that is data with faults


class DataRows(NamedTuple):
    rows: list[int]
    names: list[list[str]]
    """Each column's cells in the rows above the data, the likeliest header row's first."""
    numeric: list[int]


def content(row: list[str], column: int) -> str:
    """The cell's text, with a number's digits, signs and spaces in their plain form."""
    text = bare(row[column]) if column < len(row) else ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if " " in text or "'" in text or "’" in text:
        joined = _GROUP_SPACES.sub("", text)
        return joined if _NUMBER.fullmatch(joined) else text
    return text


def kind(text: str) -> str:
    if text.lower() in MISSING:
        return "missing"
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"\d+\.\d\d?\.\d+", text):
        return "number"
    return "date" if re.match(r"\d+[-/.:]\d", text) else "text"


def find_data(text: Text, notes: list[str]) -> DataRows:
    """The data are the rows whose cells are of the kinds that fill the second half of the file."""
    rows = text.rows
    filled = [i for i, row in enumerate(rows) if any(map(bare, row))]
    lines = [i for i in filled if not is_remark(rows[i][0])]
    if not lines:
        raise FormatError("the table is empty")
    later = lines[len(lines) // 2 :]
    body = later[:: len(later) // SAMPLED_ROWS + 1]
    width = max(len(rows[i]) for i in body)

    def kinds(i: int) -> list[str]:
        return [kind(content(rows[i], column)) for column in range(width)]

    counts = [Counter(column) for column in zip(*map(kinds, body))]
    usual = [max(count, key=lambda name: count[name] * (name != "missing")) for count in counts]
    numeric = [column for column in range(width) if usual[column] == "number"]
    if not numeric:
        example = text.delimiter.join(rows[body[0]])[:60]
        line = text.line_number(body[0])
        raise FormatError(f"the table has no column of plain numbers; line {line} reads {example!r}")

    def is_data(i: int) -> bool:
        own = kinds(i)
        alike = all(a in (b, "missing") or b in ("text", "missing") for a, b in zip(own, usual))
        return alike and "number" in own

    start = next((n for n, i in enumerate(lines) if is_data(i)), 0)
    # Below a full header, a row with a number in it is data with a fault, not one more title.
    if start > 1 and set(kinds(lines[start - 2])) == {"text"} and "number" in kinds(lines[start - 1]):
        start -= 1
    # pandas calls unnamed columns 0, 1, 2 ...
    labels = [cell for cell in map(bare, rows[lines[0]]) if cell]
    counted = labels == list(map(str, range(len(labels))))
    if counted and not any(content(rows[i], numeric[-1]).lstrip("-").isdigit() for i in body):
        start = max(start, 1)
    stop = len(lines)
    while stop > max(start + 1, int(len(lines) * (1 - _LONGEST_FOOTER))) and not is_data(lines[stop - 1]):
        stop -= 1
    if start > 1:
        notes.append(f"the data start on line {text.line_number(lines[start])}")
    if any(kinds(i)[column] != "missing" for i in lines[stop:] for column in numeric):
        notes.append(f"from line {text.line_number(lines[stop])} on is a footer, and kept as it is")
    titles = [rows[i] for i in filled if i < lines[start]]
    return DataRows(lines[start:stop], _names(titles, width, text.delimiter), numeric)


def check_whole(text: Text, data: list[int]) -> None:
    """For a matrix: a row of numbers with a fault in it must not pass for a title or a footer."""
    for i, row in enumerate(text.rows):
        if not data[0] <= i <= data[-1] and not is_remark(row[0]):
            cells = [content(row, column) for column in range(len(row))]
            faults = [cell for cell in cells if kind(cell) in ("text", "date")]
            numbers = sum(kind(cell) == "number" for cell in cells)
            if faults and numbers and 2 * numbers >= len(text.rows[data[0]]):
                raise FormatError(f"line {text.line_number(i)}: {faults[0]!r} is not a number")


def _names(titles: list[list[str]], width: int, delimiter: str) -> list[list[str]]:
    rows = [[bare(cell).lstrip("#% ") for cell in row] for row in titles]
    if not delimiter:
        rows = [[cell for cell in row if cell] for row in rows]
    rows = sorted((row for row in rows if len(row) >= width), key=lambda row: -sum(map(bool, row)))
    return [[row[column] for row in rows if row[column]] for column in range(width)]
