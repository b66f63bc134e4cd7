"""Delimited text as cells that join back into the very same bytes.

The csv module forgets quotes, padding and line ends, so it cannot leave other columns as they are.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from ..formats import FormatError

# Longest first: UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {"\ufeff".encode(e): e for e in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")}
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
# A line ends outside quotes; a quote opens only at the start of a cell.
_LINE = re.compile(rf'((?:(?<![^,;\t|\r\n]){_QUOTED}|[^\r\n"]+|")*)(\r\n|\r|\n|\Z)')
_SAMPLE = 500  # lines; enough to tell the delimiter
_LONGEST_LINE = 1_000_000
_SNIFFED = 200  # bytes; enough to tell UTF-16 without its mark
_MOSTLY = 0.9  # of the lines must read as numbers with decimal commas; the rest may be missing data
_STRAY_NULS = 3  # in the first thousand characters; loggers leave a few, and binary files have more


@dataclass
class Text:
    """Rows of raw cells. With a delimiter of "", cells are words with the space before them."""

    rows: list[list[str]]
    ends: list[str]
    delimiter: str
    encoding: str
    mark: bytes

    def encode(self) -> bytes:
        lines = (self.delimiter.join(row) + end for row, end in zip(self.rows, self.ends))
        return self.mark + "".join(lines).encode(self.encoding)

    def line_number(self, row: int) -> int:
        return 1 + row + sum(cell.count("\n") for cells in self.rows[:row] for cell in cells)


def bare(cell: str) -> str:
    """A cell's content, without padding or quotes."""
    return cell.strip().removeprefix("=").strip("\"'\u200b\ufeff\x1a").strip()


def is_remark(line: str) -> bool:
    start = line.lstrip()
    return start.startswith(("#", "%", "//", "sep=")) and not re.match(r"#[A-Z/0]+[!?]|#N/A|#NV", start)


def parse(data: bytes, decimal: str | None) -> Text:
    text, encoding, mark = _decode(data)
    for start in range(0, len(text) - _LONGEST_LINE, _LONGEST_LINE):  # Any line of twice that covers a piece.
        if not any(text.find(end, start, start + _LONGEST_LINE) >= 0 for end in "\r\n"):
            raise FormatError(
                f"a line is longer than the limit of {_LONGEST_LINE:,} characters; give each sample a row"
            )
    lines, ends = zip(*_LINE.findall(text))
    delimiter = _delimiter(lines, decimal)
    return Text([_split(line, delimiter) for line in lines], list(ends), delimiter, encoding, mark)


def _decode(data: bytes) -> tuple[str, str, bytes]:
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    encodings = [_MARKS[mark]] if mark else ["utf-8", "cp1252", "latin-1"]
    start = data[:_SNIFFED]
    if not mark and start.count(0) > len(start) // 4:  # In UTF-16, every other byte of a number is 0.
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    # A wrong code page garbles names only, and writes them back unharmed.
    for encoding in encodings:
        try:
            text = data[len(mark) :].decode(encoding)
        except UnicodeDecodeError:
            continue
        if text[:1000].count("\0") <= _STRAY_NULS:
            return text, encoding, mark
    raise FormatError("not a text table")


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    if not delimiter:
        return re.compile(rf"\s*(?:{_QUOTED}|\S+)(?:\s+$)?")
    d = re.escape(delimiter)
    return re.compile(rf"{d}( *{_QUOTED}[^{d}]*|[^{d}]*)")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter and '"' not in line:
        return line.split(delimiter)
    return _cell_pattern(delimiter).findall(delimiter + line) or [line]


def _delimiter(lines: tuple[str, ...], decimal: str | None) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        return declared[1]
    content = [line for line in lines if line.strip() and not is_remark(line)]
    if not content:
        raise FormatError("the table is empty")
    body = content[len(content) // 2 :][:_SAMPLE]
    # Commas and spaces come last, as they also occur inside numbers and dates.
    for delimiter in ("\t", ";", "|", ",", ""):
        widths = Counter(len(_split(line, delimiter)) for line in body)
        divides = widths[1] < len(body) / 2
        if divides and not (delimiter == "," and _has_decimal_commas(content, body, decimal)):
            return delimiter
    return ";"  # There is one column, so any that is absent will do.


def _has_decimal_commas(content: list[str], body: list[str], decimal: str | None) -> bool:
    """Whether commas are inside numbers, in a table whose columns no tab or semicolon divides."""
    if decimal == ".":
        return False
    number = r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
    numeric = [line.strip() for line in body if re.fullmatch(rf"\s*{number}(?: +{number})*\s*", line)]
    if len(numeric) < _MOSTLY * len(body):
        return False
    if decimal or any(" " in line or re.search(r",0\d", line) for line in numeric):
        return True
    titles = [line for line in content[: len(content) // 2][:_SAMPLE] if re.search(r"[^\W\deE]", line)]
    if titles:
        return len(_split(titles[-1], ",")) == 1
    first = [int(line.split(",")[0].replace("−", "-")) for line in numeric if "," in line]
    if len(first) > 2 and len({b - a for a, b in pairwise(first)}) == 1 and first[0] != first[-1]:
        return False  # The first of two columns counts the samples.
    raise FormatError(
        f"{numeric[0]!r} may be one number or two: give --decimal comma for one, --decimal point for two"
    )
