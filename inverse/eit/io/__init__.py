"""Reads surveys from a file of any supported kind."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..survey import GEOMETRIES, Survey, SurveyError
from .electrodes import read_places
from .frame_table import is_frame_table, parse_frame_table
from .frames import COLUMNS, ORDERS
from .matlab import is_matlab, parse_matlab
from .npy import is_numpy, parse_numpy
from .protocol import is_protocol, parse_protocol
from .res2dinv import is_res2dinv, parse_res2dinv
from .sting import is_sting, parse_sting
from .syscal import is_syscal, parse_syscal
from .terrameter import is_terrameter, parse_terrameter
from .text import is_text, warn_if_cut
from .unified import parse_unified

__all__ = ["COLUMNS", "FORMATS", "ORDERS", "SurveyFormat", "read_series", "read_survey"]

_Path = str | os.PathLike[str]


class SurveyFormat(NamedTuple):
    description: str
    recognises: Callable[[bytes], bool]
    parse: Callable[..., Survey | list[Survey]]  # from the content, and the geometry if one was asked for
    options: tuple[str, ...] = ()  # the keywords that `parse` also takes; it gets those that were given


_OF_READINGS, _OF_FRAMES = ("electrodes",), ("electrodes", "order", "columns")
FORMATS = [  # the first that recognises a file reads it
    SurveyFormat("a MATLAB 5 file", is_matlab, parse_matlab, _OF_FRAMES),
    SurveyFormat("a NumPy file", is_numpy, parse_numpy, _OF_FRAMES),
    SurveyFormat("an ABEM Terrameter export", is_terrameter, parse_terrameter, _OF_READINGS),
    SurveyFormat("a Syscal export", is_syscal, parse_syscal, _OF_READINGS),
    SurveyFormat("an AGI .stg file", is_sting, parse_sting, _OF_READINGS),
    SurveyFormat("a Res2DInv file", is_res2dinv, parse_res2dinv, _OF_READINGS),
    SurveyFormat("a ResIPy protocol", is_protocol, parse_protocol, _OF_READINGS),
    SurveyFormat("a table of a tank's frames", is_frame_table, parse_frame_table, _OF_FRAMES),
    SurveyFormat("text in the unified resistivity format", is_text, parse_unified, _OF_READINGS),
]


def read_survey(
    path: _Path,
    *,
    geometry: str | None = None,
    electrodes: _Path | ArrayLike | None = None,
    order: str | None = None,
    columns: str | None = None,
) -> Survey:
    """Read a survey from a file in any of the `FORMATS`, which are told apart by content.

    Parameters
    ----------
    geometry : "outline", "prism", "half-space" or "box", optional
        Overrides what the positions and values suggest.
    electrodes : path or (E, 2) or (E, 3) array, optional
        The true positions, as x, z or x, y, z, for a file that has none or only nominal ones.
    order : "fixed" or "rotating", optional
        Whether, in a tank's frame, each drive's values start at the first pair or follow the drive round.
    columns : "frames", "re-im", "reference-frames" or "reference-re-im", optional
        Whether a table's columns (or rows) are frames or pairs of real and imaginary parts, and whether the
        first frame is the reference.

    `Survey.notes` tells what was assumed. A malformed file raises `SurveyError`, which names the file and its
    line or field.
    """
    surveys = read_series(path, geometry=geometry, electrodes=electrodes, order=order, columns=columns)
    if len(surveys) > 1:
        raise SurveyError(f"{path}: holds {len(surveys)} frames; read them with read_series")
    return surveys[0]


def read_series(
    path: _Path,
    *,
    geometry: str | None = None,
    electrodes: _Path | ArrayLike | None = None,
    order: str | None = None,
    columns: str | None = None,
) -> list[Survey]:
    """Every frame in a file, with the options of `read_survey`. Most files hold one."""
    choices = {"geometry": (geometry, GEOMETRIES), "order": (order, ORDERS), "columns": (columns, COLUMNS)}
    for name, (value, allowed) in choices.items():
        if value is not None and value not in allowed:
            raise SurveyError(f"{name}: expected one of {allowed}, not {value!r}")
    content = Path(path).read_bytes()
    places = None if electrodes is None else read_places(electrodes)
    given: dict[str, Any] = {"electrodes": places, "order": order, "columns": columns}
    given = {name: value for name, value in given.items() if value is not None}
    try:
        for candidate in FORMATS:
            if candidate.recognises(content):
                for name in given.keys() - candidate.options:
                    raise SurveyError(f"{name}: does not apply to {candidate.description}")
                with np.errstate(all="ignore"):  # what cannot be computed is NaN, and is left out or refused
                    found = candidate.parse(content, geometry, **given)
                warn_if_cut(content)
                return found if isinstance(found, list) else [found]
        raise SurveyError(f"not a survey: expected {' or '.join(known.description for known in FORMATS)}")
    except SurveyError as error:
        raise SurveyError(f"{path}: {error}") from None
