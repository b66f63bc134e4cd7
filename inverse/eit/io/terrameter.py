"""Reads the text exports of the ABEM Terrameter LS: settings, a table of readings, and a log."""

import re
from itertools import takewhile

from ..survey import Survey
from .electrodes import ElectrodePositions
from .instrument import (
    assemble_instrument_survey,
    find_value_columns,
    parse_position_columns,
    parse_value_columns,
)
from .text import find_table_by_header

_HEADER = re.compile(r"\bA ?\(x\).*\bM ?\(x\)", re.I)
_LOG_START = re.compile(r"\W*(---|measurement log)", re.I)
# For each value column, the pattern of its heading and its factor to SI if the heading has no unit.
_VALUE_COLUMNS = {
    "u": ("u|voltage", 1.0),
    "i": ("i|current", 1e-3),
    "r": (r"r|res\.?|resistance", 1.0),
    "rhoa": (r"rho[-_ ]?a|app\. ?r(es)?\.?", 1.0),
}


def is_terrameter(content: bytes) -> bool:
    table = find_table_by_header(content, _HEADER)
    return table is not None and bool(find_value_columns(table[0], _VALUE_COLUMNS))


def parse_terrameter(
    content: bytes, geometry: str | None, electrodes: ElectrodePositions | None = None
) -> Survey:
    table = find_table_by_header(content, _HEADER)
    assert table
    header, body, separator = table
    if separator == " ":
        raise header.error("spaces separate the columns, so empty ones cannot be told; export it with tabs")
    rows, body = body, list(takewhile(lambda row: not _LOG_START.match(row.text), body))
    log_missing = header.line_number > 1 and len(body) == len(rows)
    notes = ["No measurement log follows the readings, so the file may be cut short."] * log_missing
    names = (re.fullmatch(r"([abmn]) ?\(([xyz])\)", cell.lower()) for cell in header.cells)
    columns = {name[1] + name[2]: (index, "") for index, name in enumerate(names) if name}
    coordinates = parse_position_columns(header, body, columns)
    return assemble_instrument_survey(
        coordinates, parse_value_columns(header, body, _VALUE_COLUMNS), body, geometry, electrodes, notes
    )
