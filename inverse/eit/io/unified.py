"""The unified resistivity format of BERT and pyGIMLi."""

import re
import warnings
from collections import deque
from typing import NamedTuple

import numpy as np

from .. import terrain
from ..survey import Survey, SurveyError, quadrupole_fault
from . import tape
from .assemble import HUGE_ERROR, assemble
from .electrodes import Places
from .layout import Layout, y_is_height
from .readings import INFINITE, Readings, in_half_space, on_surface
from .text import UNITS, Row, as_words, is_number, lines, numbers, split, unit_factor, unit_key

_POSITIONS = {"x": "x", "y": "y", "z": "z h", "d": "d depth"}  # each column's names
_DATA = {
    "a": "a c1",
    "b": "b c2",
    "m": "m p1",
    "n": "n p2",
    "r": "r rho z imp res resistance",
    "rhoa": "rhoa ra rho_a rhos",
    "u": "u v",
    "i": "i",
    "k": "k",
    "err": "err error std",
    "valid": "valid",
}
_QUANTITIES = {"r": "resistance", "rhoa": "resistivity", "u": "voltage", "i": "current", "err": "share"}
_QUANTITIES |= dict.fromkeys("xyzdk", "length")
_NEGATIVE = 0.1  # of a column: with more negative values it holds no apparent resistivities
_TITLE_LINES = 5
_Columns = dict[str, np.ndarray]


class _Commented(NamedTuple):
    row: Row
    comments: list[str]  # those on lines of their own since the last line with words


class _Block(NamedTuple):
    columns: _Columns  # in SI units; errors in ohms are under "ohms"
    units: dict[str, str]
    rows: list[Row]


def parse_unified(content: bytes, asked: str | None, electrodes: Places | None = None) -> Survey:
    """The format has no signature, so any text is taken for it, and its faults are told by line."""
    left = _lines(content)
    places = _places(_read_block(left, "electrodes", _POSITIONS))
    columns, units, rows = _read_block(left, "data", _DATA)
    listed = _read_block(left, "topography points", _POSITIONS) if left else None
    for name in "am":
        if name not in columns:
            raise rows[0].fault(f"the data have no column {name}")
    valid = columns.get("valid", np.ones(len(rows))) != 0
    if not valid.any():
        raise SurveyError("the column valid marks every row as invalid")
    rows = [row for row, keep in zip(rows, valid) if keep]
    abmn = np.column_stack([columns.get(name, np.zeros(len(valid))) for name in "abmn"])[valid]
    if fault := quadrupole_fault(abmn, len(places.points)):
        raise rows[fault[0]].fault(fault[1])
    # pyGIMLi writes columns that it never filled as zeros.
    columns = {
        name: column[valid] for name, column in columns.items() if np.any(np.nan_to_num(column[valid]))
    }

    measured = columns.get("r")
    if measured is None and "u" in columns and "i" in columns:
        measured = columns["u"] / columns["i"]
    if measured is None and "rhoa" not in columns:
        raise SurveyError("the data have no values: expected numbers in a column r, or u and i, or rhoa")
    readings = Readings(places, abmn.astype(int), np.ones(len(rows)) if measured is None else measured, rows)
    nominal = None if electrodes is None else _replace_places(readings, electrodes)
    if electrodes is None and listed and listed.rows:
        _add_terrain(readings, listed)

    def convert(layout: Layout) -> None:
        ground = layout.geometry == "half-space"
        flat = (
            layout.electrodes if layout.surface is None else tape.unrolled(layout.electrodes, layout.surface)
        )
        uniform = in_half_space(flat, readings.abmn) if nominal is None else nominal
        if "k" in columns:  # some instruments drop its sign
            uniform = np.copysign(1 / columns["k"], uniform) if ground else 1 / columns["k"]
        if measured is not None:
            if "rhoa" in columns and (ground or "k" in columns):
                readings.check(columns["rhoa"], [uniform], exact="k" in columns)
        elif ground or "k" in columns:
            readings.values = columns["rhoa"] * uniform
            if layout.surface is not None and "k" not in columns and nominal is None:
                readings.notes.append(
                    "rhoa was taken to be for flat ground, with distances along the surface."
                )
        else:
            raise SurveyError(f"rhoa on a closed {layout.geometry} needs a column k; or give r, or u and i")
        readings.errors = (
            columns["ohms"] / np.abs(readings.values) if "ohms" in columns else _relative(columns, units)
        )

    return assemble(readings, asked, far=INFINITE, convert=convert)


