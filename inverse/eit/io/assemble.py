"""Builds a survey from four-point readings: places the electrodes, drops failed readings and sets errors."""

import warnings
from collections.abc import Callable

import numpy as np

from ..._shared.memory import available_memory, describe_shortage
from ..survey import Survey, SurveyError
from .electrodes import ElectrodePositions
from .layout import Layout, infer_layout
from .readings import REMOTE_DISTANCE, Readings, inverse_k_in_half_space
from .reciprocals import reciprocal_errors
from .rings import choose_ring_geometry
from .tape import flatten_terrain

_PATTERN_BYTES = 32  # for each entry of the dense tables of patterns, with their copies
# The typical relative error of any usable survey lies between these limits.
_MIN_PLAUSIBLE_ERROR = 1e-4
MAX_PLAUSIBLE_ERROR = 0.5


def assemble_survey(
    readings: Readings,
    geometry: str | None,
    electrodes: ElectrodePositions | None = None,
    remote_distance: float = REMOTE_DISTANCE,
    convert: Callable[[Layout], None] | None = None,
) -> Survey:
    """Build a survey from the readings, which are modified along the way.

    `geometry` is inferred if it is None. `electrodes` replace the file's nominal positions. Electrodes more
    than `remote_distance` survey lengths away become remote. `convert` is called once the layout is known, to
    finish any values that depend on it.
    """
    readings.make_distant_remote(remote_distance)
    if electrodes is not None:
        readings.replace_positions(electrodes)
        readings.make_distant_remote(remote_distance)
    readings.merge_duplicates()
    abmn, notes = readings.abmn, readings.notes
    layout = infer_layout(readings.positions, geometry, bool(np.any(abmn == 0)), readings.topography, notes)
    if convert:
        convert(layout)

    # Instruments write 0 for a failed reading, and the same position for electrodes that they did not use.
    usable = np.isfinite(readings.values) & (readings.values != 0)
    distinct = np.all(abmn[:, ::2] != abmn[:, 1::2], axis=1)
    if not np.any(usable & distinct):
        raise readings.rows[0].error("neither this reading nor any other has a value and distinct electrodes")
    if failed := np.count_nonzero(~(usable & distinct)):
        notes.append(f"{failed} readings without a usable value were left out.")
    abmn, values = abmn[distinct], np.where(usable, readings.values, np.nan)[distinct]
    pair_count = sum(len(np.unique(pairs, axis=0)) for pairs in (abmn[:, :2], abmn[:, 2:]))
    needed = _PATTERN_BYTES * pair_count * len(layout.electrodes)
    if needed > (free := available_memory()):
        size = f"{len(abmn)} readings on {len(layout.electrodes)} electrodes"
        raise SurveyError(f"a survey of {size} {describe_shortage(needed, free)}; split it")

    errors = None
    if readings.errors is not None and np.any(readings.errors > 0):
        errors = _stated_errors(readings, readings.errors)[distinct] * np.abs(values)
    elif layout.geometry == "half-space":  # in a closed body, modelling error far exceeds reciprocal error
        errors = reciprocal_errors(abmn, values, notes)
        if errors is not None:
            values = np.where(np.isnan(errors), np.nan, values)
    survey = Survey.from_quadrupoles(
        abmn=abmn, resistances=values, errors=errors, notes=notes, **layout._asdict()
    )
    if geometry is None and survey.geometry == "outline":
        survey.geometry = choose_ring_geometry(survey)
    return survey


def inverse_k_of_layout(layout: Layout, abmn: np.ndarray) -> np.ndarray:
    """Return 1/k for flat ground, with distances along any terrain and with buried electrodes' depths."""
    electrodes, surface = layout.electrodes, layout.surface
    return inverse_k_in_half_space(
        electrodes if surface is None else flatten_terrain(electrodes, surface), abmn
    )


def relative_errors(errors: np.ndarray, has_unit: bool) -> np.ndarray:
    """Return a column of errors as fractions. Very large ones without a unit are taken for per cent."""
    if has_unit or np.sum(errors >= MAX_PLAUSIBLE_ERROR) <= np.sum(errors > 0) / 2:
        return errors
    typical = np.median(errors[errors > 0])
    message = f"the errors are typically {typical:.3g} times the values, so they were taken for per cent"
    warnings.warn(f"{message}; head their column err/% to say so", UserWarning, stacklevel=2)
    return errors / 100


def _stated_errors(readings: Readings, relative: np.ndarray) -> np.ndarray:
    """Validate the file's relative errors, and fill in missing ones with their median."""
    for bad in np.flatnonzero(relative < 0):
        raise readings.rows[bad].error("err is negative")
    stated = np.isfinite(relative) & (relative > 0)
    typical = np.median(relative[stated]) if stated.any() else MAX_PLAUSIBLE_ERROR
    if not _MIN_PLAUSIBLE_ERROR < typical < MAX_PLAUSIBLE_ERROR:
        warnings.warn(
            f"the errors are typically {100 * typical:.3g}% of the values; check their unit",
            UserWarning,
            stacklevel=2,
        )
    return np.where(stated, relative, typical)
