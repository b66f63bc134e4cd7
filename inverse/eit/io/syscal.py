"""Reads the CSV and text exports of IRIS Syscal instruments, from Prosys II and III."""

import re

from ..survey import Survey
from .electrodes import ElectrodePositions
from .instrument import (
    assemble_instrument_survey,
    find_value_columns,
    parse_position_columns,
    parse_value_columns,
)
from .text import Row, find_table_by_header, is_number, name_and_unit

_HEADER = re.compile(r"\bspa\.? ?[12]\b.*\bspa\.? ?[12]\b|\bx[abmn]\b.*\bx[abmn]\b.*\bx[abmn]\b", re.I)
# For each value column, the pattern of its heading and its factor to SI if the heading has no unit.
_VALUE_COLUMNS = {"u": ("vp|vmn", 1e-3), "i": ("in|iab", 1e-3), "r": ("r|res", 1.0), "rhoa": ("rhoa?", 1.0)}
_POSITION_NAMES = [electrode + axis for axis in "xyz" for electrode in "abmn"]  # Spa.1 to Spa.12


def is_syscal(content: bytes) -> bool:
    """Return whether the header is Syscal's. One with xA but unusual names for the values is not."""
    table = find_table_by_header(content, _HEADER)
    return table is not None and (
        "spa" in table[0].text.lower() or bool(find_value_columns(table[0], _VALUE_COLUMNS))
    )


def parse_syscal(
    content: bytes, geometry: str | None, electrodes: ElectrodePositions | None = None
) -> Survey:
    table = find_table_by_header(content, _HEADER)
    assert table
    header, body, separator = table
    # The array's name may itself contain spaces, so count the columns from the first position.
    if separator == " ":
        header = header._replace(cells=re.findall(r"\S+(?: ?\([^)]*\))?", header.text))
        header = _drop_leading_cells(header, [_position_name(cell) is not None for cell in header.cells])
        body = [_drop_leading_cells(row, [is_number(cell) for cell in row.cells]) for row in body]
    columns = {
        name: (i, name_and_unit(cell)[1])
        for i, cell in enumerate(header.cells)
        if (name := _position_name(cell))
    }
    coordinates = parse_position_columns(header, body, columns)
    return assemble_instrument_survey(
        coordinates, parse_value_columns(header, body, _VALUE_COLUMNS), body, geometry, electrodes
    )


def _position_name(heading: str) -> str | None:
    """Return the coordinate that a heading such as `Spa.1` or `xA` names, as "ax" and so on, or None."""
    name = name_and_unit(heading)[0]
    if spacing := re.fullmatch(r"spa\.? ?([1-9]|1[0-2])", name):
        return _POSITION_NAMES[int(spacing[1]) - 1]
    return name[::-1] if name[::-1] in _POSITION_NAMES else None


def _drop_leading_cells(row: Row, starts: list[bool]) -> Row:
    """Return the row from the first cell for which `starts` is true."""
    return row._replace(cells=row.cells[starts.index(True) :] if any(starts) else [])