def _replace_places(readings: Readings, true: Places) -> np.ndarray | None:
    """Returns 1/k for the file's own positions if they are level, and so nominal."""
    own, readings.places = readings.places.points, true
    if len(true.points) != len(own):
        raise SurveyError(f"electrodes: {len(true.points)} positions were given, but the file has {len(own)}")
    return None if np.ptp(own[:, -1]) else on_surface(own, readings.abmn)


def _relative(columns: _Columns, units: dict[str, str]) -> np.ndarray | None:
    errors = columns.get("err")
    if errors is not None and not units["err"] and np.sum(errors >= HUGE_ERROR) > np.sum(errors > 0) / 2:
        typical = np.median(errors[errors > 0])
        message = f"the errors are typically {typical:.3g} times the values, so they were taken for per cent"
        warnings.warn(f"{message}; head their column err/% to say so", UserWarning, stacklevel=2)
        return errors / 100
    return errors


def _places(block: _Block) -> Places:
    columns = dict(block.columns)
    depths = columns.pop("d", None)
    if depths is not None:
        columns["z"] = columns.get("z", 0.0) - np.abs(depths)
    axes = "".join(name for name in "xyz" if name in columns)
    points = np.column_stack([columns[name] for name in axes])
    for bad in np.flatnonzero(np.isnan(points).any(axis=1)):
        raise block.rows[bad].fault("electrodes: a coordinate is NaN or infinite")
    if len(axes) < 2:
        raise block.rows[0].fault("the electrodes need two coordinates, like '# x z'")
    if axes == "xyz" and not points[:, 2].any() and np.ptp(points[:, 1]) and y_is_height(points[:, :2]):
        # pyGIMLi writes a profile so. A straight line is the same on a slope as on a map, where z says it is.
        offsets = points - points.mean(axis=0)
        across = offsets @ np.linalg.svd(offsets, full_matrices=False)[2][1]
        if np.ptp(across) > terrain.ON_SURFACE * terrain.spacing(points):
            points, axes = points[:, :2], "xy"
    return Places(points, axes, buried=None if depths is None else depths != 0)


def _add_terrain(readings: Readings, block: _Block) -> None:
    """The list adds to the electrodes' heights, or gives them, by distance along the ground."""
    points, own = _places(block).points, readings.places.points
    heights = points[:, -1] if points[:, -1].any() or points.shape[1] == 2 else points[:, 1]
    is_map = own.shape[1] == 3 or (readings.places.axes == "xy" and not y_is_height(own))
    if is_map and np.ptp(own[:, 1]):
        if np.ptp(points[:, -1]) > terrain.ON_SURFACE * terrain.spacing(own):
            readings.notes.append(
                "The list of topography points was ignored, since the survey is no line along x."
            )
        return
    points = np.column_stack([points[:, 0], heights])
    surface = tape.listed_terrain(points, block.rows, taped=False)
    if not own[:, -1].any() and np.abs(
        np.interp(own[:, 0], *surface.T)
    ).max() > terrain.ON_SURFACE * terrain.spacing(own):
        amid = (surface[:, 0] >= own[:, 0].min()) & (surface[:, 0] <= own[:, 0].max())
        if amid.any() or surface[:, 1].min() > 0:
            surface = tape.listed_terrain(points, block.rows, taped=True)
            readings.places = Places(tape.draped(own[:, 0] - surface[0, 0], surface), "xz")
            readings.notes.append(
                "The electrodes were laid on the listed topography, with x along the ground."
            )
    readings.listed = surface


def _lines(content: bytes) -> deque[_Commented]:
    found: deque[_Commented] = deque()
    comments: list[str] = []
    for number, line in enumerate(lines(content), start=1):
        text, _, comment = line.partition("#")
        row = as_words(Row(number, text.strip(), split(text.removesuffix('"'))))
        if row.cells:
            found.append(_Commented(row, comments))
            comments = []
        if comment:
            comments.append(comment)
    titles = next((i for i, line in enumerate(found) if is_number(line.row.cells[0])), 0)
    if titles <= _TITLE_LINES and found and len(found[titles].row.cells) == 1:
        for _ in range(titles):
            found.popleft()
    return found


