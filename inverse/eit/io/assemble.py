"""Makes a survey of four-point readings: places the electrodes, drops failed readings, settles the errors."""

import warnings
from collections.abc import Callable

import numpy as np

from ..survey import Survey, SurveyError
from .electrodes import Places
from .layout import Layout, arrange
from .readings import FAR, Readings
from .reciprocals import reciprocal_errors
from .rings import best_section

_LARGEST_TABLE = 3e7  # entries in the dense tables of values and patterns: about a gigabyte
HUGE_ERROR, _TINY_ERROR = 0.5, 1e-4  # typical relative errors that no usable survey has


def assemble(
    readings: Readings,
    asked: str | None,
    electrodes: Places | None = None,
    far: float = FAR,
    convert: Callable[[Layout], None] | None = None,
) -> Survey:
    """`electrodes` replace nominal positions, and those `far` survey lengths away are remote.

    `convert` finishes values that depend on the layout.
    """
    readings.send_away(far)
    if electrodes is not None:
        readings.move_to(electrodes)
        readings.send_away(far)
    readings.merge_repeats()
    abmn, notes = readings.abmn, readings.notes
    layout = arrange(readings.places, asked, bool(np.any(abmn == 0)), readings.listed, notes)
    if convert:
        convert(layout)

    # Instruments write 0 for a failed reading, and the same position for electrodes that they did not use.
    usable = np.isfinite(readings.values) & (readings.values != 0)
    distinct = np.all(abmn[:, ::2] != abmn[:, 1::2], axis=1)
    if not np.any(usable & distinct):
        raise readings.rows[0].fault("neither this reading nor any other has a value and distinct electrodes")
    if failed := np.count_nonzero(~(usable & distinct)):
        notes.append(f"{failed} readings without a usable value were left out.")
    abmn, values = abmn[distinct], np.where(usable, readings.values, np.nan)[distinct]
    drives, senses = (len(np.unique(pairs, axis=0)) for pairs in (abmn[:, :2], abmn[:, 2:]))
    if drives * senses + len(layout.electrodes) * (drives + senses) > _LARGEST_TABLE:
        raise SurveyError(
            f"{drives} current pairs by {senses} potential pairs are too many; split the survey"
        )

    errors = None
    if readings.errors is not None and np.any(readings.errors > 0):
        errors = _stated_errors(readings, readings.errors)[distinct] * np.abs(values)
    elif layout.geometry == "half-space":  # in a closed body the model's errors far exceed what pairs show
        errors = reciprocal_errors(abmn, values, notes)
        if errors is not None:
            values = np.where(np.isnan(errors), np.nan, values)
    survey = Survey.from_quadrupoles(
        abmn=abmn, resistances=values, errors=errors, notes=notes, **layout._asdict()
    )
    if asked is None and survey.geometry == "outline":
        survey.geometry = best_section(survey)
    return survey


def _stated_errors(readings: Readings, relative: np.ndarray) -> np.ndarray:
    for bad in np.flatnonzero(relative < 0):
        raise readings.rows[bad].fault("err is negative")
    given = np.isfinite(relative) & (relative > 0)
    typical = np.median(relative[given]) if given.any() else HUGE_ERROR
    if not _TINY_ERROR < typical < HUGE_ERROR:
        warnings.warn(
            f"the errors are typically {100 * typical:.3g}% of the values; check their unit",
            UserWarning,
            stacklevel=2,
        )
    return np.where(given, relative, typical)
