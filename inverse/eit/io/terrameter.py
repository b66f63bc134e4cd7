"""Text exports of the ABEM Terrameter LS: settings, a table of readings, and a log."""

import re
from itertools import takewhile

from ..survey import Survey
from .electrodes import Places
from .instrument import instrument_survey, position_columns, value_columns
from .text import headed_table

_HEADER = re.compile(r"\bA ?\(x\).*\bM ?\(x\)", re.I)
_LOG = re.compile(r"\W*(---|measurement log)", re.I)
_VALUES = {
    "u": ("u|voltage", 1.0),
    "i": ("i|current", 1e-3),
    "r": (r"r|res\.?|resistance", 1.0),
    "rhoa": (r"rho[-_ ]?a|app\. ?r(es)?\.?", 1.0),
}


def is_terrameter(content: bytes) -> bool:
    return headed_table(content, _HEADER) is not None


def parse_terrameter(content: bytes, geometry: str | None, electrodes: Places | None = None) -> Survey:
    table = headed_table(content, _HEADER)
    assert table
    header, body, separator = table
    if separator == " ":
        raise header.fault("spaces separate the columns, so empty ones cannot be told; export it with tabs")
    rows, body = body, list(takewhile(lambda row: not _LOG.match(row.text), body))
    lost_log = header.number > 1 and len(body) == len(rows)
    notes = ["No measurement log follows the readings, so the file may be cut short."] * lost_log
    names = (re.fullmatch(r"([abmn]) ?\(([xyz])\)", cell.lower()) for cell in header.cells)
    found = {name[1] + name[2]: (index, "") for index, name in enumerate(names) if name}
    coordinates = position_columns(header, body, found)
    return instrument_survey(
        coordinates, value_columns(header, body, _VALUES), body, geometry, electrodes, notes
    )
