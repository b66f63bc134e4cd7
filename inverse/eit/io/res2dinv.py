"""Reads Res2DInv data files: the standard arrays, the general array and boreholes, with topography."""

import re
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ..survey import Survey
from . import tape
from .assemble import MAX_PLAUSIBLE_ERROR, assemble_survey
from .electrodes import ElectrodePositions
from .readings import Readings, inverse_k_in_half_space, inverse_k_on_surface
from .text import DETECTION_LINES, Row, is_number, parse_numbers, read_rows, split_on_spaces
from .unified import is_unified_line

_REMOTE = (np.nan, 0)
# The positions of A, B, M and N in each standard array, by array number. A pair (c, d) is at (c + d·n)·a
# from the leftmost electrode, where a is the row's spacing and n its separation factor.
_STANDARD_ARRAYS = {
    1: ((0, 0), (3, 0), (1, 0), (2, 0)),  # Wenner
    2: ((0, 0), _REMOTE, (1, 0), _REMOTE),  # pole-pole
    3: ((1, 0), (0, 0), (1, 1), (2, 1)),  # dipole-dipole
    4: ((1, 0), (0, 0), (2, 0), (3, 0)),  # Wenner beta
    5: ((0, 0), (2, 0), (1, 0), (3, 0)),  # Wenner gamma
    6: ((0, 0), _REMOTE, (0, 1), (1, 1)),  # pole-dipole; a negative n mirrors it
    7: ((0, 0), (1, 2), (0, 1), (1, 1)),  # Wenner-Schlumberger
}
_POLE_DIPOLE = 6
_ARRAYS_WITH_N = (3, 6, 7)  # their rows have a column for the separation factor n
_GENERAL_ARRAYS = (11, 15)
_BOREHOLE_ARRAYS = (12, 13)  # array 13 holds resistances
_UNSUPPORTED_ARRAYS = {8: "equatorial dipole-dipole", 10: "offset pole-dipole"}  # electrodes off the line
# Which of A, B, M and N a row of a general array lists, by its number of electrodes.
_ROLES_BY_COUNT = {"2": [0, 2], "3": [0, 2, 3], "4": [0, 1, 2, 3]}
_SNAP_TOLERANCE = 0.05  # unit spacings by which a rounded n, such as 1.33, can displace an electrode
_MAX_TITLE_LINES = 6


@dataclass
class _Header:
    """The settings that precede the data in a Res2DInv file."""

    spacing: float  # the unit electrode spacing
    array: int  # Res2DInv's number for the electrode array
    holds_resistances: bool = False
    k_type: int | None = None  # whether k came from horizontal (0) or straight (1) distances
    remotes: dict[int, np.ndarray] = field(default_factory=dict)  # the positions of B (1) and N (3)
    exact_k: bool = False  # whether k allows for the positions of the remote electrodes
    # In a standard array, x is that of the leftmost electrode (0) or the middle (otherwise). In a general
    # array, 1 means that x is horizontal.
    x_location: int = 0
    has_ip: bool = False  # whether the rows include induced polarisation
    has_errors: bool = False


def _rows_after_title(content: bytes, limit: int | None = None) -> deque[Row]:
    """Return the rows from the unit spacing on, or none if the file does not begin like a Res2DInv file."""
    rows = [row for row in read_rows(content, limit) if row.text[0] not in ";#"]
    rows = [split_on_spaces(row) for row in rows]
    arrays = {
        str(number)
        for number in (*_STANDARD_ARRAYS, *_GENERAL_ARRAYS, *_BOREHOLE_ARRAYS, *_UNSUPPORTED_ARRAYS)
    }
    for start in sorted(
        range(min(_MAX_TITLE_LINES, len(rows) - 2)), key=lambda start: rows[start].line_number == 1
    ):
        spacing, array = _lone_number(rows[start]), _lone_number(rows[start + 1])
        next_row = rows[start + 2]
        only_titles_before = start < 2 or not any(row.is_numeric for row in rows[:start])
        # A table's row that has a unit in each cell, such as "2 m, 4 m, ...", is no number with a remark.
        is_table_row = sum(cell.lstrip("-")[:1].isdigit() for cell in rows[start].cells) >= 4
        if (
            only_titles_before
            and not is_table_row
            and spacing
            and array in arrays
            and (_lone_number(next_row) or not next_row.is_numeric)
        ):
            single_column = all(len(row.cells) == 1 and row.is_numeric for row in rows[start:])
            return deque([] if single_column and len(rows) > 2 * _MAX_TITLE_LINES else rows[start:])
    return deque()


