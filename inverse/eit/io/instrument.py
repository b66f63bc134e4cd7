"""What the instruments' tables share: the positions of four electrodes in each row, and redundant values."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..survey import Survey
from .assemble import assemble
from .electrodes import Places
from .readings import Readings, in_half_space, on_surface
from .text import Row, check_end, name_and_unit, numbers, unit_factor

_QUANTITIES = {"u": "voltage", "i": "current", "r": "resistance", "rhoa": "resistivity"}


def value_columns(
    header: Row, body: list[Row], names: Mapping[str, tuple[str, float]]
) -> dict[str, np.ndarray]:
    """u, i, r and rhoa in SI units. `names` has a pattern for each heading, and its unit if none is given."""
    columns: dict[str, np.ndarray] = {}
    for index, heading in enumerate(header.cells):
        name, unit = name_and_unit(heading)
        for key, (pattern, default) in names.items():
            if key not in columns and re.fullmatch(pattern, name):
                columns[key] = numbers(body, [index])[:, 0] * unit_factor(
                    unit, _QUANTITIES[key], header, default
                )
    if not (columns.keys() & {"r", "rhoa"} or columns.keys() >= {"u", "i"}):
        raise header.fault("no column holds a voltage and a current, a resistance or an apparent resistivity")
    return columns


def position_columns(header: Row, body: list[Row], found: Mapping[str, tuple[int, str]]) -> np.ndarray:
    """(N, 4, 3), from the place and unit of the columns ax, ay, az, bx and so on."""
    if not body:
        raise header.fault("no readings follow; the file is cut short")
    check_end(body, header)
    for electrode in "abmn":
        if electrode + "x" not in found:
            raise header.fault(f"no column holds the position of electrode {electrode.upper()}")
    coordinates = np.zeros((len(body), 4, 3))
    table = numbers(body, [index for index, _ in found.values()])
    for (name, (_, unit)), column in zip(found.items(), table.T):
        coordinates[:, "abmn".index(name[0]), "xyz".index(name[1])] = column * unit_factor(
            unit, "length", header
        )
    return coordinates


def instrument_survey(
    coordinates: np.ndarray,
    columns: Mapping[str, np.ndarray],
    body: list[Row],
    geometry: str | None,
    electrodes: Places | None,
    notes: Sequence[str] = (),
) -> Survey:
    """The measured resistances are taken, since they do not depend on how the instrument got its k."""
    readings = Readings.at(coordinates, np.zeros(len(body)), body)
    readings.notes += notes
    points, abmn = readings.places.points, readings.abmn
    # Both remote electrodes may have the same stand-in for a position.
    abmn = np.where((abmn[:, 1:2] == abmn[:, 3:]) & (np.arange(4) % 2 == 1), 0, abmn)
    uniform = [on_surface(points, abmn), on_surface(points[:, :2], abmn), in_half_space(points, abmn)]
    measured = [columns["u"] / columns["i"]] if columns.keys() >= {"u", "i"} else []
    measured += [columns["r"]] if "r" in columns else []
    measured = [values for values in measured if np.any(np.isfinite(values) & (values != 0))]
    for values in measured:
        readings.values = np.where(np.isnan(readings.values), np.nan, values)
        if "rhoa" in columns:
            readings.check(
                columns["rhoa"], uniform, exact=electrodes is None and geometry in (None, "half-space")
            )
    if not measured and "rhoa" in columns:
        readings.values = columns["rhoa"] * uniform[0]
    return assemble(readings, geometry, electrodes)
