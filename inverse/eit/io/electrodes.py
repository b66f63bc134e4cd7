"""Positions of electrodes that come apart from the readings: a table in a file, or an array."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..survey import SurveyError
from .text import Row, as_words, check_widths, is_number, name_and_unit, numbers, read_rows, unit_factor

HOW_TO_GIVE = "give them with --electrodes FILE (in Python, electrodes=)"
_NAMES = {
    "x": "x|east(ing)?|e|dist(ance)?|position|chainage|rechtswert",
    "y": "y|north(ing)?|n|hochwert",
    "z": "z|elev(ation)?|height|h|alt(itude)?|topo(graphy)?|höhe",
    "depth": "depth",
    "label": "label|name|id|n[or]|num(ber)?|elec(trodes?)?( ?(n[or]|number|id))?|point",
    "buried": "buried",
    "remote": "remote",
    "degrees": "lat(itude)?|lon(g|gitude)?",
}
_IN_DEGREES = "latitudes and longitudes are not supported; project them to metres"
_DEGREES = 1e-3  # of a coordinate under 180: a survey that spans less is not in metres
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


class Places(NamedTuple):
    """Electrodes in a file's own coordinates."""

    points: np.ndarray
    axes: str  # "xz", "xy" or "xyz"
    labels: list[str] | None = None
    buried: np.ndarray | None = None
    remote: np.ndarray | None = None

    def only(self, kept: np.ndarray) -> "Places":
        buried, remote = (None if flags is None else flags[kept] for flags in (self.buried, self.remote))
        return Places(self.points[kept], self.axes, None, buried, remote)


def read_places(source: str | os.PathLike[str] | ArrayLike) -> Places:
    if isinstance(source, str | os.PathLike):
        try:
            return parse_places(Path(source).read_bytes())
        except SurveyError as error:
            raise SurveyError(f"{source}: {error}") from None
    try:
        points = np.array(source, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) < 3 or not np.isfinite(points).all():
        raise SurveyError("electrodes: expected a file, or at least 3 rows of 2 or 3 finite coordinates")
    return Places(points, "xz" if points.shape[1] == 2 else "xyz")


def named_columns(row: Row) -> dict[str, tuple[int, str]]:
    """The place and unit of each column that a header names; nothing if it is no header of positions."""
    cells = row.cells if len(row.cells) > 1 else row.text.split()
    cells = [cell for cell in cells if cell != "#" or "," in row.text or ";" in row.text]
    found: dict[str, tuple[int, str]] = {}
    for index, cell in enumerate(cells):
        name, unit = name_and_unit(re.sub(r"[_ ](m|cm|mm|ft)$", r"/\1", cell))
        for key, pattern in _NAMES.items():
            if re.fullmatch(pattern, name.rstrip(".")):
                found.setdefault(key, (index, unit))
    return found if found.keys() & {"x", "degrees"} else {}


def parse_places(content: bytes) -> Places:
    rows = [
        row._replace(cells=[_FLAGS.get(c.lower(), c) for c in row.cells]) if index else row
        for index, row in enumerate(read_rows(content))
    ]
    body = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    header = next((row for row in rows if named_columns(row) and not any(map(is_number, row.cells))), None)
    if header:
        body = [row for row in body if row.number > header.number]
    else:  # titles and a count may come first
        body = [as_words(row) if len(row.cells) == 1 else row for row in body]
        while body and (len(body[0].cells) != len(body[-1].cells) or not is_number(body[0].cells[-1])):
            if len(body[0].cells) > 1 and body[0].numeric:
                break
            body.pop(0)
    if len(body) < 3:
        raise SurveyError("expected a row of x, z or of x, y, z for each of at least 3 electrodes")
    check_widths(body)
    columns = named_columns(header) if header else _unnamed_columns(body)
    if header and "x" not in columns:
        raise header.fault(_IN_DEGREES)

    def column(name: str) -> np.ndarray:
        if name not in columns:
            return np.zeros(len(body))
        index, unit = columns[name]
        values = numbers(body, [index])[:, 0]
        for bad in np.flatnonzero(~np.isfinite(values)):
            raise body[bad].fault(f"{name} is missing")
        return values * unit_factor(unit, "length", header or body[0])

    axes = "xz" if "y" not in columns else "xyz" if columns.keys() & {"z", "depth"} else "xy"
    coordinates = {"x": column("x"), "y": column("y"), "z": column("z") - np.abs(column("depth"))}
    labels = (
        [" ".join(row.cells[columns["label"][0]].split()) for row in body] if "label" in columns else None
    )
    buried, remote = (column(name) != 0 if name in columns else None for name in ("buried", "remote"))
    if buried is None and "depth" in columns:
        buried = column("depth") != 0
    return Places(np.column_stack([coordinates[axis] for axis in axes]), axes, labels, buried, remote)


def _unnamed_columns(body: list[Row]) -> dict[str, tuple[int, str]]:
    """x[, y], z, perhaps after a label and before a flag for buried electrodes."""
    width = len(body[0].cells)
    if width == 5 and len({row.cells[0] for row in body}) < len(body) / 2:  # R3t's string and number
        body[:] = [row._replace(cells=[" ".join(row.cells[:2]), *row.cells[2:]]) for row in body]
        return {name: (index, "") for index, name in enumerate(("label", "x", "y", "z"))}
    labelled = not all(is_number(row.cells[0]) for row in body)
    if not labelled and width > 2:
        first, second = numbers(body, [0, 1]).T
        # 1, 2, 3 may also be metres, but then y only wavers, or goes on as evenly as they do.
        counts = first[0].is_integer() and np.all(np.diff(first) == 1)
        moves = (
            np.all(np.diff(second) > 0) or np.all(np.diff(second) < 0) or np.ptp(second) > np.ptp(first) / 5
        )
        if counts and moves and width == 3 and first[0] != 1:
            raise body[0].fault("the first column may be labels or x; name the columns, like 'label,x,z'")
        labelled = width == 5 or bool(counts and (moves or (width == 4 and np.ptp(second) > 0)))
        if np.all(np.abs([first, second]) < 180) and 0 < np.ptp(first) + np.ptp(second) < _DEGREES * abs(
            second[0]
        ):
            raise body[0].fault(_IN_DEGREES)
    flagged = width - labelled == 4 and {row.cells[-1] for row in body} <= {"0", "1"}
    axes = {1: "x", 2: "xz", 3: "xyz"}.get(width - labelled - flagged)
    if axes is None:
        raise body[0].fault(f"{width} columns; name them in a line above, like 'label,x,y,z,buried'")
    names = ["label"] * labelled + list(axes) + ["buried"] * flagged
    return {name: (index, "") for index, name in enumerate(names)}