def _lone_number(row: Row) -> str | None:
    """Return the row's only number as text, or None if it has none or several. A remark may follow it."""
    match = re.fullmatch(
        r'"?(\d*[.,]?\d+(?:e[-+]?\d+)?)\.?[RL]?"?(?:[\s,;]*|[\s,;]+[^-+\d\s,;."].*)', row.text, re.I
    )
    return re.sub(r"\.0+$", "", match[1].replace(",", ".")) if match else None


def is_res2dinv(content: bytes) -> bool:
    return bool(_rows_after_title(content, DETECTION_LINES)) and not is_unified_line(content)


def parse_res2dinv(
    content: bytes, geometry: str | None, electrodes: ElectrodePositions | None = None
) -> Survey:
    rows = _rows_after_title(content)
    rows.append(Row(rows[-1].line_number, "", []))  # an empty row marks the end of the file
    header, body = _take_header_and_data(rows)
    parse_array = _parse_standard_array if header.array in _STANDARD_ARRAYS else _parse_general_array
    coordinates, table = parse_array(header, body)
    if header.array in _BOREHOLE_ARRAYS:  # z is the depth
        coordinates[..., 1] = -np.abs(coordinates[..., 1])
    readings = Readings.from_coordinates(coordinates, table[:, 0], body)
    if header.has_errors:
        readings.errors = _relative_errors(header, table)
    nominal = readings.positions.points
    if header.array in _BOREHOLE_ARRAYS:
        readings.positions = readings.positions._replace(buried=nominal[:, 1] < 0)
    else:
        nominal = _place_on_terrain(header, readings, rows)
    if not header.holds_resistances:
        readings.values = readings.values * _file_inverse_k(header, readings, nominal)
    if header.has_ip:
        readings.notes.append("The induced polarisation was ignored.")
    if any(_lone_number(row) != "0" for row in rows if row.cells):
        readings.notes.append(f"What follows the data from line {rows[0].line_number} on was ignored.")
    return assemble_survey(readings, geometry, electrodes)


def _take_row(rows: deque[Row], what: str) -> Row:
    """Remove and return the next row. `what` describes it in the error raised at the end of the file."""
    if not rows[0].cells:
        raise rows[0].error(f"the Res2DInv file ends before {what}")
    return rows.popleft()


def _take_integer(rows: deque[Row], what: str, maximum: float = np.inf) -> int:
    """Remove the next row and return it as an integer from 0 to `maximum`."""
    row = _take_row(rows, what)
    word = _lone_number(row) or ""
    if not word.isdecimal() or int(word) > maximum:
        raise row.error(f"expected {what} of a Res2DInv file, not {row.text[:40]!r}")
    return int(word)


def _skip_if_matches(rows: deque[Row], pattern: str) -> bool:
    """Remove the next row if it is text that starts with `pattern`, and return whether it was."""
    matches = (
        bool(rows[0].cells)
        and not _lone_number(rows[0])
        and bool(re.match(rf"\W*({pattern})", rows[0].text, re.I))
    )
    if matches:
        rows.popleft()
    return matches


