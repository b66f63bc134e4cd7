"""Reads a survey from a file of any supported kind."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..survey import Survey, SurveyError
from .matlab import is_matlab, parse_matlab
from .unified import is_text, parse_unified


class SurveyFormat(NamedTuple):
    description: str
    recognises: Callable[[bytes], bool]
    parse: Callable[[bytes, str | None], Survey]  # from the content, and the geometry if one was asked for


FORMATS = [  # the first that recognises a file reads it
    SurveyFormat("a MATLAB 5 file", is_matlab, parse_matlab),
    SurveyFormat("text in the unified resistivity format", is_text, parse_unified),
]


def read_survey(path: str | os.PathLike[str], *, geometry: str | None = None) -> Survey:
    """Read a KTC2023 or KIT4 MATLAB file, or one in the unified resistivity format, told apart by content.

    `geometry` ("outline", "prism", "half-space" or "box") overrides what a unified file's positions and
    values suggest. A malformed file raises `SurveyError`, which names the file and its line or field.
    """
    content = Path(path).read_bytes()
    try:
        for candidate in FORMATS:
            if candidate.recognises(content):
                return candidate.parse(content, geometry)
        raise SurveyError(f"not a survey: expected {' or '.join(known.description for known in FORMATS)}")
    except SurveyError as error:
        raise SurveyError(f"{path}: {error}") from None
