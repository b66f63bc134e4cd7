"""Reads the protocol.dat of ResIPy, R2 and R3t: electrode numbers and resistances, without positions."""

import re
from itertools import pairwise

import numpy as np

from ..survey import Survey, SurveyError, find_invalid_quadrupole
from .assemble import MAX_PLAUSIBLE_ERROR, assemble_survey
from .electrodes import ELECTRODES_HINT, ElectrodePositions, electrode_numbers
from .readings import Readings
from .text import DETECTION_LINES, Row, parse_numbers, read_rows, split_on_spaces

# The number of columns up to and including the resistance.
_COLUMNS_2D = 6
_COLUMNS_3D = 10  # each electrode takes two: its string (cable) and its number on it
_MAX_COLUMNS = 16  # a wider table without a count is more likely a tank's frames

# Thresholds for deciding whether an extra column holds errors.
_MIN_PLAUSIBLE_FRACTION = 0.9  # this fraction of the rows must hold a plausible error
_MIN_ROWS_FOR_TREND = 10  # fewer rows cannot show whether the column grows with the resistance
_MIN_ERROR_CORRELATION = 0.3  # between the logarithms of the column and of the resistance


def _rows_after_title(content: bytes, limit: int | None = None) -> list[Row]:
    """Return the rows from the first count or numeric row on, without comments or remarks after a count."""
    rows = [split_on_spaces(row) for row in read_rows(content, limit) if not row.is_comment]
    for index, (row, following) in enumerate(pairwise(rows)):
        count = re.match(r"(\d+)(\s*[(#!<]|[\s,;]+[^-+.\d\s,;])", row.text)
        if count and _is_reading(following) and not _is_reading(row):
            rows[index] = row._replace(cells=[count[1]])
    return rows[next((index for index, row in enumerate(rows) if row.is_numeric), len(rows)) :]


def is_protocol(content: bytes) -> bool:
    rows = _rows_after_title(content, DETECTION_LINES)
    if len(rows) > 1 and len(rows[0].cells) == 1:
        return any(map(_is_reading, rows[1:3]))
    if not rows or _has_header(content, rows[0]):
        return False
    # Without a count, the rows themselves must show it: whole numbers, and then a resistance with decimals.
    rows = [_with_row_number(row) for row in rows]
    return (
        len(rows) > 1
        and all(len(row.cells) <= _MAX_COLUMNS for row in rows)
        and _is_reading(rows[0])
        and sum(map(_is_reading, rows)) > len(rows) / 2
        and any(re.search(r"[.,]\d*[1-9]", "".join(row.cells[_COLUMNS_2D - 1 : _COLUMNS_3D])) for row in rows)
    )


def _has_header(content: bytes, first: Row) -> bool:
    """Return whether a line of as many names, which may mean anything, stands above the `first` row."""
    return any(len(row.cells) >= len(first.cells) for row in read_rows(content, first.line_number - 1)[-1:])


def _with_row_number(row: Row) -> Row:
    """Return a row of only A, B, M, N and a resistance with a cell before those, as a protocol has."""
    return row._replace(cells=["0", *row.cells]) if len(row.cells) == _COLUMNS_2D - 1 else row


def _is_reading(row: Row) -> bool:
    """Return whether the row is long enough for a reading, and has four integers after its first cell."""
    try:
        return len(row.cells) >= _COLUMNS_2D and all(
            float(cell).is_integer() for cell in row.cells[1 : _COLUMNS_2D - 1]
        )
    except ValueError:
        return False


def parse_protocol(
    content: bytes, geometry: str | None, electrodes: ElectrodePositions | None = None
) -> list[Survey]:
    """Return a survey for each block of readings. A time-lapse file has several, each headed by its count."""
    if electrodes is None:
        raise SurveyError(
            f"a ResIPy protocol has no positions of electrodes; {ELECTRODES_HINT}, such as its elec.csv"
        )
    rows = _rows_after_title(content)
    block_starts = [index for index, row in enumerate(rows) if len(row.cells) == 1]
    if block_starts[:1] != [0]:
        readings = _parse_block([_with_row_number(row) for row in rows], electrodes)
        readings.notes.append(
            "Read as a protocol without a count: electrodes A, B, M and N, and a resistance."
        )
        return [assemble_survey(readings, geometry)]
    surveys = []
    for start, end in zip(block_starts, [*block_starts[1:], len(rows)]):
        body = rows[start + 1 : end]
        if parse_numbers([rows[start]]).item() != len(body) or not body:
            raise rows[start].error(f"announces {rows[start].cells[0]} readings, but {len(body)} follow")
        surveys.append(assemble_survey(_parse_block(body, electrodes), geometry))
    return surveys


def _parse_block(body: list[Row], positions: ElectrodePositions) -> Readings:
    """Parse one block of readings, with their errors if an extra column seems to hold them."""
    table = parse_numbers(body)
    if table.shape[1] < _COLUMNS_2D:
        raise body[0].error("expected a number, four electrodes and a resistance")
    width = _COLUMNS_3D if table.shape[1] >= _COLUMNS_3D else _COLUMNS_2D
    abmn = electrode_numbers(table[:, 1 : width - 1].reshape(len(body), 4, -1), positions, body)
    if invalid := find_invalid_quadrupole(abmn, len(positions.points)):
        raise body[invalid[0]].error(invalid[1])
    values, extra = table[:, width - 1], table[:, width:].T
    readings = Readings(positions, abmn.astype(int), values, body)
    if len(extra):
        # A single extra column is an error, a phase or an apparent resistivity. Three extra columns are a
        # phase and two errors.
        column = min(len(extra) - 1, 1)
        relative = extra[column] / np.abs(values)
        if len(extra) == 3 or _looks_like_errors(relative, extra[column], values):
            readings.errors = relative
            readings.notes.append(f"Column {width + column + 1} was taken for the errors, in ohms.")
        else:
            readings.notes.append(f"The columns after number {width} are not like errors, and were ignored.")
    return readings


def _looks_like_errors(relative: np.ndarray, column: np.ndarray, values: np.ndarray) -> bool:
    """Return whether `column` is positive, smaller than the values and, unlike a phase, grows with them."""
    plausible = (relative > 0) & (relative < MAX_PLAUSIBLE_ERROR)
    if np.any(column < 0) or plausible.mean() < _MIN_PLAUSIBLE_FRACTION:
        return False
    logs = np.log([column[plausible], np.abs(values[plausible])])
    return bool(
        plausible.sum() < _MIN_ROWS_FOR_TREND
        or np.ptp(logs, axis=1).min() < 1e-9
        or np.corrcoef(logs)[0, 1] > _MIN_ERROR_CORRELATION
    )
