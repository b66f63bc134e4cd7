"""Shared parsing for instrument exports, whose rows hold four electrode positions and redundant values."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..survey import Survey
from .assemble import assemble_survey
from .electrodes import ElectrodePositions
from .readings import Readings, inverse_k_in_half_space, inverse_k_on_surface
from .text import Row, check_last_row, name_and_unit, parse_numbers, unit_factor

_QUANTITIES = {"u": "voltage", "i": "current", "r": "resistance", "rhoa": "resistivity"}


def parse_value_columns(
    header: Row, body: list[Row], names: Mapping[str, tuple[str, float]]
) -> dict[str, np.ndarray]:
    """Return whichever of the columns u, i, r and rhoa the table has, in SI units.

    `names` maps each of them to a pattern for its heading, and to the factor to SI if the heading has no
    unit.
    """
    if not (found := find_value_columns(header, names)):
        raise header.error("no column holds a voltage and a current, a resistance or an apparent resistivity")
    return {
        key: parse_numbers(body, [index])[:, 0] * unit_factor(unit, _QUANTITIES[key], header, names[key][1])
        for key, (index, unit) in found.items()
    }


def find_value_columns(header: Row, names: Mapping[str, tuple[str, float]]) -> dict[str, tuple[int, str]]:
    """Return the index and unit of each of the columns in `names`, or nothing if they give no resistance."""
    found: dict[str, tuple[int, str]] = {}
    for index, heading in enumerate(header.cells):
        name, unit = name_and_unit(heading)
        for key, (pattern, _) in names.items():
            if re.fullmatch(pattern, name):
                found.setdefault(key, (index, unit))
    return found if found.keys() & {"r", "rhoa"} or found.keys() >= {"u", "i"} else {}


def parse_position_columns(
    header: Row, body: list[Row], columns: Mapping[str, tuple[int, str]]
) -> np.ndarray:
    """Return the coordinates of A, B, M and N in each row, in metres, with shape (N, 4, 3).

    `columns` maps the names ax, ay, az, bx and so on to each column's index and unit.
    """
    if not body:
        raise header.error("no readings follow; the file is cut short")
    check_last_row(body, header)
    for electrode in "abmn":
        if electrode + "x" not in columns:
            raise header.error(f"no column holds the position of electrode {electrode.upper()}")
    coordinates = np.zeros((len(body), 4, 3))
    table = parse_numbers(body, [index for index, _ in columns.values()])
    for (name, (_, unit)), column in zip(columns.items(), table.T):
        coordinates[:, "abmn".index(name[0]), "xyz".index(name[1])] = column * unit_factor(
            unit, "length", header
        )
    return coordinates


def assemble_instrument_survey(
    coordinates: np.ndarray,
    columns: Mapping[str, np.ndarray],
    body: list[Row],
    geometry: str | None,
    electrodes: ElectrodePositions | None,
    notes: Sequence[str] = (),
) -> Survey:
    """Build a survey from an instrument's electrode coordinates and value columns."""
    readings = Readings.from_coordinates(coordinates, np.zeros(len(body)), body)
    readings.notes += notes
    set_values(readings, columns, exact=electrodes is None and geometry in (None, "half-space"))
    return assemble_survey(readings, geometry, electrodes)


def set_values(readings: Readings, columns: Mapping[str, np.ndarray], exact: bool) -> None:
    """Set the resistances and errors from the `columns`, and check them against the apparent resistivities.

    Measured resistances are preferred to apparent resistivities, which depend on how the instrument computed
    its geometric factor. `exact` says that it did so from the positions in `readings`.
    """
    readings.errors = columns.get("err")
    points, abmn = readings.positions.points, readings.abmn
    # B and N may share one placeholder position; both are then remote.
    abmn = np.where((abmn[:, 1:2] == abmn[:, 3:]) & (np.arange(4) % 2 == 1), 0, abmn)
    inverse_ks = [
        inverse_k_on_surface(points, abmn),
        inverse_k_on_surface(points[:, :2], abmn),
        inverse_k_in_half_space(points, abmn),
    ]
    measured = [columns["u"] / columns["i"]] if columns.keys() >= {"u", "i"} else []
    measured += [columns["r"]] if "r" in columns else []
    measured = [values for values in measured if np.any(np.isfinite(values) & (values != 0))]
    for values in measured:
        readings.values = np.where(np.isnan(readings.values), np.nan, values)
        if "rhoa" in columns:
            readings.check_apparent_resistivities(columns["rhoa"], inverse_ks, exact)
    if not measured and "rhoa" in columns:
        readings.values = columns["rhoa"] * inverse_ks[0]
