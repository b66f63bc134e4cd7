"""Reads electrode positions that are given separately from the readings, as a text table or an array."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..survey import SurveyError
from .text import (
    Row,
    check_row_widths,
    is_number,
    name_and_unit,
    parse_numbers,
    read_rows,
    split_on_spaces,
    unit_factor,
)

ELECTRODES_HINT = "give them with --electrodes FILE (in Python, electrodes=)"
_COLUMN_PATTERNS = {
    "x": "x|east(ing)?|e|dist(ance)?|position|chainage|rechtswert",
    "y": "y|north(ing)?|n|hochwert",
    "z": "z|elev(ation)?|height|h|alt(itude)?|topo(graphy)?|höhe",
    "depth": "depth",
    "label": "label|name|id|n[or]|num(ber)?|elec(trodes?)?( ?(n[or]|number|id))?|point",
    "buried": "buried",
    "remote": "remote",
    "degrees": "lat(itude)?|lon(g|gitude)?",
}
_DEGREES_MESSAGE = "latitudes and longitudes are not supported; project them to metres"
# Coordinates under 180 that span less than this fraction of their size are in degrees, not metres.
_MAX_DEGREES_SPAN = 1e-3
_BOOLEAN_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


class ElectrodePositions(NamedTuple):
    """Electrode positions in a file's own coordinates, with any labels and masks that the file gives."""

    points: np.ndarray
    axes: str  # "xz", "xy" or "xyz"
    labels: list[str] | None = None
    buried: np.ndarray | None = None
    remote: np.ndarray | None = None

    def subset(self, kept: np.ndarray) -> "ElectrodePositions":
        """Return the electrodes at the indices `kept`, without their labels."""
        buried, remote = (None if flags is None else flags[kept] for flags in (self.buried, self.remote))
        return ElectrodePositions(self.points[kept], self.axes, None, buried, remote)


def read_positions(
    source: str | os.PathLike[str] | ArrayLike, name: str = "electrodes"
) -> ElectrodePositions:
    """Read positions from the path of a text table, or from an array that is called `name` in an error."""
    if isinstance(source, str | os.PathLike):
        try:
            return parse_positions(Path(source).read_bytes())
        except SurveyError as error:
            raise SurveyError(f"{source}: {error}") from None
    try:
        points = np.array(source, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) < 3 or not np.isfinite(points).all():
        raise SurveyError(f"{name}: expected a file, or at least 3 rows of 2 or 3 finite coordinates")
    return ElectrodePositions(points, "xz" if points.shape[1] == 2 else "xyz")


def _named_columns(row: Row) -> dict[str, tuple[int, str]]:
    """Return the index and unit of each column that a header of positions names; {} for any other row."""
    cells = row.cells if len(row.cells) > 1 else row.text.split()
    cells = [cell for cell in cells if cell != "#" or "," in row.text or ";" in row.text]
    columns: dict[str, tuple[int, str]] = {}
    for index, cell in enumerate(cells):
        name, unit = name_and_unit(re.sub(r"[_ ](m|cm|mm|ft)$", r"/\1", cell))
        for key, pattern in _COLUMN_PATTERNS.items():
            if re.fullmatch(pattern, name.rstrip(".")):
                columns.setdefault(key, (index, unit))
    return columns if columns.keys() & {"x", "degrees"} else {}


def parse_positions(content: bytes) -> ElectrodePositions:
    """Parse a text table of electrode positions, with or without a header."""
    rows = [
        row._replace(cells=[_BOOLEAN_WORDS.get(c.lower(), c) for c in row.cells]) if index else row
        for index, row in enumerate(read_rows(content))
    ]
    body = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    header = next((row for row in rows if _named_columns(row) and not any(map(is_number, row.cells))), None)
    if header:
        body = [row for row in body if row.line_number > header.line_number]
    else:  # titles and a count may come first
        body = [split_on_spaces(row) if len(row.cells) == 1 else row for row in body]
        while body and (len(body[0].cells) != len(body[-1].cells) or not is_number(body[0].cells[-1])):
            if len(body[0].cells) > 1 and body[0].is_numeric:
                break
            body.pop(0)
    if len(body) < 3:
        raise SurveyError("expected a row of x, z or of x, y, z for each of at least 3 electrodes")
    check_row_widths(body)
    columns = _named_columns(header) if header else _guess_columns(body)
    if header and "x" not in columns:
        raise header.error(_DEGREES_MESSAGE)

    def column(name: str) -> np.ndarray:
        if name not in columns:
            return np.zeros(len(body))
        index, unit = columns[name]
        values = parse_numbers(body, [index])[:, 0]
        for bad in np.flatnonzero(~np.isfinite(values)):
            raise body[bad].error(f"{name} is missing")
        return values * unit_factor(unit, "length", header or body[0])

    axes = "xz" if "y" not in columns else "xyz" if columns.keys() & {"z", "depth"} else "xy"
    coordinates = {"x": column("x"), "y": column("y"), "z": column("z") - np.abs(column("depth"))}
    labels = (
        [" ".join(row.cells[columns["label"][0]].split()) for row in body] if "label" in columns else None
    )
    buried, remote = (column(name) != 0 if name in columns else None for name in ("buried", "remote"))
    if buried is None and "depth" in columns:
        buried = column("depth") != 0
    return ElectrodePositions(
        np.column_stack([coordinates[axis] for axis in axes]), axes, labels, buried, remote
    )


