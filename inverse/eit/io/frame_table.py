"""Frames as a table of numbers in text, in rows or in columns."""

import re
from typing import Any

import numpy as np

from ..survey import Survey
from .frames import REFERENCE, fits, frame_surveys
from .text import HEAD, Row, is_number, numbers, read_rows

_PHASE, _IMAGINARY = (
    re.compile(r"phase|angle|phi", re.I),
    re.compile(r"imag|(^|[^a-z])(im|q)($|[^a-z])", re.I),
)
_LEAST = 40  # values in a frame of 8 electrodes


def _table(content: bytes) -> tuple[list[str], list[Row]]:
    """The line above the numbers, and their rows, without columns of dates, names or remarks."""
    rows = read_rows(content)
    start = next((i for i, row in enumerate(rows) if _has_values(row)), len(rows))
    body = [row for row in rows[start:] if not row.is_comment]
    header = [cell for cell in rows[start - 1].cells if cell != "#"] if start else []
    # One column with decimal commas looks like two of integers, but those have no leading zeros.
    single = all(re.fullmatch(r"-?\d+(,\d+)?([eE][-+]?\d+)?", row.text) for row in body)
    if single and any(re.search(r",0\d|[eE]", row.text) for row in body):
        return header, [row._replace(cells=[row.text]) for row in body]
    width = max((len(row.cells) for row in body), default=0)
    kept = [i for i in range(width) if any(is_number(cell) for row in body for cell in row.cells[i : i + 1])]
    body = [row._replace(cells=[row.cells[i] for i in kept if i < len(row.cells)]) for row in body]
    return [header[i] for i in kept] if len(header) >= width else [], body


def _has_values(row: Row) -> bool:
    """A header of the columns' numbers, as pandas writes it, has none."""
    cells = [cell for cell in row.cells if cell]
    numbered = len(row.cells) > 1 and any(
        cells == [str(n + first) for n in range(len(cells))] for first in (0, 1)
    )
    amounts = [cell for cell in cells if is_number(cell)]
    mostly = len(amounts) > len(cells) / 2 or (
        len(cells) == 2 and bool(re.search(r"\d[.,]\d", "".join(amounts)))
    )
    return mostly and not (row.is_comment or numbered)


def is_frame_table(content: bytes) -> bool:
    """Other formats of bare numbers begin with a count, alone on its line."""
    for row in read_rows(content, HEAD):
        if re.fullmatch(r"\d+\s*#.*", row.text):
            return False
    body = _table(content)[1]
    widths = [len(row.cells) for row in body]
    if sum(widths) < _LEAST or (widths[0] == 1 and max(widths) > 1):
        return False
    return sum(row.numeric for row in body) > len(body) / 2


def parse_frame_table(content: bytes, geometry: str | None, **options: Any) -> list[Survey]:
    header, body = _table(content)
    table = numbers(body, kind=complex)
    header = header if len(header) == table.shape[1] else [""] * table.shape[1]
    kept = np.array([not _PHASE.search(name) for name in header])  # beside phases stand magnitudes
    # Row numbers and times only ever grow. With few rows, so may a voltage.
    steps = np.diff(table[:, 0].real)
    if len(kept) > 1 and (not fits(table.shape) or (len(table) >= _LEAST and np.all(steps > 0))):
        kept[0] = not (np.all(steps > 0) and fits((len(table), len(kept) - 1)))
    if not kept.any() or ("electrodes" not in options and not fits(table[:, kept].shape)):
        raise body[-1].fault(
            f"the table ends with {len(table)} rows of {len(kept)} numbers, which are no survey: a tank's "
            "frames have 208 or 256 values (40 or 64 for 8 electrodes, 928 or 1024 for 32). If these "
            "are positions of electrodes, give them with --electrodes, beside the readings"
        )
    table, names = table[:, kept], [name for name, keep in zip(header, kept) if keep]
    if 1 < len(names) < len(table) and "columns" not in options:
        imaginary = np.array([bool(_IMAGINARY.search(name)) for name in names])
        if 2 * imaginary.sum() == len(names):
            table = table[:, ~imaginary] + 1j * table[:, imaginary]
            names = [name for name, part in zip(names, imaginary) if not part]
        references = [bool(REFERENCE.search(name)) for name in names]
        if sum(references) == 1 < len(names):
            table = table[:, np.argsort(np.logical_not(references), kind="stable")]
            options["columns"] = "reference-frames"
    return frame_surveys({"": table}, geometry, **options)
