"""Reads a tank's frames from a text table of numbers, with one frame per row or per column."""

import re
from typing import Any

import numpy as np

from ..survey import Survey
from .frames import REFERENCE_NAME, TABLE_HINT, surveys_from_frames
from .schemes import can_hold_frames
from .text import DETECTION_LINES, Row, is_number, parse_numbers, read_rows

_PHASE_NAME = re.compile(r"phase|angle|phi", re.I)
_IMAGINARY_NAME = re.compile(r"imag|(^|[^a-z])(im|q)($|[^a-z])", re.I)
_MIN_FRAME_VALUES = 40  # the size of a frame of 8 electrodes


def _header_and_body(content: bytes) -> tuple[list[str], list[Row]]:
    """Return the column names and the data rows, leaving out columns of dates, names or remarks."""
    rows = read_rows(content)
    start = next((i for i, row in enumerate(rows) if _is_data_row(row)), len(rows))
    body = [row for row in rows[start:] if not row.is_comment]
    header = [cell for cell in rows[start - 1].cells if cell != "#"] if start else []
    # One column with decimal commas looks like two columns of integers, but integers have no leading zeros or
    # exponents.
    maybe_one_column = all(re.fullmatch(r"-?\d+(,\d+)?([eE][-+]?\d+)?", row.text) for row in body)
    if maybe_one_column and any(re.search(r",0\d|[eE]", row.text) for row in body):
        return header, [row._replace(cells=[row.text]) for row in body]
    width = max((len(row.cells) for row in body), default=0)
    kept = [i for i in range(width) if any(is_number(cell) for row in body for cell in row.cells[i : i + 1])]
    body = [row._replace(cells=[row.cells[i] for i in kept if i < len(row.cells)]) for row in body]
    return [header[i] for i in kept] if len(header) >= width else [], body


def _is_data_row(row: Row) -> bool:
    """Return whether the row holds data. A header of column numbers, as pandas writes it, does not count."""
    cells = [cell for cell in row.cells if cell]
    is_column_numbers = len(row.cells) > 1 and any(
        cells == [str(n + first) for n in range(len(cells))] for first in (0, 1)
    )
    numeric_cells = [cell for cell in cells if is_number(cell)]
    mostly_numeric = len(numeric_cells) > len(cells) / 2 or (
        len(cells) == 2 and bool(re.search(r"\d[.,]\d", "".join(numeric_cells)))
    )
    return mostly_numeric and not (row.is_comment or is_column_numbers)


def is_frame_table(content: bytes) -> bool:
    """Return whether the content is a table of numbers large enough to hold a frame.

    Other formats of bare numbers are told apart by their first row, which holds only a count.
    """
    for row in read_rows(content, DETECTION_LINES):
        if re.fullmatch(r"\d+\s*#.*", row.text):
            return False
    body = _header_and_body(content)[1]
    widths = [len(row.cells) for row in body]
    if sum(widths) < _MIN_FRAME_VALUES or (widths[0] == 1 and max(widths) > 1):
        return False
    return sum(row.is_numeric for row in body) > len(body) / 2


def parse_frame_table(content: bytes, geometry: str | None, **options: Any) -> list[Survey]:
    header, body = _header_and_body(content)
    table = parse_numbers(body, dtype=complex)
    header = header if len(header) == table.shape[1] else [""] * table.shape[1]
    # Drop columns of phases; the magnitudes beside them are enough.
    kept = np.array([not _PHASE_NAME.search(name) for name in header])
    # Drop a first column of row numbers or times, which always increases. In a table with few rows, a voltage
    # may do so by chance.
    steps = np.diff(table[:, 0].real)
    if len(kept) > 1 and (
        not can_hold_frames(table.shape) or (len(table) >= _MIN_FRAME_VALUES and np.all(steps > 0))
    ):
        kept[0] = not (np.all(steps > 0) and can_hold_frames((len(table), len(kept) - 1)))
    if not kept.any() or (
        not options.keys() & {"electrodes", "skip"} and not can_hold_frames(table[:, kept].shape)
    ):
        raise body[-1].error(
            f"the table ends with {len(table)} rows of {len(kept)} numbers, which are no survey: a tank's "
            "frames have 208 or 256 values (40 or 64 for 8 electrodes, 928 or 1024 for 32). If these "
            "are positions of electrodes, give them with --electrodes, beside the readings" + TABLE_HINT
        )
    table, names = table[:, kept], [name for name, keep in zip(header, kept) if keep]
    if 1 < len(names) < len(table) and "columns" not in options:
        imaginary = np.array([bool(_IMAGINARY_NAME.search(name)) for name in names])
        if 2 * imaginary.sum() == len(names):
            table = table[:, ~imaginary] + 1j * table[:, imaginary]
            names = [name for name, part in zip(names, imaginary) if not part]
        references = [bool(REFERENCE_NAME.search(name)) for name in names]
        if sum(references) == 1 < len(names):
            table = table[:, np.argsort(np.logical_not(references), kind="stable")]
            options["columns"] = "reference-frames"
    return surveys_from_frames({"": table}, geometry, **options)
