"""Res2DInv's data files: the standard arrays, the general array and boreholes, with their topography."""

import re
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ..survey import Survey
from . import tape
from .assemble import HUGE_ERROR, assemble
from .electrodes import Places
from .readings import Readings, in_half_space, on_surface
from .text import HEAD, Row, as_words, is_number, numbers, read_rows

_NONE = (np.nan, 0)
_STANDARD = {  # where A, B, M and N are, in spacings a from the leftmost: each is c + d n
    1: ((0, 0), (3, 0), (1, 0), (2, 0)),  # Wenner
    2: ((0, 0), _NONE, (1, 0), _NONE),  # pole-pole
    3: ((1, 0), (0, 0), (1, 1), (2, 1)),  # dipole-dipole
    4: ((1, 0), (0, 0), (2, 0), (3, 0)),  # Wenner beta
    5: ((0, 0), (2, 0), (1, 0), (3, 0)),  # Wenner gamma
    6: ((0, 0), _NONE, (0, 1), (1, 1)),  # pole-dipole; a negative n mirrors it
    7: ((0, 0), (1, 2), (0, 1), (1, 1)),  # Wenner-Schlumberger
}
_POLE_DIPOLE, _WITH_N = 6, (3, 6, 7)
_GENERAL, _BOREHOLES = (11, 15), (12, 13)  # 13 holds resistances
_OFF_LINE = {8: "equatorial dipole-dipole", 10: "offset pole-dipole"}
_ROLES = {"2": [0, 2], "3": [0, 2, 3], "4": [0, 1, 2, 3]}  # which of A, B, M and N a general row lists
_SNAP = 0.05  # unit spacings: what a rounded n, such as 1.33, moves an electrode by
_TITLE_LINES = 6


@dataclass
class _Preamble:
    spacing: float
    array: int
    resistances: bool = False
    factor: int | None = None  # what k was computed from: horizontal distances (0) or straight ones (1)
    remotes: dict[int, np.ndarray] = field(default_factory=dict)  # the positions of B (1) and N (3)
    exact: bool = False  # whether k took them into account
    location: int = 0  # standard: x is the leftmost electrode (0) or the middle; general: x is horizontal (1)
    ip: bool = False
    errors: bool = False


def _rows(content: bytes, limit: int | None = None) -> deque[Row]:
    """From the unit spacing on; none if the file does not begin like one of these."""
    rows = [row for row in read_rows(content, limit) if row.text[0] not in ";#"]
    rows = [as_words(row) for row in rows]
    arrays = {str(number) for number in (*_STANDARD, *_GENERAL, *_BOREHOLES, *_OFF_LINE)}
    for start in sorted(range(min(_TITLE_LINES, len(rows) - 2)), key=lambda start: rows[start].number == 1):
        spacing, array = _single(rows[start]), _single(rows[start + 1])
        after = rows[start + 2]
        titled = start < 2 or not any(row.numeric for row in rows[:start])
        if titled and spacing and array in arrays and (_single(after) or not after.numeric):
            bare = all(len(row.cells) == 1 and row.numeric for row in rows[start:])
            return deque([] if bare and len(rows) > 2 * _TITLE_LINES else rows[start:])
    return deque()


def _single(row: Row) -> str | None:
    """The one number of a line, which a remark may follow."""
    found = re.fullmatch(
        r'"?(\d*[.,]?\d+(?:e[-+]?\d+)?)\.?[RL]?"?(?:[\s,;]*|[\s,;]+[^-+\d\s,;."].*)', row.text, re.I
    )
    return re.sub(r"\.0+$", "", found[1].replace(",", ".")) if found else None


def is_res2dinv(content: bytes) -> bool:
    return bool(_rows(content, HEAD))