def _take_header_and_data(rows: deque[Row]) -> tuple[_Header, list[Row]]:
    """Consume the header and the data rows that it announces, and return both."""
    spacing_row, array_row = rows.popleft(), rows[0]
    header = _Header(float(_lone_number(spacing_row) or 0), _take_integer(rows, "the array's number"))
    if header.array in _UNSUPPORTED_ARRAYS:
        raise array_row.error(
            f"Res2DInv's {_UNSUPPORTED_ARRAYS[header.array]} array ({header.array}) is not supported"
        )
    if not 0 < header.spacing < np.inf:
        raise spacing_row.error("the unit spacing must be positive")
    header.holds_resistances = header.array == _BOREHOLE_ARRAYS[1]
    if header.array in _GENERAL_ARRAYS:
        _take_integer(rows, "the sub-array's number")
    while True:
        if _skip_if_matches(rows, "type of geometric"):
            header.k_type = _take_integer(rows, "the type of geometric factor, 0 or 1,", 1)
        elif _skip_if_matches(rows, "remote electrodes"):
            for role, name in ((1, "c2"), (3, "p2")):
                if _skip_if_matches(rows, name):
                    header.remotes[role] = np.nan_to_num(
                        parse_numbers([_take_row(rows, "a position")], range(3))[0]
                    )
            header.exact_k = _skip_if_matches(rows, "exact")
            _skip_if_matches(rows, "approx")
        elif _skip_if_matches(rows, "type of" if header.array not in _GENERAL_ARRAYS else "[a-z]"):
            header.holds_resistances = bool(_take_integer(rows, "the type of measurement, 0 or 1,", 1))
        else:
            break
    count_row, count = rows[0], _take_integer(rows, "the number of data")
    header.x_location = _take_integer(rows, "the type of x-location, 0, 1 or 2,", 2)
    header.has_ip = bool(_take_integer(rows, "the flag for induced polarisation"))
    for _ in range(3 * header.has_ip):
        _take_row(rows, "the name, unit and timing of the induced polarisation")
    if _skip_if_matches(rows, "error"):
        _skip_if_matches(rows, "type")
        header.has_errors = not _take_integer(rows, "the type of error estimate, 0,", 0)
    if re.match(r"\W*(time|number of time)", rows[0].text, re.I):
        raise rows[0].error("Res2DInv's time-lapse files are not supported; save each time by itself")
    # Skip the list of borehole electrodes, whose positions the data rows repeat.
    while header.array in _BOREHOLE_ARRAYS and not _skip_if_matches(rows, "measured"):
        _take_row(rows, "the line 'Measured data'")
    body: list[Row] = []
    while (
        len(rows[0].cells) > 1
        and is_number(rows[0].cells[0])
        and (len(body) < count or not _lone_number(rows[0]))
    ):
        body.append(rows.popleft())
    if len(body) != count or not count:
        raise count_row.error(
            f"announces {count} data, but {len(body)} rows follow, up to line {rows[0].line_number}"
        )
    return header, body


def _check_width(header: _Header, row: Row, position_count: int) -> int:
    """Check the row's number of cells, and return the number of value columns after the positions."""
    value_count = (1 + header.has_ip) * (1 + header.has_errors)
    # The polarisation's own error may be missing.
    min_width = position_count + value_count - (header.has_ip and header.has_errors)
    if len(row.cells) < min_width or (
        len(row.cells) > min_width and header.array in _STANDARD_ARRAYS and not header.has_ip
    ):
        raise row.error(
            f"{len(row.cells)} values, but this header and array {header.array} call for {min_width}"
        )
    return value_count


