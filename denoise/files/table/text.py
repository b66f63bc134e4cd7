"""Split delimited text into cells that join back into exactly the same bytes.

The csv module forgets quotes, padding and line ends, so it cannot leave other columns as they are.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from ..formats import FormatError

# The longest come first, as UTF-32's little-endian byte order mark begins with UTF-16's.
_ENCODING_BY_BOM = {
    "\ufeff".encode(e): e for e in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
}
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
# A line ends outside quotes; a quote opens only at the start of a cell.
_LINE = re.compile(rf'((?:(?<![^,;\t|\r\n]){_QUOTED}|[^\r\n"]+|")*)(\r\n|\r|\n|\Z)')
_SAMPLED_LINES = 500  # enough to tell the delimiter
_MAX_LINE_LENGTH = 1_000_000
_SNIFFED_BYTES = 200  # enough to recognise UTF-16 without a byte order mark
# Commas can be decimal marks only if this fraction of the lines reads as numbers. The rest may be missing
# data.
_MIN_NUMERIC_FRACTION = 0.9
# The limit in the first thousand characters. Data loggers leave a few NULs, and binary files have more.
_MAX_NULS = 3


@dataclass
class Text:
    """A table as rows of raw cells, with the line ends, encoding and byte order mark to write it back.

    A delimiter of "" means white space: each cell is then a word together with the space before it.
    """

    rows: list[list[str]]
    ends: list[str]
    delimiter: str
    encoding: str
    bom: bytes

    def encode(self) -> bytes:
        lines = (self.delimiter.join(row) + end for row, end in zip(self.rows, self.ends))
        return self.bom + "".join(lines).encode(self.encoding)

    def line_number(self, row: int) -> int:
        """Return the line on which a row starts, counting from 1. A quoted cell may span several lines."""
        return 1 + row + sum(cell.count("\n") for cells in self.rows[:row] for cell in cells)


def strip_cell(cell: str) -> str:
    """Return a cell's content, without padding or quotes."""
    return cell.strip().removeprefix("=").strip("\"'\u200b\ufeff\x1a").strip()


def is_comment(line: str) -> bool:
    """Return whether a line is a comment. Spreadsheet errors such as #N/A are not comments."""
    start = line.lstrip()
    return start.startswith(("#", "%", "//", "sep=")) and not re.match(r"#[A-Z/0]+[!?]|#N/A|#NV", start)


def parse(data: bytes, decimal: str | None) -> Text:
    text, encoding, bom = _decode(data)
    # Look for a line end in each piece of this length. A line twice as long is sure to cover a whole piece.
    for start in range(0, len(text) - _MAX_LINE_LENGTH, _MAX_LINE_LENGTH):
        if not any(text.find(end, start, start + _MAX_LINE_LENGTH) >= 0 for end in "\r\n"):
            raise FormatError(
                f"a line is longer than the limit of {_MAX_LINE_LENGTH:,} characters; give each sample a row"
            )
    lines, ends = zip(*_LINE.findall(text))
    delimiter = _detect_delimiter(lines, decimal)
    return Text([_split(line, delimiter) for line in lines], list(ends), delimiter, encoding, bom)


def _decode(data: bytes) -> tuple[str, str, bytes]:
    """Return the text, its encoding, and its byte order mark."""
    bom = next((bom for bom in _ENCODING_BY_BOM if data.startswith(bom)), b"")
    encodings = [_ENCODING_BY_BOM[bom]] if bom else ["utf-8", "cp1252", "latin-1"]
    start = data[:_SNIFFED_BYTES]
    if not bom and start.count(0) > len(start) // 4:  # In UTF-16, every other byte of a number is 0.
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    # A wrong code page garbles names only, and writes them back unharmed.
    for encoding in encodings:
        try:
            text = data[len(bom) :].decode(encoding)
        except UnicodeDecodeError:
            continue
        if text[:1000].count("\0") <= _MAX_NULS:
            return text, encoding, bom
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


def _detect_delimiter(lines: tuple[str, ...], decimal: str | None) -> str:
    """Return the delimiter that the file declares, or else the first that splits most of its lines."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        return declared[1]
    data_lines = [line for line in lines if line.strip() and not is_comment(line)]
    if not data_lines:
        raise FormatError("the table is empty")
    sample = data_lines[len(data_lines) // 2 :][:_SAMPLED_LINES]
    # Commas and spaces come last, as they also occur inside numbers and dates.
    for delimiter in ("\t", ";", "|", ",", ""):
        widths = Counter(len(_split(line, delimiter)) for line in sample)
        splits_most = widths[1] < len(sample) / 2
        if splits_most and not (delimiter == "," and _has_decimal_commas(data_lines, sample, decimal)):
            return delimiter
    return ";"  # The table has one column, so any delimiter that does not occur will do.


def _has_decimal_commas(data_lines: list[str], sample: list[str], decimal: str | None) -> bool:
    """Return whether commas are decimal marks, in a table whose columns no tab or semicolon separates."""
    if decimal == ".":
        return False
    number = r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
    numeric = [line.strip() for line in sample if re.fullmatch(rf"\s*{number}(?: +{number})*\s*", line)]
    if len(numeric) < _MIN_NUMERIC_FRACTION * len(sample):
        return False
    if decimal or any(" " in line or re.search(r",0\d", line) for line in numeric):
        return True
    titles = [
        line for line in data_lines[: len(data_lines) // 2][:_SAMPLED_LINES] if re.search(r"[^\W\deE]", line)
    ]
    if titles:
        return len(_split(titles[-1], ",")) == 1
    first_column = [int(line.split(",")[0].replace("−", "-")) for line in numeric if "," in line]
    steps = {b - a for a, b in pairwise(first_column)}
    if len(first_column) > 2 and len(steps) == 1 and 0 not in steps:
        return False  # The first of two columns counts the samples.
    raise FormatError(
        f"{numeric[0]!r} may be one number or two: give --decimal comma for one, --decimal point for two"
    )
