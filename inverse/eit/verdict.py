"""Build a `Reconstruction` from a finished search, judge its fit, and warn of what is doubtful."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ..descent.result import ConvergenceWarning, Reason, Result
from .bodies import KINDS, list_bodies
from .result import Reconstruction
from .selection import Selection
from .survey import list_values, reading_patterns

if TYPE_CHECKING:
    from .forward import Experiment
    from .misfit import Misfit
    from .models.picture import Tomogram

_POOR_FIT_ADVICE = {
    "level-set": "uniform bodies in a uniform background do not explain these data, so treat the shapes with "
    'care, and try the smooth model (--model smooth, or model="smooth")',
    "smooth": "the errors are larger than stated or assumed (--error, or error=), or the geometry is not the "
    "model's",
}
_POOR_MISFIT_IN_ERRORS = 2  # a misfit above this many times the stated errors is poor
_GOOD_PER_CENT = 1  # without stated errors, a misfit under this is never poor
_POOR_PER_CENT = 10  # a misfit above this is always poor; between the two, a fit must halve the misfit
_NOISE_PER_CENT = 5  # a misfit under this may be only noise
_FAR_FROM_FIT = "far from the fit"
_MAX_UNEXPLAINED_SHARE = 0.05  # of the readings; if bodies miss more, those may be signal
_BAD_ELECTRODE_SHARE = 0.6  # a note names an electrode that has a part in this share of the bad readings
_MIN_BAD_READINGS = 4  # fewer may share an electrode by chance
_MAX_TERRAIN_SLOPE = 2  # rise over run; on steeper terrain the grid's sheared cells are inaccurate


def build_reconstruction(
    model: str, selection: Selection, experiment: "Experiment", run: Result, tomogram: "Tomogram"
) -> Reconstruction:
    """Return the result of a search, and issue a warning for whatever makes it doubtful."""
    readings, axes, misfit = experiment.readings, experiment.domain.axes, tomogram.misfit
    anomaly = tomogram.resistivity / tomogram.background if tomogram.anomaly is None else tomogram.anomaly
    bodies = list_bodies(tomogram.labels, axes, anomaly)
    if misfit.too_many_bad:
        misfit.kept = np.ones_like(misfit.kept)
    misfit_start, misfit_end = misfit.uniform_misfit(), misfit.rms_misfit(tomogram.residual)
    wrong_sign = misfit.has_wrong_sign(tomogram.residual)
    found = {"of the wrong sign": ~misfit.kept & wrong_sign, _FAR_FROM_FIT: ~misfit.kept & ~wrong_sign}
    poor_threshold = (
        _POOR_MISFIT_IN_ERRORS
        if misfit.has_errors
        else min(_POOR_PER_CENT, max(_GOOD_PER_CENT, misfit_start / 2))
    )
    if model == "smooth" and not misfit.has_errors and misfit_end > misfit_start / 2:
        poor_threshold = max(poor_threshold, _NOISE_PER_CENT)  # there may be nothing but noise to explain
    uniform_values = misfit.uniform.data if tomogram.uniform_values is None else tomogram.uniform_values
    uniform = np.abs(uniform_values) if misfit.unsigned else uniform_values
    tables: dict[str, Any] = {
        "predicted": readings._replace(values=misfit.predicted(tomogram.residual)).subset(misfit.kept),
        "geometric_factors": readings._replace(values=1 / np.where(uniform, uniform, np.nan)),
    }
    change = tomogram.change
    if change is None and not np.isnan(misfit.reference_background):
        change = tomogram.resistivity / misfit.reference_background
    judged_misfit = misfit_end if model == "smooth" else misfit.rms_without_model_error(tomogram.residual)
    result = Reconstruction(
        labels=tomogram.labels,
        axes=axes,
        bodies=bodies,
        background=tomogram.background,
        contrast={
            name: round(float(factor), 6)
            for name, factor in zip(KINDS, tomogram.contrasts)
            if any(body.kind == name for body in bodies)
        },
        misfit_start=misfit_start,
        misfit=misfit_end,
        poor_fit=judged_misfit > poor_threshold or misfit.too_many_bad > 0,
        outer_iterations=run.iterations,
        pde_solves=experiment.solves,
        reason=run.reason,
        history=run.history,
        survey=selection.whole,
        resistivity=tomogram.resistivity,
        change=change,
        sensitivity=tomogram.sensitivity,
        model=model,
        notes=(*tomogram.notes, *_survey_notes(selection, experiment, misfit), *tomogram.warning_messages),
        left_out=selection.left_out | {cause: int(bad.sum()) for cause, bad in found.items() if bad.any()},
        cells=experiment.domain.cells,
        **tables,
    )
    for message in tomogram.warning_messages:
        warnings.warn(message, ConvergenceWarning, 4)
    if result.poor_fit and result.reason != Reason.CALLBACK:
        unit = " times the errors" if misfit.has_errors else "%"
        advice = _POOR_FIT_ADVICE[model]
        if misfit.too_many_bad:
            count = f"{misfit.too_many_bad} of {len(misfit.kept)} readings"
            advice = f"{count} are far from the fit, which is too many to leave out; {advice}"
        text = f"poor fit: the misfit ends at {misfit_end:.3g}{unit}, from {misfit_start:.3g}; {advice}"
        warnings.warn(text, ConvergenceWarning, 4)
    return result


def bodies_suffice(result: Reconstruction) -> bool:
    """Return whether a level set explains the ground so well that a smooth section would add little.

    That asks more than a fit that is not poor: noise could leave its misfit, and few readings were left out.
    """
    readings = list_values(result.survey)
    near_noise = readings.errors is not None or result.misfit <= _NOISE_PER_CENT
    few_left_out = result.left_out.get(_FAR_FROM_FIT, 0) <= _MAX_UNEXPLAINED_SHARE * len(readings.values)
    return near_noise and few_left_out and not result.poor_fit


def _survey_notes(selection: Selection, experiment: "Experiment", misfit: "Misfit") -> list[str]:
    """Return notes on signs that were restored, values that were left out, and terrain that is too steep."""
    survey, notes = experiment.survey, []
    if misfit.unsigned:
        notes.append("the values have no signs, and were given those of a uniform body")
    if lacking := selection.left_out.get("not in the reference"):
        notes.append(f"{lacking} values are left out, since the reference lacks them")
    if np.count_nonzero(bad := ~misfit.kept) >= _MIN_BAD_READINGS:
        drives, senses = reading_patterns(survey, experiment.readings)
        uses = ((drives != 0) + (senses != 0)).T.astype(float)
        shares, usual_shares = uses @ bad / bad.sum(), uses.mean(axis=1)
        worst = int(np.argmax(shares - usual_shares))
        if shares[worst] > max(_BAD_ELECTRODE_SHARE, 2 * usual_shares[worst]):
            notes.append(f"most of the bad readings use electrode {worst + 1}; consider dropping it")
    if survey.surface is not None and np.any(
        np.abs(np.diff(survey.surface[:, 1])) > _MAX_TERRAIN_SLOPE * np.diff(survey.surface[:, 0])
    ):
        notes.append(
            "the terrain is steeper than 63° in places, where the model may be off by tens of per cent"
        )
    return notes