def _read_block(left: deque[_Commented], what: str, names: dict[str, str]) -> _Block:
    """A count, a comment that names the columns, and that many rows."""
    if not left:
        raise SurveyError(f"the file ends before the number of {what}")
    head = left.popleft().row
    if len(head.cells) != 1 or not head.cells[0].isdecimal():
        other = "; nor is it a Res2DInv, Syscal, AGI, ABEM or ResIPy file" if what == "electrodes" else ""
        raise head.fault(f"expected the number of {what}, not {head.text[:40]!r}{other}")
    block = []
    # Rows run up to the next count, which stands alone on its line.
    while left and len(left[0].row.cells) > 1:
        block.append(left.popleft())
    if len(block) != int(head.cells[0]):
        raise head.fault(f"announces {int(head.cells[0])} {what}, but {len(block)} rows follow")
    if not block:
        if what == "topography points":
            return _Block({}, {}, [])
        raise head.fault(f"there are no {what}")

    rows = [line.row for line in block]
    header = _header(block[0], names) or _default_header(rows, names)
    for row in rows:
        if len(row.cells) != len(header):
            raise row.fault(
                f"{len(row.cells)} values, but the columns are {' '.join(name for name, _ in header)}"
            )
    used = {name: (index, unit) for index, (name, unit) in enumerate(header) if name in names}
    columns = dict(zip(used, numbers(rows, [index for index, _ in used.values()]).T))
    for name, (_, unit) in used.items():
        if name == "err" and unit_key(unit) in UNITS["resistance"]:
            columns["ohms"] = columns.pop(name) * unit_factor(unit, "resistance", rows[0])
        elif name in _QUANTITIES:
            columns[name] *= unit_factor(unit, _QUANTITIES[name], rows[0])
    return _Block(columns, {name: unit for name, (_, unit) in used.items()}, rows)


def _header(first: _Commented, names: dict[str, str]) -> list[tuple[str, str]]:
    """Each column's name and unit, from the comment above the first row that best fits as a header."""
    meaning = {alias: name for name, aliases in names.items() for alias in aliases.split()}
    width, candidates = len(first.row.cells), []
    for index, comment in enumerate(first.comments):
        words = re.findall(
            r'([^\s/(\[,;"]+)(?:\s?[/(\[]([^\s)\],;"]*)[)\]]?)?', comment.split("#")[0].lower()
        )
        if not any(word in meaning for word, _ in words[width : width + 1]):  # a remark may follow the names
            words = words[:width]
        header = []
        for word, unit in words:
            name = (
                "rhoa"
                if word == "rho" and unit_key(unit) in UNITS["resistivity"]
                else meaning.get(word, word)
            )
            # Beside the column itself, a namesake such as A(adr) or Z is something else.
            others = [pair for pair in words if pair[0] == name and pair != (word, unit)]
            aside = others and (word != name or (unit and (name, "") in others))
            header.append((f"{word}({unit})" if aside else name, unit))
        known = len(set("abmn" if "a" in names else names) & {name for name, _ in header})
        if known >= 2:
            candidates.append((len(header) == width, known, index, header))
    header = max(candidates)[-1] if candidates else []
    used = [name for name, _ in header if name in names]
    if len(set(used)) < len(used):
        raise first.row.fault("the # line above it names a column twice")
    return header


def _default_header(rows: list[Row], names: dict[str, str]) -> list[tuple[str, str]]:
    width = len(rows[0].cells)
    if "x" in names and width in (2, 3):
        return [(name, "") for name in ("xz", "xyz")[width - 2]]
    if "a" in names and width in (5, 6) and np.mean(numbers(rows, [4]) < 0) <= _NEGATIVE:
        return [(name, "") for name in ("a", "b", "m", "n", "rhoa", "err")[:width]]
    example = "x y z" if "x" in names else "a b m n rhoa"
    raise rows[0].fault(f"expected a line above it that names the columns, like '# {example}'")
