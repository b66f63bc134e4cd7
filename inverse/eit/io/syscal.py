"""CSV and text exports of IRIS Syscal instruments, from Prosys II and III."""

import re

from ..survey import Survey
from .electrodes import Places
from .instrument import instrument_survey, position_columns, value_columns
from .text import Row, headed_table, is_number, name_and_unit

_HEADER = re.compile(r"\bspa\.? ?[12]\b.*\bspa\.? ?[12]\b|\bx[abmn]\b.*\bx[abmn]\b.*\bx[abmn]\b", re.I)
_VALUES = {"u": ("vp|vmn", 1e-3), "i": ("in|iab", 1e-3), "r": ("r|res", 1.0), "rhoa": ("rhoa?", 1.0)}
_SPACINGS = [electrode + axis for axis in "xyz" for electrode in "abmn"]  # Spa.1 to Spa.12


def is_syscal(content: bytes) -> bool:
    return headed_table(content, _HEADER) is not None


def parse_syscal(content: bytes, geometry: str | None, electrodes: Places | None = None) -> Survey:
    table = headed_table(content, _HEADER)
    assert table
    header, body, separator = table
    if separator == " ":  # the array's name has spaces of its own, so columns count from the first position
        header = header._replace(cells=re.findall(r"\S+(?: ?\([^)]*\))?", header.text))
        header = _from(header, [_position(cell) is not None for cell in header.cells])
        body = [_from(row, [is_number(cell) for cell in row.cells]) for row in body]
    found = {
        name: (i, name_and_unit(cell)[1]) for i, cell in enumerate(header.cells) if (name := _position(cell))
    }
    coordinates = position_columns(header, body, found)
    return instrument_survey(coordinates, value_columns(header, body, _VALUES), body, geometry, electrodes)


def _position(heading: str) -> str | None:
    name = name_and_unit(heading)[0]
    if spacing := re.fullmatch(r"spa\.? ?([1-9]|1[0-2])", name):
        return _SPACINGS[int(spacing[1]) - 1]
    return name[::-1] if name[::-1] in _SPACINGS else None


def _from(row: Row, starts: list[bool]) -> Row:
    return row._replace(cells=row.cells[starts.index(True) :] if any(starts) else [])
