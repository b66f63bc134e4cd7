"""From a survey to a picture: checks the arguments, joins the parts, and judges the result."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice
from ..descent.loop import Callback, Seed
from ..descent.names import Step
from ..descent.result import ConvergenceWarning, Reason, Result
from ..penalties import Penalty
from .bodies import KINDS, list_bodies
from .reference import align_reference
from .result import Reconstruction
from .survey import Survey

if TYPE_CHECKING:
    from .forward import Experiment
    from .models.picture import Tomogram

_POOR_FIT = {
    "level-set": "uniform bodies in a uniform background do not explain these data, so treat the shapes with "
    'care, and try the smooth model (--model smooth, or model="smooth")',
    "smooth": "the data have outliers or large errors, or the geometry is not the model's",
}
MODELS = tuple(_POOR_FIT)
_POOR_IN_ERRORS = 2  # times the stated errors
_GOOD_PER_CENT, _POOR_PER_CENT = 1, 10  # without errors; between the two, a fit must halve the misfit
_NOISE_PER_CENT = 5  # a smooth image that leaves less may have found only noise
_CLIFF = 2  # rise over run, beyond which the grid's sheared cells fail
_MOST_CONTRAST = 1e6  # as good as a perfect conductor; more would only spoil the matrix's condition


def is_contrast(value: object) -> bool:
    return value == "fit" or (isinstance(value, Real) and 1 < float(value) <= _MOST_CONTRAST)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (a library can only be limited once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each bring a BLAS. Alternating between their thread pools doubles a tank's time."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@one_blas_thread()
def reconstruct(
    survey: Survey,
    *,
    model: str = "level-set",
    reference: Survey | None = None,
    step: Step = "cg",
    inner: int | None = None,
    contrast: float | str | None = None,
    kind: str | None = None,
    penalty: str | Penalty | None = None,
    weight: float | None = None,
    cells: int | None = None,
    max_iter: int = 50,
    rng: Seed = None,
    callback: Callback | None = None,
) -> Reconstruction:
    """Find the resistivity that explains a survey.

    Parameters
    ----------
    model
        "level-set" finds resistive and conductive bodies in a uniform background. "smooth" gives every cell
        its own resistivity.
    reference
        The same measurements without the bodies. The change from it is inverted, which cancels most errors
        of the instrument and the model.
    step, inner
        The rule and number of the preconditioned steps within each Gauss-Newton step. More steps fit finer
        detail, and more noise. The default is 3 where each costs PDE solves, and otherwise grows to 15
        (10 for wood and ground). The smooth model takes up to 100, or 12 in a box.
    contrast
        The factor between a body's conductivity and the background's, or "fit". By default it is fitted. In a
        tank with electrodes of a given width it is then drawn to 100, as for plastic and metal in water.
    kind
        "resistive" or "conductive" allows only that kind of body.
    penalty, weight
        The smooth model's penalty on the gradient: "ls" by default, and "huber" or "tv" for blocky ground.
        Its weight is chosen from the errors unless it is given; `history["weight"]` has the choice.
    cells
        Cells across the longest side of the imaged region.
    max_iter, rng, callback
        The limit on Gauss-Newton steps, the seed of random step rules, and a function that is given a
        `descent.State` after each step, and may raise `StopIteration`.

    A poor fit, or a run that reaches `max_iter`, gives a `ConvergenceWarning`.
    """
    from .forward import COSTLY_INNER, Experiment, discretise
    from .misfit import Misfit
    from .models.search import Stepping

    stepping = Stepping(step, inner, max_iter, rng, callback)
    kind = None if kind is None else choice("kind", kind, KINDS)
    if contrast is not None and not is_contrast(contrast):
        raise ValueError(f"contrast must be 'fit' or a number above 1 and up to 1e6, not {contrast!r}")
    smooth = choice("model", model, MODELS) == "smooth"
    others = {"contrast": contrast, "kind": kind} if smooth else {"penalty": penalty, "weight": weight}
    for name in (name for name, value in others.items() if value is not None):
        raise ValueError(f"{name} has no meaning for the model {model!r}")
    survey, reference = paired(survey, reference)

    if smooth:
        from .models.anomalies import picture_of_smooth
        from .models.smooth_search import find_image

        run, image = find_image(survey, reference, stepping, penalty, weight, cells)
        experiment, picture = image.experiment, picture_of_smooth(image)
    else:
        from .models.labelled import picture_of_shapes
        from .models.shape_search import find_shapes

        experiment = Experiment(discretise(survey, cells), survey, stepping.inner or COSTLY_INNER, reference)
        misfit = Misfit(experiment, reference)
        run, search = find_shapes(experiment, misfit, stepping, kind, contrast)
        picture = picture_of_shapes(experiment, search)
    if run.reason == Reason.MAX_ITER:
        warnings.warn(f"stopped at the limit of {max_iter} outer iterations", ConvergenceWarning, 3)
    return judged(model, experiment, run, picture)


def paired(survey: Survey, reference: Survey | None) -> tuple[Survey, Survey | None]:
    """The survey, and its reference on the same patterns."""
    if not isinstance(reference, Survey | None):
        raise TypeError(f"reference must be a Survey, not {type(reference).__name__}")
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be a Survey, not {type(survey).__name__}; read_survey reads a file")
    reference = reference or survey.reference
    if reference is not None:
        reference, survey = align_reference(survey, reference), copy.copy(survey)
        survey.reference = reference
        survey.geometry = reference.geometry  # an outline is told from a prism more surely without bodies
    return survey, reference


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
    notes = list(picture.notes)
    if misfit.unsigned:
        notes.append("the values have no signs, and were given those of a uniform body")
    if lacking := np.count_nonzero(~np.isnan(survey.values) & ~experiment.measured):
        notes.append(f"{lacking} values are left out, since the reference lacks them")
    if survey.surface is not None and np.any(
        np.abs(np.diff(survey.surface[:, 1])) > _CLIFF * np.diff(survey.surface[:, 0])
    ):
        notes.append(
            "the terrain is steeper than 63° in places, where the model may be off by tens of per cent"
        )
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
        notes=(*notes, *picture.doubts),
    )
    for doubt in picture.doubts:
        warnings.warn(doubt, ConvergenceWarning, 4)
    if result.poor_fit and result.reason != Reason.CALLBACK:
        unit = " times the errors" if misfit.knows_noise else "%"
        text = f"poor fit: the misfit ends at {end:.3g}{unit}, from {start:.3g}; {_POOR_FIT[model]}"
        warnings.warn(text, ConvergenceWarning, 4)
    return result
