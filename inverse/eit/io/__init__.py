"""Reads surveys from a file of any supported kind."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._shared.checks import checked_number
from ..._shared.signatures import short_signature
from ..survey import GEOMETRIES, Survey, SurveyError
from .electrodes import read_positions
from .folders import read_folder
from .foreign import is_foreign, refuse_foreign
from .frame_table import is_frame_table, parse_frame_table
from .frames import COLUMNS
from .matlab import is_matlab, parse_matlab
from .npy import is_numpy, parse_numpy
from .protocol import is_protocol, parse_protocol
from .res2dinv import is_res2dinv, parse_res2dinv
from .rim import in_plane, with_rim
from .schemes import ORDERS, Skip
from .sting import is_sting, parse_sting
from .syscal import is_syscal, parse_syscal
from .table import is_table, parse_table
from .terrameter import is_terrameter, parse_terrameter
from .text import is_text, warn_if_truncated
from .unified import parse_unified

__all__ = ["COLUMNS", "FORMATS", "ORDERS", "SurveyFormat", "read_series", "read_survey"]

_Path = str | os.PathLike[str]


class SurveyFormat(NamedTuple):
    """A file format that `read_survey` and `read_series` can read; one entry of `FORMATS`.

    Attributes
    ----------
    description : str
        A noun phrase that names the format in error messages, such as "a Syscal export".
    recognises : callable
        ``recognises(content)`` returns whether the bytes of a file are in this format.
    parse : callable
        ``parse(content, geometry, **options)`` returns a `Survey` or a list of them. `geometry` is None
        unless the caller requested one.
    options : tuple of str
        Which of the keywords "electrodes", "order", "columns", "skip" and "boundary" `parse` accepts. It
        receives only those that the caller gave.

    Examples
    --------
    >>> from inverse.eit.io import FORMATS
    >>> content = b"Spa.1,Spa.2,Spa.3,Spa.4,Vp,In"
    >>> print(next(entry.description for entry in FORMATS if entry.recognises(content)))
    a Syscal export
    """

    description: str
    recognises: Callable[[bytes], bool]
    parse: Callable[..., Survey | list[Survey]]
    options: tuple[str, ...] = ()


_READING_OPTIONS = ("electrodes",)  # for formats that hold four-point readings
_FRAME_OPTIONS = ("electrodes", "order", "columns", "skip", "boundary")  # for a tank's frames
FORMATS = [  # a file is read by the first format that recognises it
    SurveyFormat("a MATLAB 5 file", is_matlab, parse_matlab, _FRAME_OPTIONS),
    SurveyFormat("a NumPy file", is_numpy, parse_numpy, _FRAME_OPTIONS),
    SurveyFormat("a file that must be exported first", is_foreign, refuse_foreign, _FRAME_OPTIONS),
    SurveyFormat("an ABEM Terrameter export", is_terrameter, parse_terrameter, _READING_OPTIONS),
    SurveyFormat("a Syscal export", is_syscal, parse_syscal, _READING_OPTIONS),
    SurveyFormat("an AGI .stg file", is_sting, parse_sting, _READING_OPTIONS),
    SurveyFormat("a Res2DInv file", is_res2dinv, parse_res2dinv, _READING_OPTIONS),
    SurveyFormat("a table of readings", is_table, parse_table, _READING_OPTIONS),
    SurveyFormat("a ResIPy protocol", is_protocol, parse_protocol, _READING_OPTIONS),
    SurveyFormat("a table of a tank's frames", is_frame_table, parse_frame_table, _FRAME_OPTIONS),
    SurveyFormat("text in the unified resistivity format", is_text, parse_unified, _READING_OPTIONS),
]


@short_signature
def read_survey(
    path: _Path,
    *,
    geometry: str | None = None,
    electrodes: _Path | ArrayLike | None = None,
    order: str | None = None,
    columns: str | None = None,
    skip: Skip = None,
    electrode_width: float | None = None,
    boundary: _Path | ArrayLike | None = None,
) -> Survey:
    """Read one survey from a file, whose format is recognised from its content.

    The resistivity formats are the unified format of BERT and pyGIMLi [1]_, Res2DInv, Syscal, AGI .stg, ABEM
    Terrameter LS, ResIPy protocols, and any table with columns for A, B, M, N and a resistance. The tank
    formats are the MATLAB files of KTC2023 [2]_ and KIT4 [3]_, and plain frames of voltages in text, NumPy or
    MATLAB files.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    geometry : {"outline", "prism", "half-space", "box"}, optional
        Overrides the geometry that the positions and values suggest.
    electrodes : str, path-like, or (E, 2) or (E, 3) array_like, optional
        The true electrode positions, as (x, z) or (x, y, z), for a survey file that has none or only nominal
        ones. A path names a text table of them.
    order : {"fixed", "rotating"}, optional
        Whether, in a tank's frame, the values for each drive start at the first electrode pair ("fixed") or
        follow the drive round the ring ("rotating"). By default this is inferred from the values.
    columns : {"frames", "re-im", "reference-frames", "reference-re-im"}, optional
        Whether a table's columns (or rows) are frames or pairs of real and imaginary parts, and whether the
        first frame is the reference. By default this is inferred from the names and values.
    skip : int, (int, int) or "opposite", optional
        In a tank's frame, the number of electrodes between the two of a driven pair; 0 is the adjacent drive.
        The measuring pairs skip as many or none, unless a second number gives their skip. By default both are
        inferred from the values.
    electrode_width : float, optional
        The length of rim that each electrode of a ring covers, in the units of the positions. A tank whose
        file has no positions has radius 1.
    boundary : str, path-like, or (N, 2) array_like, optional
        The corners of the rim round a ring of electrodes, as (x, y). If a tank's file has no positions and
        `electrodes` is not given, they are spread evenly round this rim, clockwise from the top.

    Returns
    -------
    survey : Survey
        The survey. Its `notes` say what was assumed or changed.

    Raises
    ------
    SurveyError
        If the file is malformed or holds several frames, or an option is invalid or does not apply to the
        format. For a malformed file, the message names the file and the line or field.
    OSError
        If a file cannot be read.

    Warns
    -----
    UserWarning
        If the data are doubtful, for example if the file may be cut short.

    See Also
    --------
    read_series : Read a file that holds several frames.

    References
    ----------
    .. [1] C. Rücker, T. Günther and F. M. Wagner, "pyGIMLi: An open-source library for modelling and
           inversion in geophysics", Computers & Geosciences 109 (2017) 106–123.
           :DOI:`10.1016/j.cageo.2017.07.011`
    .. [2] Räsänen et al., data of the Kuopio Tomography Challenge 2023. :DOI:`10.5281/zenodo.10986692`
    .. [3] A. Hauptmann et al., "2D electrical impedance tomography dataset" (2017).
           :DOI:`10.5281/zenodo.1203914`

    Examples
    --------
    Write two readings on five electrodes in the unified format, and read them:

    >>> from pathlib import Path
    >>> from inverse.eit import read_survey
    >>> text = '''5
    ... # x z
    ... 0 0
    ... 1 0
    ... 2 0
    ... 3 0
    ... 4 0
    ... 2
    ... # a b m n r
    ... 1 4 2 3 15.9
    ... 2 5 3 4 16.2
    ... '''
    >>> _ = Path("line.dat").write_text(text)
    >>> read_survey("line.dat")
    <Survey: half-space, 5 electrodes, 2 values>
    """
    surveys = read_series(
        path,
        geometry=geometry,
        electrodes=electrodes,
        order=order,
        columns=columns,
        skip=skip,
        electrode_width=electrode_width,
        boundary=boundary,
    )
    if len(surveys) > 1:
        raise SurveyError(f"{path}: holds {len(surveys)} frames; read them with read_series")
    return surveys[0]


@short_signature
def read_series(
    path: _Path | Sequence[_Path],
    *,
    geometry: str | None = None,
    electrodes: _Path | ArrayLike | None = None,
    order: str | None = None,
    columns: str | None = None,
    skip: Skip = None,
    electrode_width: float | None = None,
    boundary: _Path | ArrayLike | None = None,
) -> list[Survey]:
    """Read every frame in a file, in several files or in a folder, as a list of surveys.

    Parameters
    ----------
    path : str, path-like, or sequence of those
        The files to read, in any format that `read_survey` accepts. A folder stands for the surveys in it, in
        the order of their names, with day2 before day10.
    geometry : {"outline", "prism", "half-space", "box"}, optional
        Overrides the geometry that the positions and values suggest.
    electrodes : str, path-like, or (E, 2) or (E, 3) array_like, optional
        The true electrode positions, as in `read_survey`.
    order : {"fixed", "rotating"}, optional
        The order of the values in a tank's frame, as in `read_survey`.
    columns : {"frames", "re-im", "reference-frames", "reference-re-im"}, optional
        What the columns (or rows) of a table of frames hold, as in `read_survey`.
    skip : int, (int, int) or "opposite", optional
        The number of electrodes that a tank's pairs skip, as in `read_survey`.
    electrode_width : float, optional
        The width of a ring's electrodes, as in `read_survey`.
    boundary : str, path-like, or (N, 2) array_like, optional
        The rim round a ring of electrodes, as in `read_survey`.

    Returns
    -------
    surveys : list of Survey
        One survey per frame; most files hold one. A reference frame in the file is not listed, but becomes
        the `reference` of the others.

    Raises
    ------
    SurveyError
        If the file is malformed, or an option is invalid or does not apply to the format.
    OSError
        If a file cannot be read.

    Warns
    -----
    UserWarning
        If the data are doubtful, for example if the file may be cut short.

    See Also
    --------
    reconstruct_series : Reconstruct each of the frames.

    Examples
    --------
    A time-lapse ResIPy protocol has a block of readings for each time, and no electrode positions:

    >>> from pathlib import Path
    >>> from inverse.eit import read_series
    >>> text = '''2
    ... 1  1 4 2 3  15.9
    ... 2  2 5 3 4  16.2
    ... 2
    ... 1  1 4 2 3  14.1
    ... 2  2 5 3 4  15.8
    ... '''
    >>> _ = Path("protocol.dat").write_text(text)
    >>> surveys = read_series("protocol.dat", electrodes=[[x, 0] for x in range(5)])
    >>> print([float(survey.values[0, 0]) for survey in surveys])
    [15.9, 14.1]
    """
    choices = {"geometry": (geometry, GEOMETRIES), "order": (order, ORDERS), "columns": (columns, COLUMNS)}
    for name, (value, allowed) in choices.items():
        if value is not None and value not in allowed:
            raise SurveyError(f"{name}: expected one of {allowed}, not {value!r}")
    if electrode_width is not None:
        electrode_width = checked_number("electrode_width", electrode_width)
        if geometry == "prism":
            raise SurveyError("electrode_width: only the electrodes of an outline have a width")
    options: dict[str, Any] = {
        "electrodes": None if electrodes is None else read_positions(electrodes),
        "order": order,
        "columns": columns,
        "skip": _checked_skip(skip),
        "boundary": None if boundary is None else in_plane(read_positions(boundary, "boundary")),
    }
    options = {name: value for name, value in options.items() if value is not None}

    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise SurveyError("path: expected at least one file")
    is_one_file = len(paths) == 1 and not Path(paths[0]).is_dir()

    def read(file: _Path) -> list[Survey]:
        try:
            with nullcontext() if is_one_file else _naming_warnings(Path(file).name):
                surveys = _parse(Path(file).read_bytes(), geometry, options)
            if electrode_width is not None or boundary is not None:
                surveys = [with_rim(survey, electrode_width, options.get("boundary")) for survey in surveys]
        except SurveyError as error:
            raise SurveyError(f"{file}: {error}") from None
        for survey in surveys:
            survey.file_options = {**survey.file_options, "file": os.fspath(file)}
        return surveys

    others = [Path(file) for file in (electrodes, boundary) if isinstance(file, str | os.PathLike)]
    return [
        survey
        for entry in paths
        for survey in (read_folder(Path(entry), read, others) if Path(entry).is_dir() else read(entry))
    ]


@contextmanager
def _naming_warnings(name: str) -> Iterator[None]:
    """Put `name` before each warning that is given within the block."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for warning in caught:
        warnings.warn(f"{name}: {warning.message}", warning.category, stacklevel=3)


