"""The .stg files of AGI's Sting and SuperSting."""

import re
from itertools import takewhile

import numpy as np

from ..survey import Survey
from .electrodes import Places
from .instrument import instrument_survey
from .readings import Readings, on_surface
from .text import HEAD, Row, check_end, is_number, numbers, read_rows, unit_factor

_RESISTANCE, _RHOA, _POSITIONS = 4, 7, 9  # columns; after the positions come IP windows and settings


def _is_record(row: Row) -> bool:
    cells = row.cells
    return (
        len(cells) > 3
        and cells[0].isdecimal()
        and bool(re.fullmatch(r"\d\d?:\d\d:\d\d", cells[3]))
        and not is_number(cells[1])
    )


def is_sting(content: bytes) -> bool:
    rows = read_rows(content, HEAD)
    signed = any(
        re.match(r"\W*advanced geosciences\b.*sting", row.text, re.I) for row in rows if not row.is_comment
    )
    return any(_is_record(row) and len(row.cells) > _POSITIONS for row in rows) or (
        signed and len(rows) < _POSITIONS
    )


def parse_sting(content: bytes, geometry: str | None, electrodes: Places | None = None) -> Survey:
    rows = read_rows(content)
    start = next((index for index, row in enumerate(rows) if _is_record(row)), len(rows))
    body, metres, notes = [row for row in rows[start:] if not row.is_comment], 1.0, []
    for row in rows[:start]:
        if (count := re.search(r"records:\W*(\d+)", row.text, re.I)) and int(count[1]) != len(body):
            raise row.fault(f"announces {count[1]} records, but {len(body)} follow")
        if unit := re.search(r"\bunits?:\W*(\w+)", row.text, re.I):
            metres = unit_factor(unit[1], "length", row)
            notes = [f"Positions were converted from {unit[1].lower()} to metres."] * (metres != 1)
    if not body:
        raise rows[-1].fault("no records follow; the file is cut short")
    check_end(body)
    widths = [len(list(takewhile(is_number, row.cells[_POSITIONS : _POSITIONS + 12]))) for row in body]
    axes = max(max(widths) // 4, 1)
    for short in np.flatnonzero(np.array(widths) < 4 * axes):
        raise body[short].fault(f"expected {4 * axes} coordinates of A, B, M and N, not {widths[short]}")
    table = numbers(body, [_RESISTANCE, _RHOA, *range(_POSITIONS, _POSITIONS + 4 * axes)])
    resistances, rhoa = table[:, :2].T
    coordinates = np.pad(table[:, 2:].reshape(-1, 4, axes), ((0, 0), (0, 0), (0, 3 - axes))) * metres
    if metres != 1:  # the header does not say whether apparent resistivities are in that unit too
        readings = Readings.at(coordinates, resistances, body)
        ours, theirs = np.abs(resistances), np.abs(rhoa * on_surface(readings.places.points, readings.abmn))
        if np.sum(np.abs(theirs * metres - ours) < np.abs(theirs - ours)) > len(body) / 2:
            rhoa = rhoa * metres
    return instrument_survey(coordinates, {"r": resistances, "rhoa": rhoa}, body, geometry, electrodes, notes)
