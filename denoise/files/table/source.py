"""Signals in CSV files. Writing one back changes only the cells of the chosen columns."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

import numpy as np

from inverse._shared.memory import check_memory

from ...arrays.header import Header, Pixels
from ..formats import FormatError
from ..source import Capacity, Destination, Metadata, Source, Writer
from .columns import choose_columns, list_columns
from .layout import MISSING, SAMPLED_ROWS, cell_kind, cell_text, check_no_rows_skipped, find_data
from .text import parse, strip_cell

_FEW_ROWS = 3  # So few rows may well rise or fall steadily by chance.
_TREND_ROWS = 10_000  # This many rows are enough to see whether a column rises steadily.
_MEMORY_PER_FILE_BYTE = 30  # The factor is large because every cell becomes a string.
_SIGNIFICANT_DIGITS = 7  # Results are written to this many digits, relative to the signal's range.


class TableSource(Source):
    """A table of delimited text. Text has no header to read alone, so the whole file is parsed at once."""

    can_change_dtype = True

    def read_headers(self) -> None:
        check_memory("the table", _MEMORY_PER_FILE_BYTE * self.path.stat().st_size, "save the signal as .npy")
        self._text = parse(self.path.read_bytes(), self.options.decimal)
        self._rows, self._names, self._numeric = find_data(self._text, self.notes)
        if self.options.columns is None:
            check_no_rows_skipped(self._text, self._rows)
        self._decimal_marks: dict[int, str] = {}
        self._chosen = self._numeric
        if (columns := self.options.columns) is not None:
            self._chosen = choose_columns(columns, self._names) if columns else [self._default_column()]
        self._signals = [self._parse_column(column) for column in self._chosen]
        self.headers = [Header(signal.shape, signal.dtype, "X") for signal in self._signals]
        if len(self._names) > 1:
            self.metadata = Metadata(format_specific=("the other columns",))

    def _default_column(self) -> int:
        """Return the only column of numbers that is not a time or an index, or ask the user to choose."""
        candidates = self._numeric
        # Even a lone column of numbers may be the times for a signal whose own column cannot be read.
        if len(candidates) > 1 or (len(self._names) > 1 and len(self._rows) > _FEW_ROWS):
            candidates = [column for column in candidates if self._rises_and_falls(column)]
        if len(candidates) != 1:
            listed = list_columns(self._numeric, self._names)
            listed += " (the others are not numbers)" * (len(self._numeric) < len(self._names))
            raise FormatError(f"choose a column with --column: {listed}")
        if len(self._names) > 1:
            self.notes.append(f"using column {list_columns(candidates, self._names)}; --column picks another")
        return candidates[0]

    def _rises_and_falls(self, column: int) -> bool:
        """Return whether a column both rises and falls, as a signal does and a time or an index does not."""
        values = []
        for i in self._rows[:: len(self._rows) // _TREND_ROWS + 1]:
            # Assume that every point or comma but the last groups digits, which is near enough to compare
            # values.
            plain = re.sub(r"[.,](?=.*[.,])", "", cell_text(self._text.rows[i], column))
            with suppress(ValueError):
                values.append(float(plain.replace(",", ".")))
        steps = np.diff([value for value in values if math.isfinite(value)])
        return bool((steps > 0).any() and (steps < 0).any())

    def _parse_column(self, column: int) -> Pixels:
        """Parse a column as floats, with NaN for missing cells, and remember its decimal mark."""
        cells = [cell_text(self._text.rows[i], column) for i in self._rows]
        mark = self._decimal_marks[column] = self.options.decimal or self._decimal_mark(cells)
        group_mark = "," if mark == "." else "."
        grouped_number = re.compile(
            rf"[-+]?\d{{1,3}}(?:[{group_mark}]\d{{2,3}})*[{group_mark}]\d{{3}}(?:[{mark}]\d*)?"
        )
        values = np.full(len(cells), np.nan)
        for n, cell in enumerate(cells):
            if cell.lower() in MISSING:
                continue
            is_grouped = group_mark in cell and grouped_number.fullmatch(cell)
            ungrouped = cell.replace(group_mark, "") if is_grouped else cell
            try:
                if group_mark in ungrouped or "_" in ungrouped:
                    raise ValueError
                values[n] = float(ungrouped.replace(",", "."))
            except ValueError:
                line = self._text.line_number(self._rows[n])
                name = list_columns([column], self._names)
                raise FormatError(f"line {line}, column {name}: {cell!r} is not a number") from None
        if not np.isfinite(values).any():
            raise FormatError(f"column {list_columns([column], self._names)} holds no numbers")
        return values

    def _decimal_mark(self, cells: list[str]) -> str:
        """Return the decimal mark, a point or a comma, judged from a cell that can be read only one way."""
        ambiguous = None
        sampled_cells = (
            cell_text(self._text.rows[i], c) for i in self._rows[:SAMPLED_ROWS] for c in self._numeric
        )
        for candidates in (cells, sampled_cells):
            for cell in candidates:
                marks = re.findall("[.,]", cell) if cell_kind(cell) == "number" else []
                if len(marks) > 1 and len(set(marks)) == 1:
                    return "," if marks[0] == "." else "."
                if marks and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                    return marks[-1]
                if marks and candidates is cells:
                    ambiguous = ambiguous or cell
            if not ambiguous:
                break
        # Where every number has three decimals, the delimiter tells the convention.
        conventional = "," if self._text.delimiter == ";" else "."
        if (
            ambiguous
            and conventional not in ambiguous
            and ("," in ambiguous or not all("." in c for c in cells if c))
        ):
            raise FormatError(f"{ambiguous!r} may hold decimals or thousands: give --decimal comma or point")
        return conventional if not ambiguous else "," if "," in ambiguous else "."

    def read(self) -> list[Pixels]:
        return [signal.copy() for signal in self._signals]

    def matrix(self) -> Pixels:
        return np.squeeze(np.stack(self._signals, axis=1))

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        for column, old, new in zip(self._chosen, self._signals, arrays, strict=True):
            finite = np.isfinite(old)
            extent = np.ptp(old[finite]) or abs(old[finite][0]) or 1.0
            decimals = _SIGNIFICANT_DIGITS - math.floor(math.log10(extent))
            changed = np.flatnonzero(finite & (new != old))
            for n, value in zip(changed.tolist(), new[changed].tolist()):
                row = self._text.rows[self._rows[n]]
                number = repr(round(value, decimals)).replace(".", self._decimal_marks[column])
                row[column] = row[column].replace(strip_cell(row[column]), number)
        file.write(self._text.encode())
        return []


WRITER = Writer(
    lambda file, picture: np.savetxt(file, picture.pixels, "%s", ","),
    Capacity(blocks=(), dimensions=(1, 2), axis_labels=False),
)