def _checked_skip(skip: Any) -> Skip:
    if skip is None or (isinstance(skip, str) and skip == "opposite"):
        return skip
    numbers = list(skip) if isinstance(skip, tuple | list) and len(skip) == 2 else [skip]
    if not all(isinstance(number, Integral) and int(number) >= 0 for number in numbers):
        raise SurveyError(f"skip: expected one or two whole numbers from 0, or 'opposite', not {skip!r}")
    return int(numbers[0]) if len(numbers) == 1 else (int(numbers[0]), int(numbers[1]))


def _parse(content: bytes, geometry: str | None, options: dict[str, Any]) -> list[Survey]:
    """Return the surveys in a file's content, as the first format that recognises it reads them."""
    for candidate in FORMATS:
        if candidate.recognises(content):
            # Any ring can be given its rim afterwards.
            for name in options.keys() - {*candidate.options, "boundary"}:
                raise SurveyError(f"{name}: does not apply to {candidate.description}")
            accepted = {name: value for name, value in options.items() if name in candidate.options}
            # A value that cannot be computed becomes NaN, and is later left out or rejected.
            with np.errstate(all="ignore"):
                parsed = candidate.parse(content, geometry, **accepted)
            warn_if_truncated(content)
            return parsed if isinstance(parsed, list) else [parsed]
    expected = " or ".join(entry.description for entry in FORMATS if entry.parse is not refuse_foreign)
    raise SurveyError(f"not a survey: expected {expected}")
