"""Recognises files that hold a survey in a format that is not read, and says what to export instead."""

import re
from typing import Any, NoReturn

from ..survey import SurveyError

_START_BYTES = 8192  # every signature lies within these
_RES2DINV = "export it from {} as a Res2DInv file"
# Each format's signature, its name, and the advice.
_FORMATS = (
    (rb"(?im)^\W*device:\s*ares", "a GF Instruments ARES file", _RES2DINV.format("the ARES software")),
    (
        rb"(?im)^\*.*(geotest\.exe|device_lgm|4-point light)",
        "a Lippmann .tx0 file",
        _RES2DINV.format("GeoTest"),
    ),
    (
        rb"(?im)^#(elec_start|data_start|IVersion)|^!.*ERTLab",
        "an MPT DAS-1 or ERTLab file",
        "save its readings as a table with the columns A, B, M, N and R, and give their positions with "
        "--electrodes",
    ),
    (
        rb"(?i)\{\s*(first station coordinate|electrode take-out spacing|no\. of protocol files)",
        "an ABEM Lund .ohm file",
        _RES2DINV.format("ERIGRAPH"),
    ),
    # Prosys starts a file with its version, a little-endian number just above 2³¹.
    (rb"\A[\0-\x0f]\0\0\x80", "a Syscal binary file", "export it from Prosys as a spreadsheet (CSV)"),
    (
        rb"\ASQLite format 3\0",
        "a database, such as an ABEM Terrameter LS project",
        "export its readings as text or as a Res2DInv file",
    ),
    (
        rb"(?s)\APK\x03\x04.*(xl/|\[Content_Types\]|opendocument\.spreadsheet)|\A\xd0\xcf\x11\xe0",
        "a workbook or another office document",
        "save its table as CSV",
    ),
)


def _find_format(content: bytes) -> tuple[str, str] | None:
    start = content[:_START_BYTES]
    return next(((name, advice) for signature, name, advice in _FORMATS if re.search(signature, start)), None)


def is_foreign(content: bytes) -> bool:
    return _find_format(content) is not None


def refuse_foreign(content: bytes, geometry: str | None, **options: Any) -> NoReturn:
    raise SurveyError("this is {}, which cannot be read; {}".format(*_find_format(content) or ()))
