"""From a finished search to a `Reconstruction`: judges the fit, and tells what is doubtful."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from ..descent.result import ConvergenceWarning, Reason, Result
from .bodies import KINDS, list_bodies
from .result import Reconstruction

if TYPE_CHECKING:
    from .forward import Experiment
    from .models.picture import Tomogram

_POOR_FIT = {
    "level-set": "uniform bodies in a uniform background do not explain these data, so treat the shapes with "
    'care, and try the smooth model (--model smooth, or model="smooth")',
    "smooth": "the data have outliers or large errors, or the geometry is not the model's",
}
_POOR_IN_ERRORS = 2  # times the stated errors
_GOOD_PER_CENT, _POOR_PER_CENT = 1, 10  # without errors; between the two, a fit must halve the misfit
_NOISE_PER_CENT = 5  # a smooth image that leaves less may have found only noise
_CLIFF = 2  # rise over run, beyond which the grid's sheared cells fail


def judged(model: str, experiment: "Experiment", run: Result, picture: "Tomogram") -> Reconstruction:
    """The result, with a warning for whatever makes it doubtful."""
    survey, axes, misfit = experiment.survey, experiment.domain.axes, picture.misfit
    bodies = list_bodies(picture.labels, axes)
    start, end = float(run.history["misfit"][0]), misfit.size(picture.residual)
    poor = _POOR_IN_ERRORS if misfit.knows_noise else min(_POOR_PER_CENT, max(_GOOD_PER_CENT, start / 2))
    if model == "smooth" and not misfit.knows_noise and end > start / 2:
        poor = max(poor, _NOISE_PER_CENT)  # there may be nothing but noise to explain
    data = misfit.uniform.data if picture.uniform is None else picture.uniform
    predicted, uniform = np.full((2, *survey.values.shape), np.nan)
    uniform[experiment.measured] = np.abs(data) if misfit.unsigned else data
    predicted[experiment.measured] = misfit.predicted(picture.residual)
    change = picture.change
    if change is None and not np.isnan(misfit.background_before):
        change = picture.resistivity / misfit.background_before
    result = Reconstruction(
        labels=picture.labels,
        axes=axes,
        bodies=bodies,
        background=picture.background,
        contrast={
            name: round(float(factor), 6)
            for name, factor in zip(KINDS, picture.contrasts)
            if any(body.kind == name for body in bodies)
        },
        misfit_start=start,
        misfit=end,
        poor_fit=(end if model == "smooth" else misfit.beyond_bodies(picture.residual)) > poor,
        outer_iterations=run.iterations,
        pde_solves=experiment.solves,
        reason=run.reason,
        history=run.history,
        survey=survey,
        resistivity=picture.resistivity,
        predicted=predicted,
        change=change,
        sensitivity=picture.sensitivity,
        geometric_factors=1 / np.where(uniform, uniform, np.nan),
        model=model,
        notes=(*picture.notes, *_notes(experiment, misfit.unsigned), *picture.doubts),
    )
    for doubt in picture.doubts:
        warnings.warn(doubt, ConvergenceWarning, 4)
    if result.poor_fit and result.reason != Reason.CALLBACK:
        unit = " times the errors" if misfit.knows_noise else "%"
        text = f"poor fit: the misfit ends at {end:.3g}{unit}, from {start:.3g}; {_POOR_FIT[model]}"
        warnings.warn(text, ConvergenceWarning, 4)
    return result


def _notes(experiment: "Experiment", unsigned: bool) -> list[str]:
    survey, notes = experiment.survey, []
    if unsigned:
        notes.append("the values have no signs, and were given those of a uniform body")
    if lacking := np.count_nonzero(~np.isnan(survey.values) & ~experiment.measured):
        notes.append(f"{lacking} values are left out, since the reference lacks them")
    if survey.surface is not None and np.any(
        np.abs(np.diff(survey.surface[:, 1])) > _CLIFF * np.diff(survey.surface[:, 0])
    ):
        notes.append(
            "the terrain is steeper than 63° in places, where the model may be off by tens of per cent"
        )
    return notes
