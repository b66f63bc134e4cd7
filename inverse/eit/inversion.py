"""The entry point `reconstruct`, which checks its arguments and runs the chosen model's search."""

import warnings
from collections.abc import Iterable
from numbers import Real

from .._shared.checks import checked_choice
from .._shared.signatures import short_signature
from ..descent.loop import Callback, Seed
from ..descent.names import Step
from ..descent.result import ConvergenceWarning, Reason
from ..penalties import LeastSquares, Penalty
from ._blas import one_blas_thread
from .bodies import KINDS
from .result import Reconstruction
from .selection import select_readings
from .survey import RING_GEOMETRIES, Survey
from .verdict import build_reconstruction

MODELS = ("level-set", "smooth")
# The options that apply to only one model, each with that model.
MODEL_OF_OPTION = {"contrast": "level-set", "kind": "level-set", "penalty": "smooth", "weight": "smooth"}
_MAX_CONTRAST = 1e6  # as good as a perfect conductor; more would only make the matrix ill-conditioned


def is_valid_contrast(value: object) -> bool:
    """Return whether `value` is valid as the `contrast` of `reconstruct`."""
    return value == "fit" or (isinstance(value, Real) and 1 < float(value) <= _MAX_CONTRAST)


@one_blas_thread()
@short_signature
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
    error: float | None = None,
    drop_electrodes: Iterable[int] | None = None,
) -> Reconstruction:
    """Find the resistivity that explains a survey's measurements.

    Both models are fitted by Gauss-Newton steps. The background resistivity and the contact resistances are
    fitted too. Readings of the wrong sign and gross outliers are left out, unless they are over a fifth of
    all, and milder outliers are given less weight. The BLAS is held to one thread during the call.

    Parameters
    ----------
    survey : Survey
        The electrodes, the patterns and the measured values.
    model : {"level-set", "smooth"}, optional
        "level-set" finds resistive and conductive bodies in a uniform background, following section 3.2 of
        [1]_. "smooth" gives every cell its own resistivity.
    reference : Survey, optional
        The same measurements without the bodies. The change from the reference is inverted, which cancels
        most errors of the instrument and the model. The default is `survey.reference`.
    step : str, float, Rule or callable, optional
        The rule of the preconditioned inner steps within each Gauss-Newton step, such as "cg" or "lsd".
    inner : int, optional
        The number of inner steps. More steps fit finer detail, and more noise. For the level set the
        default is 3 where each step costs PDE solves, and otherwise grows to 15 (10 for wood and ground).
        The smooth model takes up to 100, or 12 in a box.
    contrast : float or "fit", optional
        Level set only. The factor between a body's conductivity and the background's, above 1 and up to
        1e6. By default it is fitted; in a tank with electrodes of a given width, the default fit is also
        drawn towards 100, as for plastic and metal in water.
    kind : {"resistive", "conductive"}, optional
        Level set only. Allow only this kind of body. By default both are allowed.
    penalty : {"ls", "huber", "tv"} or Penalty, optional
        Smooth model only. The penalty on the gradient of the log resistivity. The default is "ls" (least
        squares); the other two keep edges, and suit blocky ground.
    weight : float, optional
        Smooth model only. The weight of the penalty; larger is smoother. By default it is chosen from the
        survey's errors, and `history["weight"]` of the result records the choice.
    cells : int, optional
        The number of cells across the longest side of the imaged region, at least 8. The default depends on
        the geometry.
    max_iter : int, optional
        The limit on the number of Gauss-Newton steps.
    rng : int or numpy.random.Generator, optional
        The seed of random step rules.
    callback : callable, optional
        Called with an `inverse.descent.State` after each Gauss-Newton step. Its `x` is the labels so far, or
        the smooth model's resistivity. The callback may raise `StopIteration` to end the run.
    error : float, optional
        The error of every value, in per cent, in place of the errors of the survey and its reference.
    drop_electrodes : iterable of int, optional
        The numbers of faulty electrodes, counted from 1. Every reading that uses one is left out.

    Returns
    -------
    result : Reconstruction
        The resistivity picture, its labels and bodies, and an account of the fit.

    Raises
    ------
    TypeError
        If `survey` or `reference` is not a `Survey`.
    ValueError
        If an option is out of range, or belongs to the other model.
    SurveyError
        If the reference has another layout, an electrode is not on the boundary, no reading is left, or most
        values have the opposite sign to those of a uniform body.

    Warns
    -----
    ConvergenceWarning
        If the fit is poor, the run reaches `max_iter`, or the data call for a body outside the picture.

    See Also
    --------
    reconstruct_series : Invert many frames against one reference.
    simulate : Compute the values that a given conductivity would give.

    References
    ----------
    .. [1] U. Ascher, K. van den Doel, H. Huang and B. Svaiter, "Gradient descent and fast artificial time
           integration", M2AN 43 (2009) 689–708.

    Examples
    --------
    Simulate a round tank with 16 electrodes and an insulating rod at (0.4, 0), and find the rod.

    >>> import numpy as np
    >>> from inverse import eit
    >>> angles = np.arange(16) * np.pi / 8
    >>> electrodes = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> pairs = np.eye(16) - np.roll(np.eye(16), 1, axis=0)  # a pattern in each column
    >>> survey = eit.Survey(electrodes, pairs, pairs, np.ones((16, 16)), electrode_width=0.15)
    >>> survey.values = eit.simulate(survey, lambda x, y: np.where(np.hypot(x - 0.4, y) < 0.3, 0.01, 1.0))
    >>> result = eit.reconstruct(survey, cells=24)
    >>> [rod] = result.bodies
    >>> print(rod.kind, round(rod.centre[0], 1), round(rod.diameter, 1))
    resistive 0.4 0.6
    """
    from .forward import COSTLY_INNER_STEPS, Experiment, discretise
    from .misfit import Misfit
    from .models.search import StepOptions

    step_options = StepOptions(step, inner, max_iter, rng, callback)
    kind = None if kind is None else checked_choice("kind", kind, KINDS)
    if contrast is not None and not is_valid_contrast(contrast):
        raise ValueError(f"contrast must be 'fit' or a number above 1 and up to 1e6, not {contrast!r}")
    checked_choice("model", model, MODELS)
    for name, value in {"contrast": contrast, "kind": kind, "penalty": penalty, "weight": weight}.items():
        if value is not None and MODEL_OF_OPTION[name] != model:
            raise ValueError(f"{name} has no meaning for the model {model!r}")
    selection = select_readings(survey, reference, error, drop_electrodes)
    survey, reference = selection.survey, selection.reference

    if model == "smooth":
        from .models.anomalies import tomogram_from_smooth
        from .models.smooth_search import fit_smooth_model

        run, image = fit_smooth_model(survey, reference, step_options, penalty, weight, cells)
        experiment, tomogram = image.experiment, tomogram_from_smooth(image)
    else:
        from .models.anomalies import on_reference_image
        from .models.labelled import tomogram_from_shapes
        from .models.shape_search import fit_level_set
        from .models.smooth_search import image_reference

        experiment = Experiment(discretise(survey, cells), survey, step_options.inner or COSTLY_INNER_STEPS)
        reference_search = None
        if reference and survey.geometry in RING_GEOMETRIES:
            reference_search = image_reference(
                experiment, reference, StepOptions(max_iter=max_iter), LeastSquares()
            )
        misfit = Misfit(experiment, reference)
        run, search = fit_level_set(experiment, misfit, step_options, kind, contrast)
        tomogram = tomogram_from_shapes(experiment, search)
        if reference_search:
            tomogram = on_reference_image(tomogram, reference_search)
    if run.reason == Reason.MAX_ITER:
        warnings.warn(f"stopped at the limit of {max_iter} outer iterations", ConvergenceWarning, 3)
    return build_reconstruction(model, selection, experiment, run, tomogram)
