"""Reads the .stg files of AGI's Sting and SuperSting."""

import re
from itertools import takewhile

import numpy as np

from ..survey import Survey
from .electrodes import ElectrodePositions
from .instrument import assemble_instrument_survey
from .readings import Readings, inverse_k_on_surface
from .text import DETECTION_LINES, Row, check_last_row, is_number, parse_numbers, read_rows, unit_factor

_RESISTANCE_COLUMN = 4
_RHOA_COLUMN = 7
_FIRST_POSITION_COLUMN = 9  # the positions are followed by induced-polarisation windows and settings


def _is_record(row: Row) -> bool:
    """Return whether the row is a reading, which starts with a record number, a word, a date and a time."""
    cells = row.cells
    return (
        len(cells) > 3
        and cells[0].isdecimal()
        and bool(re.fullmatch(r"\d\d?:\d\d:\d\d", cells[3]))
        and not is_number(cells[1])
    )


def is_sting(content: bytes) -> bool:
    rows = read_rows(content, DETECTION_LINES)
    has_signature = any(
        re.match(r"\W*advanced geosciences\b.*sting", row.text, re.I) for row in rows if not row.is_comment
    )
    return any(_is_record(row) and len(row.cells) > _FIRST_POSITION_COLUMN for row in rows) or (
        has_signature and len(rows) < _FIRST_POSITION_COLUMN
    )


def parse_sting(content: bytes, geometry: str | None, electrodes: ElectrodePositions | None = None) -> Survey:
    rows = read_rows(content)
    start = next((index for index, row in enumerate(rows) if _is_record(row)), len(rows))
    body, to_metres, notes = [row for row in rows[start:] if not row.is_comment], 1.0, []
    for row in rows[:start]:
        if (count := re.search(r"records:\W*(\d+)", row.text, re.I)) and int(count[1]) != len(body):
            raise row.error(f"announces {count[1]} records, but {len(body)} follow")
        if unit := re.search(r"\bunits?:\W*(\w+)", row.text, re.I):
            to_metres = unit_factor(unit[1], "length", row)
            notes = [f"Positions were converted from {unit[1].lower()} to metres."] * (to_metres != 1)
    if not body:
        raise rows[-1].error("no records follow; the file is cut short")
    check_last_row(body)
    widths = [
        len(list(takewhile(is_number, row.cells[_FIRST_POSITION_COLUMN : _FIRST_POSITION_COLUMN + 12])))
        for row in body
    ]
    dimensions = max(max(widths) // 4, 1)
    for short in np.flatnonzero(np.array(widths) < 4 * dimensions):
        raise body[short].error(
            f"expected {4 * dimensions} coordinates of A, B, M and N, not {widths[short]}"
        )
    position_columns = range(_FIRST_POSITION_COLUMN, _FIRST_POSITION_COLUMN + 4 * dimensions)
    table = parse_numbers(body, [_RESISTANCE_COLUMN, _RHOA_COLUMN, *position_columns])
    resistances, rhoa = table[:, :2].T
    coordinates = (
        np.pad(table[:, 2:].reshape(-1, 4, dimensions), ((0, 0), (0, 0), (0, 3 - dimensions))) * to_metres
    )
    if to_metres != 1:  # the header does not say whether apparent resistivities are in that unit too
        readings = Readings.from_coordinates(coordinates, resistances, body)
        measured = np.abs(resistances)
        from_rhoa = np.abs(rhoa * inverse_k_on_surface(readings.positions.points, readings.abmn))
        if np.sum(np.abs(from_rhoa * to_metres - measured) < np.abs(from_rhoa - measured)) > len(body) / 2:
            rhoa = rhoa * to_metres
    return assemble_instrument_survey(
        coordinates, {"r": resistances, "rhoa": rhoa}, body, geometry, electrodes, notes
    )