def _guess_columns(body: list[Row]) -> dict[str, tuple[int, str]]:
    """Guess the columns of a table without a header: x[, y], z, perhaps between a label and a buried flag.

    R3t's two label columns are joined into one, in place.
    """
    width = len(body[0].cells)
    # R3t labels an electrode with its string and its number on the string.
    if width == 5 and len({row.cells[0] for row in body}) < len(body) / 2:
        body[:] = [row._replace(cells=[" ".join(row.cells[:2]), *row.cells[2:]]) for row in body]
        return {name: (index, "") for index, name in enumerate(("label", "x", "y", "z"))}
    labelled = not all(is_number(row.cells[0]) for row in body)
    if not labelled and width > 2:
        first, second = parse_numbers(body, [0, 1]).T
        # A first column of 1, 2, 3 may be labels or x in metres. If it is x, the second column should only
        # waver, rather than run steadily one way or span a wide range.
        first_counts_up = first[0].is_integer() and np.all(np.diff(first) == 1)
        second_varies = (
            np.all(np.diff(second) > 0) or np.all(np.diff(second) < 0) or np.ptp(second) > np.ptp(first) / 5
        )
        if first_counts_up and second_varies and width == 3 and first[0] != 1:
            raise body[0].error("the first column may be labels or x; name the columns, like 'label,x,z'")
        labelled = width == 5 or bool(
            first_counts_up and (second_varies or (width == 4 and np.ptp(second) > 0))
        )
        if np.all(np.abs([first, second]) < 180) and 0 < np.ptp(first) + np.ptp(
            second
        ) < _MAX_DEGREES_SPAN * abs(second[0]):
            raise body[0].error(_DEGREES_MESSAGE)
    has_buried_flag = width - labelled == 4 and {row.cells[-1] for row in body} <= {"0", "1"}
    axes = {1: "x", 2: "xz", 3: "xyz"}.get(width - labelled - has_buried_flag)
    if axes is None:
        raise body[0].error(f"{width} columns; name them in a line above, like 'label,x,y,z,buried'")
    names = ["label"] * labelled + list(axes) + ["buried"] * has_buried_flag
    return {name: (index, "") for index, name in enumerate(names)}


def electrode_numbers(names: np.ndarray, positions: ElectrodePositions, body: list[Row]) -> np.ndarray:
    """Return the row of `positions`, counted from 1, for each of the electrodes' `names`.

    A name is a number or, in 3D, the number of a string of electrodes and a number on that string.
    """
    labels = [label.split() for label in positions.labels or []]
    if labels and all(word.isdecimal() for label in labels for word in label):
        row_of_label = {tuple(map(float, label)): row for row, label in enumerate(labels, start=1)}
        if len(row_of_label) == len(labels) and {len(label) for label in row_of_label} == {names.shape[2]}:
            abmn = np.array(
                [[row_of_label.get(tuple(name), -1 if name[-1] else 0) for name in row] for row in names]
            )
            for row, column in np.argwhere(abmn < 0):
                name = " ".join(f"{part:g}" for part in names[row, column])
                raise body[row].error(f"no electrode has the label {name!r}")
            return abmn
    number = names[..., -1]
    strings = np.unique(names[..., 0])
    if names.shape[2] == 1 or len(np.unique(names.reshape(-1, 2), axis=0)) == len(np.unique(number)):
        return number
    # Each string counts from 1, and the positions list one string after the other.
    lengths = np.array([number[names[..., 0] == string].max(initial=0) for string in strings])
    if lengths.sum() != len(positions.points):
        raise SurveyError(
            f"electrodes: {len(positions.points)} positions were given, but the strings have "
            f"{lengths.sum():g} electrodes; give each a label of its string and number, like '2 14'"
        )
    return number + (np.cumsum(lengths) - lengths)[np.searchsorted(strings, names[..., 0])]
