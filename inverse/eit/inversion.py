"""From a survey to shapes: checks the arguments, joins the parts, and judges the result."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from .._checks import choice, count
from ..descent.loop import Callback, Seed
from ..descent.names import Step, method_for
from ..descent.result import ConvergenceWarning, Reason
from .bodies import KINDS, Body, list_bodies
from .reference import align_reference
from .survey import Survey

_POOR_IN_ERRORS = 2  # times the stated errors
_GOOD_PER_CENT, _POOR_PER_CENT = 1, 10  # without errors; between the two, a fit must halve the misfit
_MOST_CONTRAST = 1e6  # as good as a perfect conductor; more would only spoil the matrix's condition


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` found.

    `labels` is 0 for background, 1 for resistive and 2 for conductive. `axes` maps the name of each of its
    axes, in order, to the pixel centres: (y, x) for an outline, (z, x) for a profile and (z, y, x) in 3D,
    with y and z descending as in a picture. `background` is a resistivity in Ω·m, or for an outline that
    divided by the body's height. `contrast` gives the factor from it of each kind found. `misfit` is the
    RMS residual in units of the errors, or in per cent without them; `misfit_start` is that of the best
    uniform body. `history` has "misfit", "pde_solves" and "width" from the start on, and "step".
    """

    labels: np.ndarray = field(repr=False)
    axes: Mapping[str, np.ndarray] = field(repr=False)
    bodies: tuple[Body, ...]
    background: float
    contrast: Mapping[str, float]
    misfit_start: float
    misfit: float
    poor_fit: bool
    outer_iterations: int
    pde_solves: int
    reason: Reason
    history: Mapping[str, np.ndarray] = field(repr=False)
    survey: Survey = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the run ended by itself, with a fit that is not poor."""
        return self.reason in (Reason.NOISE_LEVEL, Reason.STALLED) and not self.poor_fit


def is_contrast(value: object) -> bool:
    return value == "fit" or (isinstance(value, Real) and 1 < float(value) <= _MOST_CONTRAST)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each bring a BLAS. Alternating between their thread pools doubles a tank's time."""
    import scipy.linalg  # noqa: F401  (a library can only be limited once it is loaded)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield


@one_blas_thread()
def reconstruct(
    survey: Survey,
    *,
    reference: Survey | None = None,
    step: Step = "cg",
    inner: int | None = None,
    contrast: float | str | None = None,
    kind: str | None = None,
    cells: int | None = None,
    max_iter: int = 50,
    rng: Seed = None,
    callback: Callback | None = None,
) -> Reconstruction:
    """Find resistive and conductive bodies in a uniform background, whose resistivity is fitted.

    Parameters
    ----------
    reference
        The same measurements without the bodies. The change from it is inverted, which cancels most errors
        of the instrument and the model.
    step, inner
        The rule and number of the preconditioned steps within each Gauss-Newton step. More steps fit finer
        detail, and more noise. The default is 3 where each costs PDE solves, and otherwise grows to 15
        (10 for wood and ground).
    contrast
        The factor between a body's conductivity and the background's, or "fit". The default is 100 for a
        tank with electrodes of a given width, as for plastic and metal in water, and "fit" for the rest.
    kind
        "resistive" or "conductive" allows only that kind of body.
    cells
        Cells across the longest side of the imaged region.
    max_iter, rng, callback
        The limit on Gauss-Newton steps, the seed of random step rules, and a function that is given a
        `descent.State` after each step, and may raise `StopIteration`.

    A poor fit, or a run that reaches `max_iter`, gives a `ConvergenceWarning`.
    """
    from .forward import COSTLY_INNER, Experiment, discretise
    from .misfit import Misfit
    from .models.shape_search import find_shapes

    method_for(step)
    inner = None if inner is None else count("inner", inner, least=1)
    max_iter = count("max_iter", max_iter)
    kind = None if kind is None else choice("kind", kind, KINDS)
    if contrast is not None and not is_contrast(contrast):
        raise ValueError(f"contrast must be 'fit' or a number above 1 and up to 1e6, not {contrast!r}")
    if not isinstance(reference, Survey | None):
        raise TypeError(f"reference must be a Survey, not {type(reference).__name__}")
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be a Survey, not {type(survey).__name__}; read_survey reads a file")

    reference = reference or survey.reference
    if reference is not None:
        reference, survey = align_reference(survey, reference), copy.copy(survey)
        survey.geometry = reference.geometry  # an outline is told from a prism more surely without bodies
    domain = discretise(survey, cells)
    experiment = Experiment(domain, survey, inner or COSTLY_INNER, reference)
    misfit = Misfit(experiment, reference)
    run, search = find_shapes(
        experiment, misfit, kind, max_iter, callback, contrast=contrast, step=step, inner=inner, rng=rng
    )

    labels = search.labels()
    bodies = list_bodies(labels, domain.axes)
    start, end = map(float, run.history["misfit"][[0, -1]])
    poor = _POOR_IN_ERRORS if misfit.knows_noise else min(_POOR_PER_CENT, max(_GOOD_PER_CENT, start / 2))
    result = Reconstruction(
        labels=labels,
        axes=domain.axes,
        bodies=bodies,
        background=search.background(),
        contrast={
            name: round(float(np.exp(log)), 6)
            for name, log in zip(KINDS, search.model.log_contrast)
            if any(body.kind == name for body in bodies)
        },
        misfit_start=start,
        misfit=end,
        poor_fit=end > poor,
        outer_iterations=run.iterations,
        pde_solves=experiment.solves,
        reason=run.reason,
        history=run.history,
        survey=survey,
    )
    if result.reason == Reason.MAX_ITER:
        warnings.warn(f"stopped at the limit of {max_iter} outer iterations", ConvergenceWarning, 3)
    if result.poor_fit and result.reason != Reason.CALLBACK:
        unit = " times the errors" if misfit.knows_noise else "%"
        text = (
            f"poor fit: the misfit ends at {end:.3g}{unit}, from {start:.3g}; uniform bodies in a uniform "
            "background do not explain these data, so treat the shapes with care"
        )
        warnings.warn(text, ConvergenceWarning, 3)
    return result