def parse_res2dinv(content: bytes, geometry: str | None, electrodes: Places | None = None) -> Survey:
    rows = _rows(content)
    rows.append(Row(rows[-1].number, "", []))  # marks the end
    head, body = _preamble(rows)
    coordinates, table = (_standard if head.array in _STANDARD else _general)(head, body)
    if head.array in _BOREHOLES:  # z is the depth
        coordinates[..., 1] = -np.abs(coordinates[..., 1])
    readings = Readings.at(coordinates, table[:, 0], body)
    if head.errors:
        readings.errors = _errors(head, table)
    nominal = readings.places.points
    if head.array in _BOREHOLES:
        readings.places = readings.places._replace(buried=nominal[:, 1] < 0)
    else:
        nominal = _lay_out(head, readings, rows)
    if not head.resistances:
        readings.values = readings.values * _uniform(head, readings, nominal)
    if head.ip:
        readings.notes.append("The induced polarisation was ignored.")
    if any(_single(row) != "0" for row in rows if row.cells):
        readings.notes.append(f"What follows the data from line {rows[0].number} on was ignored.")
    return assemble(readings, geometry, electrodes)


def _take(rows: deque[Row], what: str) -> Row:
    if not rows[0].cells:
        raise rows[0].fault(f"the Res2DInv file ends before {what}")
    return rows.popleft()


def _whole(rows: deque[Row], what: str, most: float = np.inf) -> int:
    row = _take(rows, what)
    word = _single(row) or ""
    if not word.isdecimal() or int(word) > most:
        raise row.fault(f"expected {what} of a Res2DInv file, not {row.text[:40]!r}")
    return int(word)


def _says(rows: deque[Row], pattern: str) -> bool:
    """Whether the next line is this text, which is then passed."""
    found = (
        bool(rows[0].cells)
        and not _single(rows[0])
        and bool(re.match(rf"\W*({pattern})", rows[0].text, re.I))
    )
    if found:
        rows.popleft()
    return found


def _preamble(rows: deque[Row]) -> tuple[_Preamble, list[Row]]:
    """The header, and the rows of data that it announces."""
    first, second = rows.popleft(), rows[0]
    head = _Preamble(float(_single(first) or 0), _whole(rows, "the array's number"))
    if head.array in _OFF_LINE:
        raise second.fault(f"Res2DInv's {_OFF_LINE[head.array]} array ({head.array}) is not supported")
    if not 0 < head.spacing < np.inf:
        raise first.fault("the unit spacing must be positive")
    head.resistances = head.array == _BOREHOLES[1]
    if head.array in _GENERAL:
        _whole(rows, "the sub-array's number")
    while True:
        if _says(rows, "type of geometric"):
            head.factor = _whole(rows, "the type of geometric factor, 0 or 1,", 1)
        elif _says(rows, "remote electrodes"):
            for role, name in ((1, "c2"), (3, "p2")):
                if _says(rows, name):
                    head.remotes[role] = np.nan_to_num(numbers([_take(rows, "a position")], range(3))[0])
            head.exact = _says(rows, "exact")
            _says(rows, "approx")
        elif _says(rows, "type of" if head.array not in _GENERAL else "[a-z]"):
            head.resistances = bool(_whole(rows, "the type of measurement, 0 or 1,", 1))
        else:
            break
    announced, count = rows[0], _whole(rows, "the number of data")
    head.location = _whole(rows, "the type of x-location, 0, 1 or 2,", 2)
    head.ip = bool(_whole(rows, "the flag for induced polarisation"))
    for _ in range(3 * head.ip):
        _take(rows, "the name, unit and timing of the induced polarisation")
    if _says(rows, "error"):
        _says(rows, "type")
        head.errors = not _whole(rows, "the type of error estimate, 0,", 0)
    if re.match(r"\W*(time|number of time)", rows[0].text, re.I):
        raise rows[0].fault("Res2DInv's time-lapse files are not supported; save each time by itself")
    while head.array in _BOREHOLES and not _says(rows, "measured"):  # the rows repeat the listed positions
        _take(rows, "the line 'Measured data'")
    body: list[Row] = []
    while (
        len(rows[0].cells) > 1 and is_number(rows[0].cells[0]) and (len(body) < count or not _single(rows[0]))
    ):
        body.append(rows.popleft())
    if len(body) != count or not count:
        raise announced.fault(
            f"announces {count} data, but {len(body)} rows follow, up to line {rows[0].number}"
        )
    return head, body