def _parse_standard_array(header: _Header, body: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions (x, 0) of A, B, M and N in each row, and the value columns."""
    start = 2 + (header.array in _ARRAYS_WITH_N)
    table = parse_numbers(body, range(start + max(_check_width(header, row, start) for row in body)))
    x, a = table[:, :1], table[:, 1:2]
    n = table[:, 2:3] if header.array in _ARRAYS_WITH_N else np.ones_like(a)
    mirrored = (n < 0) & (header.array == _POLE_DIPOLE)
    for bad in np.flatnonzero(~(np.isfinite(x + a + n) & (a > 0) & ((n > 0) | mirrored))):
        raise body[bad].error("expected a position, and a positive spacing and separation")
    fixed, per_n = np.array(_STANDARD_ARRAYS[header.array]).T
    offsets = a * (fixed + per_n * np.abs(n))
    length = np.nanmax(offsets, axis=1, keepdims=True)
    offsets = np.where(mirrored, length - offsets, offsets)
    origins = [length / 2 * bool(header.x_location)]
    if header.x_location and header.array == _POLE_DIPOLE:  # programs disagree on this array's midpoint
        am_midpoint = (offsets[:, :1] + offsets[:, 2:3]) / 2
        origins += [am_midpoint, (am_midpoint + length / 2) / 2]
    positions = min(
        (_snap_to_grid(x + offsets - origin, header.spacing) for origin in origins),
        key=lambda x: _irregularity(x, header.spacing),
    )
    return np.stack([positions, np.zeros_like(positions)], axis=2), table[:, start:]


def _snap_to_grid(x: np.ndarray, spacing: float) -> np.ndarray:
    """Move positions that lie very near a whole number of spacings from the first onto that grid."""
    first = np.nanmin(x)
    grid = first + np.round((x - first) / spacing) * spacing
    return np.where(np.abs(x - grid) < _SNAP_TOLERANCE * spacing, grid, x)


def _irregularity(x: np.ndarray, spacing: float) -> tuple[int, bool]:
    """Score an interpretation of the positions; the lowest score is best.

    The right interpretation needs the fewest electrodes, and puts them at whole spacings.
    """
    steps = np.unique(np.round(x[np.isfinite(x)] / spacing, 2))
    return len(steps), bool(np.any(steps % 1))


def _parse_general_array(header: _Header, body: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions (x, z) of A, B, M and N in each row, and the value columns."""
    padded_rows = []
    for row in body:
        roles = _ROLES_BY_COUNT.get(re.sub(r"[.,]0*$", "", row.cells[0]))
        if roles is None:
            raise row.error(f"expected the number of electrodes, 2, 3 or 4, not {row.cells[0][:40]!r}")
        value_count = _check_width(header, row, 1 + 2 * len(roles))
        cells = [""] * 8 + row.cells[1 + 2 * len(roles) :]
        for index, role in enumerate(roles):
            cells[2 * role : 2 * role + 2] = row.cells[1 + 2 * index : 3 + 2 * index]
        padded_rows.append(row._replace(cells=cells))
    table = parse_numbers(padded_rows, range(8 + value_count))
    return table[:, :8].reshape(-1, 4, 2), table[:, 8:]


def _relative_errors(header: _Header, table: np.ndarray) -> np.ndarray:
    """Return the relative errors. Their column follows the polarisation, or precedes it in some programs."""
    candidates = table[:, 1 : 2 + header.has_ip].T[::-1] / np.abs(table[:, 0])
    return next(
        (c for c in candidates if not np.any(c < 0) and np.mean(c < MAX_PLAUSIBLE_ERROR) > 0.5), candidates[0]
    )


def _place_on_terrain(header: _Header, readings: Readings, rows: deque[Row]) -> np.ndarray:
    """Put the electrodes on their terrain, and return the positions from which k was computed."""
    points = readings.positions.points
    x, z = points.T
    horizontal = header.array in _GENERAL_ARRAYS and header.x_location == 1
    topography = _take_topography(rows, x)
    if len(np.unique(x)) < len(x):  # buried electrodes
        return points - (0, max(z.max(), 0))
    if np.ptp(z):
        first_use = [
            readings.rows[row] for row in np.unique(readings.abmn, return_index=True)[1][-len(x) :] // 4
        ]
        horizontal = header.x_location != 2
        true_points = surface = points if horizontal else tape.tape_to_horizontal(points, first_use)
    elif topography:
        surface, taped, shift = topography
        if horizontal:
            true_points = np.column_stack([x, np.interp(x, *surface.T)])
        else:
            start = x[0] + shift - surface[0, 0]
            if not taped and start > 0:
                start = tape.flatten_terrain(np.array([[x[0] + shift, 0.0]]), surface)[0, 0]
            true_points = tape.drape_on_surface(start + x - x[0], surface)
        readings.topography = surface
    else:
        return points * (1, 0)
    readings.positions = readings.positions._replace(points=true_points)
    if not horizontal and np.ptp(true_points[:, 1]):
        readings.notes.append("Distances along the ground were converted to horizontal ones.")
    if header.k_type is not None:
        return true_points * (1, header.k_type) if horizontal or header.k_type else points * (1, 0)
    return tape.flatten_terrain(true_points, true_points) * (1, 0) if horizontal else points * (1, 0)


def _take_topography(rows: deque[Row], x: np.ndarray) -> tuple[np.ndarray, bool, float] | None:
    """Consume the topography list, if there is one.

    Return the surface, whether its distances were measured along the ground, and the shift that converts the
    electrodes' `x` to those distances.
    """
    _skip_if_matches(rows, "topo")
    if not _lone_number(rows[0]):
        return None
    topography_flag = _take_integer(rows, "the flag for topography, 0, 1 or 2,", 2)
    if not topography_flag:
        return None
    count_row, count = rows[0], _take_integer(rows, "the number of topography points")
    body = []
    while len(rows[0].cells) > 1 and is_number(rows[0].cells[0]) and is_number(rows[0].cells[1]):
        body.append(rows.popleft())
    if len(body) != count:
        raise count_row.error(f"announces {count} topography points, but {len(body)} follow")
    if count < 2:
        return None
    points = parse_numbers(body, range(2))
    first_electrode_point = (
        _take_integer(rows, "the number of the first electrode's point", count)
        if _lone_number(rows[0])
        else 1
    )
    # The number of the first electrode's point is often left at 1 even though the first electrodes gave no
    # data. The distances are then right as they stand.
    covered = points[:, 0].min() <= x[0] < points[:, 0].max()
    shift = (
        0.0 if first_electrode_point <= 1 and covered else points[max(first_electrode_point, 1) - 1, 0] - x[0]
    )
    if first_electrode_point <= 1 and x[0] < points[:, 0].min() < x[-1] and points[:, 0].max() <= x[-1]:
        shift = 0.0  # the list covers only a part of the line
    return tape.topography_to_surface(points, body, topography_flag == 2), topography_flag == 2, shift


def _file_inverse_k(header: _Header, readings: Readings, nominal: np.ndarray) -> np.ndarray:
    """Return the factors 1/k that convert the file's apparent resistivities to resistances.

    They follow the way in which the file's author computed k, except that distant electrodes are put at
    infinity even if the file's k was exact for their positions.
    """
    if header.exact_k:
        readings.notes.append(
            "The remote electrodes were put at infinity, keeping the apparent resistivities."
        )
    if len(np.unique(nominal[:, 0])) < len(nominal):
        return inverse_k_in_half_space(nominal, readings.abmn)
    abmn = readings.abmn
    # The file's k ignores the remote electrodes, but the measurements were affected by them.
    if header.remotes and not header.exact_k:
        points = np.vstack([np.insert(nominal, 1, 0.0, axis=1), *header.remotes.values()])
        actual_abmn = abmn.copy()
        for number, role in enumerate(header.remotes, start=len(nominal) + 1):
            actual_abmn[abmn[:, role] == 0, role] = number
        readings.notes.append("The remote electrodes were put at infinity, and the values scaled to match.")
        return inverse_k_on_surface(nominal, abmn) ** 2 / inverse_k_on_surface(points, actual_abmn)
    return inverse_k_on_surface(nominal, abmn)
