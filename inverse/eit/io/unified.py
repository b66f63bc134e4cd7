"""Reads the unified resistivity format of BERT and pyGIMLi."""

import re
from collections import deque
from typing import NamedTuple

import numpy as np

from .. import terrain
from ..survey import Survey, SurveyError, find_invalid_quadrupole
from . import tape
from .assemble import assemble_survey, inverse_k_of_layout, relative_errors
from .electrodes import ElectrodePositions
from .layout import Layout, y_is_height
from .readings import PLACEHOLDER_DISTANCE, Readings, inverse_k_on_surface
from .text import (
    UNITS,
    Row,
    is_number,
    normalise_unit,
    parse_numbers,
    read_lines,
    split_cells,
    split_on_spaces,
    unit_factor,
)

# Each column's canonical name, and the headings that files use for it.
_POSITION_ALIASES = {"x": "x", "y": "y", "z": "z h", "d": "d depth"}
_DATA_ALIASES = {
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
_MAX_NEGATIVE_FRACTION = 0.1  # a column with more negative values does not hold apparent resistivities
_MAX_TITLE_LINES = 5
_Columns = dict[str, np.ndarray]


class _CommentedRow(NamedTuple):
    row: Row
    comments: list[str]  # the comments between the previous row and this one


class _Block(NamedTuple):
    """One table of the file: the electrodes, the data or the topography."""

    columns: _Columns  # in SI units; errors in ohms are under "ohms"
    units: dict[str, str]
    rows: list[Row]


def parse_unified(
    content: bytes, geometry: str | None, electrodes: ElectrodePositions | None = None
) -> Survey:
    """Parse a file in the unified format.

    The format has no signature, so it is the fallback for any text, and errors name the offending line.
    """
    remaining = _commented_rows(content)
    positions = _block_positions(_read_block(remaining, "electrodes", _POSITION_ALIASES))
    columns, units, rows = _read_block(remaining, "data", _DATA_ALIASES)
    topography = _read_block(remaining, "topography points", _POSITION_ALIASES) if remaining else None
    for name in "am":
        if name not in columns:
            raise rows[0].error(f"the data have no column {name}")
    valid = columns.get("valid", np.ones(len(rows))) != 0
    if not valid.any():
        raise SurveyError("the column valid marks every row as invalid")
    rows = [row for row, keep in zip(rows, valid) if keep]
    abmn = np.column_stack([columns.get(name, np.zeros(len(valid))) for name in "abmn"])[valid]
    if invalid := find_invalid_quadrupole(abmn, len(positions.points)):
        raise rows[invalid[0]].error(invalid[1])
    # pyGIMLi writes columns that it never filled as zeros.
    columns = {
        name: column[valid] for name, column in columns.items() if np.any(np.nan_to_num(column[valid]))
    }

    measured = columns.get("r")
    if measured is None and "u" in columns and "i" in columns:
        measured = columns["u"] / columns["i"]
    if measured is None and "rhoa" not in columns:
        raise SurveyError("the data have no values: expected numbers in a column r, or u and i, or rhoa")
    readings = Readings(
        positions, abmn.astype(int), np.ones(len(rows)) if measured is None else measured, rows
    )
    nominal_inverse_k = None if electrodes is None else _replace_positions(readings, electrodes)
    if electrodes is None and topography and topography.rows:
        _add_topography(readings, topography)

    def convert(layout: Layout) -> None:
        """Check or compute the resistances with the layout's geometric factors, and set the errors."""
        is_ground = layout.geometry == "half-space"
        inverse_k = (
            inverse_k_of_layout(layout, readings.abmn) if nominal_inverse_k is None else nominal_inverse_k
        )
        if "k" in columns:  # some instruments drop the sign of k
            inverse_k = np.copysign(1 / columns["k"], inverse_k) if is_ground else 1 / columns["k"]
        if measured is not None:
            if "rhoa" in columns and (is_ground or "k" in columns):
                readings.check_apparent_resistivities(columns["rhoa"], [inverse_k], exact="k" in columns)
        elif is_ground or "k" in columns:
            readings.values = columns["rhoa"] * inverse_k
            if layout.surface is not None and "k" not in columns and nominal_inverse_k is None:
                readings.notes.append(
                    "rhoa was taken to be for flat ground, with distances along the surface."
                )
        else:
            raise SurveyError(f"rhoa on a closed {layout.geometry} needs a column k; or give r, or u and i")
        if "ohms" in columns:
            readings.errors = columns["ohms"] / np.abs(readings.values)
        elif "err" in columns:
            readings.errors = relative_errors(columns["err"], has_unit=bool(units["err"]))

    return assemble_survey(readings, geometry, remote_distance=PLACEHOLDER_DISTANCE, convert=convert)


def _replace_positions(readings: Readings, true_positions: ElectrodePositions) -> np.ndarray | None:
    """Replace the file's positions with the true ones.

    Return 1/k for the file's positions if they are level, and therefore nominal; otherwise return None.
    """
    file_points, readings.positions = readings.positions.points, true_positions
    if len(true_positions.points) != len(file_points):
        raise SurveyError(
            f"electrodes: {len(true_positions.points)} positions were given, "
            f"but the file has {len(file_points)}"
        )
    return None if np.ptp(file_points[:, -1]) else inverse_k_on_surface(file_points, readings.abmn)


def _block_positions(block: _Block) -> ElectrodePositions:
    """Return the positions in a block of electrodes or of topography points."""
    columns = dict(block.columns)
    depths = columns.pop("d", None)
    if depths is not None:
        columns["z"] = columns.get("z", 0.0) - np.abs(depths)
    if columns.keys() == {"x"}:  # a line on level ground
        columns["z"] = np.zeros(len(block.rows))
    axes = "".join(name for name in "xyz" if name in columns)
    points = np.column_stack([columns[name] for name in axes])
    for bad in np.flatnonzero(np.isnan(points).any(axis=1)):
        raise block.rows[bad].error("electrodes: a coordinate is NaN or infinite")
    if len(axes) < 2:
        raise block.rows[0].error("the electrodes need an x, as in '# x z'")
    if axes == "xyz" and not points[:, 2].any() and np.ptp(points[:, 1]) and y_is_height(points[:, :2]):
        # pyGIMLi writes a profile as (x, height, 0). Electrodes on a straight line are left at z = 0, since
        # a diagonal line on a map gives the same readings as a straight slope.
        offsets = points - points.mean(axis=0)
        across = offsets @ np.linalg.svd(offsets, full_matrices=False)[2][1]
        if np.ptp(across) > terrain.SURFACE_TOLERANCE * terrain.spacing(points):
            points, axes = points[:, :2], "xy"
    return ElectrodePositions(points, axes, buried=None if depths is None else depths != 0)


def _add_topography(readings: Readings, block: _Block) -> None:
    """Add the block's topography to the readings.

    The topography supplements the electrodes' heights. If they have none, they are laid on it, with their x
    taken as the distance along the ground.
    """
    points, electrodes = _block_positions(block).points, readings.positions.points
    heights = points[:, -1] if points[:, -1].any() or points.shape[1] == 2 else points[:, 1]
    is_map = electrodes.shape[1] == 3 or (readings.positions.axes == "xy" and not y_is_height(electrodes))
    if is_map and np.ptp(electrodes[:, 1]):
        if np.ptp(points[:, -1]) > terrain.SURFACE_TOLERANCE * terrain.spacing(electrodes):
            readings.notes.append(
                "The list of topography points was ignored, since the survey is no line along x."
            )
        return
    points = np.column_stack([points[:, 0], heights])
    surface = tape.topography_to_surface(points, block.rows, taped=False)
    x = electrodes[:, 0]
    if not electrodes[:, -1].any() and (
        np.abs(np.interp(x, *surface.T)).max() > terrain.SURFACE_TOLERANCE * terrain.spacing(electrodes)
    ):
        among_electrodes = (surface[:, 0] >= x.min()) & (surface[:, 0] <= x.max())
        if among_electrodes.any() or surface[:, 1].min() > 0:
            surface = tape.topography_to_surface(points, block.rows, taped=True)
            readings.positions = ElectrodePositions(tape.drape_on_surface(x - surface[0, 0], surface), "xz")
            readings.notes.append(
                "The electrodes were laid on the listed topography, with x along the ground."
            )
    readings.topography = surface


def _commented_rows(content: bytes) -> deque[_CommentedRow]:
    """Return the file's rows after any title lines, each with the comments that precede it."""
    rows: deque[_CommentedRow] = deque()
    comments: list[str] = []
    for number, line in enumerate(read_lines(content), start=1):
        text, _, comment = line.partition("#")
        row = split_on_spaces(Row(number, text.strip(), split_cells(text.removesuffix('"'))))
        if row.cells:
            rows.append(_CommentedRow(row, comments))
            comments = []
        if comment:
            comments.append(comment)
    title_count = next((i for i, line in enumerate(rows) if is_number(line.row.cells[0])), 0)
    if title_count <= _MAX_TITLE_LINES and rows and len(rows[title_count].row.cells) == 1:
        for _ in range(title_count):
            rows.popleft()
    return rows


def count_lone_positions(rows: list[Row]) -> int:
    """Return how many positions of x alone follow the first row, which is their count. Most files have none.

    They are the rows of one number up to the count of the data, which is the last before a longer row.
    """
    return max(0, next((index for index, row in enumerate(rows) if len(row.cells) > 1), 0) - 2)


def is_unified_line(content: bytes) -> bool:
    """Return whether the file's electrodes have only an x. Such a file begins much like a Res2DInv file."""
    rows = [line.row for line in _commented_rows(content)]
    count = count_lone_positions(rows)
    return count >= 4 and rows[0].cells == [str(count)] and rows[count + 1].cells not in (["0"], ["1"])


def _read_block(remaining: deque[_CommentedRow], what: str, aliases: dict[str, str]) -> _Block:
    """Consume one block from `remaining`: a count, a comment that names the columns, and that many rows.

    `what` names the block in error messages.
    """
    if not remaining:
        raise SurveyError(f"the file ends before the number of {what}")
    count_row = remaining.popleft().row
    if len(count_row.cells) != 1 or not count_row.cells[0].isdecimal():
        hint = (
            "; nor is it a Res2DInv, Syscal, AGI, ABEM or ResIPy file, or a table headed A, B, M, N"
            if what == "electrodes"
            else ""
        )
        raise count_row.error(f"expected the number of {what}, not {count_row.text[:40]!r}{hint}")
    block = []
    if what == "electrodes":
        block = [
            remaining.popleft() for _ in range(count_lone_positions([count_row, *(r.row for r in remaining)]))
        ]
    # Rows run up to the next count, which stands alone on its line.
    while remaining and len(remaining[0].row.cells) > 1 and not (block and len(block[0].row.cells) == 1):
        block.append(remaining.popleft())
    if len(block) != int(count_row.cells[0]):
        raise count_row.error(f"announces {int(count_row.cells[0])} {what}, but {len(block)} rows follow")
    if not block:
        if what == "topography points":
            return _Block({}, {}, [])
        raise count_row.error(f"there are no {what}")

    rows = [line.row for line in block]
    header = _find_header(block[0], aliases) or _default_header(rows, aliases)
    for row in rows:
        if len(row.cells) != len(header):
            raise row.error(
                f"{len(row.cells)} values, but the columns are {' '.join(name for name, _ in header)}"
            )
    used = {name: (index, unit) for index, (name, unit) in enumerate(header) if name in aliases}
    columns = dict(zip(used, parse_numbers(rows, [index for index, _ in used.values()]).T))
    for name, (_, unit) in used.items():
        if name == "err" and normalise_unit(unit) in UNITS["resistance"]:
            columns["ohms"] = columns.pop(name) * unit_factor(unit, "resistance", rows[0])
        elif name in _QUANTITIES:
            columns[name] *= unit_factor(unit, _QUANTITIES[name], rows[0])
    return _Block(columns, {name: unit for name, (_, unit) in used.items()}, rows)


def _find_header(first: _CommentedRow, column_aliases: dict[str, str]) -> list[tuple[str, str]]:
    """Return each column's name and unit, from the comment above the first row that is most like a header."""
    canonical = {alias: name for name, aliases in column_aliases.items() for alias in aliases.split()}
    width, candidates = len(first.row.cells), []
    for index, comment in enumerate(first.comments):
        words = re.findall(
            r'([^\s/(\[,;"]+)(?:\s?[/(\[]([^\s)\],;"]*)[)\]]?)?', comment.split("#")[0].lower()
        )
        # A remark may follow the names.
        if not any(word in canonical for word, _ in words[width : width + 1]):
            words = words[:width]
        header = []
        for word, unit in words:
            name = (
                "rhoa"
                if word == "rho" and normalise_unit(unit) in UNITS["resistivity"]
                else canonical.get(word, word)
            )
            # If the real column is also present, a namesake such as A(adr) or Z means something else.
            namesakes = [pair for pair in words if pair[0] == name and pair != (word, unit)]
            is_namesake = namesakes and (word != name or (unit and (name, "") in namesakes))
            header.append((f"{word}({unit})" if is_namesake else name, unit))
        recognised = len(
            set("abmn" if "a" in column_aliases else column_aliases) & {name for name, _ in header}
        )
        if recognised >= min(2, width):
            candidates.append((len(header) == width, recognised, index, header))
    header = max(candidates)[-1] if candidates else []
    used = [name for name, _ in header if name in column_aliases]
    if len(set(used)) < len(used):
        raise first.row.error("the # line above it names a column twice")
    return header


def _default_header(rows: list[Row], aliases: dict[str, str]) -> list[tuple[str, str]]:
    """Return the conventional columns of a block that has no header, or raise if there are none."""
    width = len(rows[0].cells)
    if "x" in aliases and width <= 3:
        return [(name, "") for name in ("x", "xz", "xyz")[width - 1]]
    if "a" in aliases and width in (5, 6) and np.mean(parse_numbers(rows, [4]) < 0) <= _MAX_NEGATIVE_FRACTION:
        return [(name, "") for name in ("a", "b", "m", "n", "rhoa", "err")[:width]]
    example = "x y z" if "x" in aliases else "a b m n rhoa"
    raise rows[0].error(f"expected a line above it that names the columns, like '# {example}'")