def _check_width(head: _Preamble, row: Row, positions: int) -> int:
    """The number of columns after the positions."""
    values = (1 + head.ip) * (1 + head.errors)
    least = positions + values - (head.ip and head.errors)  # the polarisation's own error may be missing
    if len(row.cells) < least or (len(row.cells) > least and head.array in _STANDARD and not head.ip):
        raise row.fault(f"{len(row.cells)} values, but this header and array {head.array} call for {least}")
    return values


def _standard(head: _Preamble, body: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """The positions (x, 0) of A, B, M and N, and the columns after them."""
    start = 2 + (head.array in _WITH_N)
    table = numbers(body, range(start + max(_check_width(head, row, start) for row in body)))
    x, a = table[:, :1], table[:, 1:2]
    n = table[:, 2:3] if head.array in _WITH_N else np.ones_like(a)
    mirrored = (n < 0) & (head.array == _POLE_DIPOLE)
    for bad in np.flatnonzero(~(np.isfinite(x + a + n) & (a > 0) & ((n > 0) | mirrored))):
        raise body[bad].fault("expected a position, and a positive spacing and separation")
    fixed, growing = np.array(_STANDARD[head.array]).T
    offsets = a * (fixed + growing * np.abs(n))
    length = np.nanmax(offsets, axis=1, keepdims=True)
    offsets = np.where(mirrored, length - offsets, offsets)
    origins = [length / 2 * bool(head.location)]
    if head.location and head.array == _POLE_DIPOLE:  # programs differ on where its middle is
        inner = (offsets[:, :1] + offsets[:, 2:3]) / 2
        origins += [inner, (inner + length / 2) / 2]
    places = min(
        (_snapped(x + offsets - origin, head.spacing) for origin in origins),
        key=lambda x: _untidiness(x, head.spacing),
    )
    return np.stack([places, np.zeros_like(places)], axis=2), table[:, start:]


def _snapped(x: np.ndarray, spacing: float) -> np.ndarray:
    first = np.nanmin(x)
    grid = first + np.round((x - first) / spacing) * spacing
    return np.where(np.abs(x - grid) < _SNAP * spacing, grid, x)


def _untidiness(x: np.ndarray, spacing: float) -> tuple[int, bool]:
    """The right reading of the positions needs the fewest electrodes, and puts them on whole spacings."""
    steps = np.unique(np.round(x[np.isfinite(x)] / spacing, 2))
    return len(steps), bool(np.any(steps % 1))


def _general(head: _Preamble, body: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """The positions (x, z) of A, B, M and N, and the columns after them."""
    full = []
    for row in body:
        roles = _ROLES.get(re.sub(r"[.,]0*$", "", row.cells[0]))
        if roles is None:
            raise row.fault(f"expected the number of electrodes, 2, 3 or 4, not {row.cells[0][:40]!r}")
        values = _check_width(head, row, 1 + 2 * len(roles))
        cells = [""] * 8 + row.cells[1 + 2 * len(roles) :]
        for index, role in enumerate(roles):
            cells[2 * role : 2 * role + 2] = row.cells[1 + 2 * index : 3 + 2 * index]
        full.append(row._replace(cells=cells))
    table = numbers(full, range(8 + values))
    return table[:, :8].reshape(-1, 4, 2), table[:, 8:]


def _errors(head: _Preamble, table: np.ndarray) -> np.ndarray:
    """Relative ones. They follow the polarisation, though some programs write them before it."""
    candidates = table[:, 1 : 2 + head.ip].T[::-1] / np.abs(table[:, 0])
    return next((c for c in candidates if not np.any(c < 0) and np.mean(c < HUGE_ERROR) > 0.5), candidates[0])


def _lay_out(head: _Preamble, readings: Readings, rows: deque[Row]) -> np.ndarray:
    """Put the electrodes on their terrain, and return the positions from which k was computed."""
    points = readings.places.points
    x, z = points.T
    horizontal = head.array in _GENERAL and head.location == 1
    listed = _topography(rows, x)
    if len(np.unique(x)) < len(x):  # buried electrodes
        return points - (0, max(z.max(), 0))
    if np.ptp(z):
        first_use = [
            readings.rows[row] for row in np.unique(readings.abmn, return_index=True)[1][-len(x) :] // 4
        ]
        horizontal = head.location != 2
        true = surface = points if horizontal else tape.from_tape(points, first_use)
    elif listed:
        surface, taped, shift = listed
        if horizontal:
            true = np.column_stack([x, np.interp(x, *surface.T)])
        else:
            start = x[0] + shift - surface[0, 0]
            if not taped and start > 0:
                start = tape.unrolled(np.array([[x[0] + shift, 0.0]]), surface)[0, 0]
            true = tape.draped(start + x - x[0], surface)
        readings.listed = surface
    else:
        return points * (1, 0)
    readings.places = readings.places._replace(points=true)
    if not horizontal and np.ptp(true[:, 1]):
        readings.notes.append("Distances along the ground were converted to horizontal ones.")
    if head.factor is not None:
        return true * (1, head.factor) if horizontal or head.factor else points * (1, 0)
    return tape.unrolled(true, true) * (1, 0) if horizontal else points * (1, 0)


def _topography(rows: deque[Row], x: np.ndarray) -> tuple[np.ndarray, bool, float] | None:
    """The listed surface, whether its distances were along the ground, and what to add to `x` to get them."""
    _says(rows, "topo")
    if not _single(rows[0]):
        return None
    kind = _whole(rows, "the flag for topography, 0, 1 or 2,", 2)
    if not kind:
        return None
    announced, count = rows[0], _whole(rows, "the number of topography points")
    body = []
    while len(rows[0].cells) > 1 and is_number(rows[0].cells[0]) and is_number(rows[0].cells[1]):
        body.append(rows.popleft())
    if len(body) != count:
        raise announced.fault(f"announces {count} topography points, but {len(body)} follow")
    if count < 2:
        return None
    points = numbers(body, range(2))
    first = _whole(rows, "the number of the first electrode's point", count) if _single(rows[0]) else 1
    # The number is often left at 1 though the first electrodes gave no data; then the distances are right.
    covered = points[:, 0].min() <= x[0] < points[:, 0].max()
    shift = 0.0 if first <= 1 and covered else points[max(first, 1) - 1, 0] - x[0]
    if first <= 1 and x[0] < points[:, 0].min() < x[-1] and points[:, 0].max() <= x[-1]:
        shift = 0.0  # the list covers only a part of the line
    return tape.listed_terrain(points, body, kind == 2), kind == 2, shift


def _uniform(head: _Preamble, readings: Readings, nominal: np.ndarray) -> np.ndarray:
    """1/k as the file's maker had it. An exact k for distant electrodes gives way to that for remote ones."""
    if head.exact:
        readings.notes.append(
            "The remote electrodes were put at infinity, keeping the apparent resistivities."
        )
    if len(np.unique(nominal[:, 0])) < len(nominal):
        return in_half_space(nominal, readings.abmn)
    abmn = readings.abmn
    if head.remotes and not head.exact:  # the values are as measured, with the electrodes where they were
        points = np.vstack([np.insert(nominal, 1, 0.0, axis=1), *head.remotes.values()])
        true = abmn.copy()
        for number, role in enumerate(head.remotes, start=len(nominal) + 1):
            true[abmn[:, role] == 0, role] = number
        readings.notes.append("The remote electrodes were put at infinity, and the values scaled to match.")
        return on_surface(nominal, abmn) ** 2 / on_surface(points, true)
    return on_surface(nominal, abmn)
