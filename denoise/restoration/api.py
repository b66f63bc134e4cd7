"""`restore`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy.ndimage import uniform_filter

from inverse._shared.checks import checked_count, checked_number, checked_real_array
from inverse._shared.progress import stage
from inverse._shared.signatures import short_signature
from inverse._shared.terminal import progress_bars
from inverse.descent import Reason, State, constant
from inverse.descent.loop import Callback, descend
from inverse.descent.result import show_late
from inverse.noise_level import white_noise_along_lines
from inverse.splitting import Denoiser

from ..arrays.field import ChannelAxis, working_type
from ..arrays.notes import Caveat, Note, QualityWarning
from ..hints import Prior, RestoreKeywords
from ..methods.learned.denoiser import suits_shape
from ..methods.priors import call_prior, checked_prior
from ..report import Report, warn_of_caveats
from .annealing import Annealing
from .measurement import Measurement, WorkingOperator, measurement_of
from .operator import checked_operator
from .prior import by_components, for_complex_image, turning_trained_prior
from .smooth_fit import keeping_coarse_structure, needs_imaginary_part, smooth_fit, weak_coarse_gain

_MIN_CONTRAST = 1e-6  # in working units, for data that show a constant
# An array of sigma sets the denoiser's level by its noisier regions: those with this share of the data, when
# the precision is averaged over so many neighbours along each axis.
_NOISY_SHARE, _PRECISION_WINDOW = 0.25, 5
# Data of less than this weight count for less still, or the early steps would take up their noise.
_LOW_WEIGHT = 0.3
# The data do not fit if the misfit exceeds both this multiple of their noise and this fraction of their RMS.
_MISMATCH_SIGMAS = 3
_MISMATCH_FRACTION = 0.03

_TAKEN_AS_REAL = Note("a real image explains the data; give dtype=complex for one with a phase")
_NO_MEAN = Caveat("the operator does not see the image's mean, so the result's level is arbitrary")
_MISMATCH = QualityWarning(
    "no image fits the data as closely as their noise; is the operator or sigma wrong?"
)


@overload
def restore(
    data: ArrayLike, operator: Any, *, full_output: Literal[False] = False, **options: Unpack[RestoreKeywords]
) -> NDArray[Any]: ...
@overload
def restore(
    data: ArrayLike, operator: Any, *, full_output: Literal[True], **options: Unpack[RestoreKeywords]
) -> tuple[NDArray[Any], Report]: ...
@overload
def restore(
    data: ArrayLike, operator: Any, *, full_output: bool, **options: Unpack[RestoreKeywords]
) -> Any: ...
@short_signature
def restore(
    data: ArrayLike,
    operator: Any,
    *,
    shape: Sequence[int] | None = None,
    sigma: float | ArrayLike | None = None,
    prior: Prior = "learned",
    strength: float = 1.0,
    nonnegative: bool = False,
    x0: ArrayLike | None = None,
    max_iter: int = 22,
    channel_axis: ChannelAxis = "auto",
    dtype: DTypeLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Recover an image or volume from noisy linear measurements of it, with a denoiser as the prior.

    This serves inpainting, demosaicing, super-resolution, tomography, undersampled MRI and the like. It takes
    steps of half-quadratic splitting [1]_, and does not depend on the units of the data or of the operator.

    Parameters
    ----------
    data : array_like
        The measurements, real or complex. NaN, infinite and masked ones count as missing.
    operator : Operator, ndarray, sparse matrix or linear operator
        The map from the image to the data: one from `inverse.operators`, a matrix, or a SciPy or PyLops
        operator. If the data have a colour axis that it lacks, it is applied to each channel.
    shape : sequence of int, optional
        The image's shape. Give it if the operator acts on flat vectors, which are taken in C order.
    sigma : float or array_like, optional
        The deviation of the data's white noise, or of each of its two parts if it is complex. An array gives
        it for each datum, and may broadcast. By default it is measured.
    prior : callable or "learned", optional
        The denoiser, by default the trained network. It is called as ``prior(image, sigma)`` with a grey
        floating-point array in the image's units, as by `deblur`.
    strength : float, optional
        A factor on the prior's weight: more is smoother, and less is sharper and noisier.
    nonnegative : bool, optional
        Allow no negative values. The image is then real.
    x0 : array_like, optional
        The starting point, in the image's shape. By default it is a smooth fit to the data.
    max_iter : int, optional
        The number of steps, each of which calls the prior once. The schedule is stretched to fit.
    channel_axis : int, None or "auto", optional
        The image's colour axis, or None if there is none. By default, a last axis of length 3 or 4 is colour.
    dtype : dtype, optional
        The floating-point or complex type of the result. By default it has the data's precision, and is
        complex unless a real image explains the data.
    callback : callable, optional
        Called with an `inverse.descent.State` after each step. It may raise `StopIteration`.
    progress : bool, optional
        Show a progress bar on standard error. This never affects the result.
    full_output : bool, optional
        Return a report as well.

    Returns
    -------
    result : ndarray
        The image.
    report : Report
        What was found and done. Its `sigma` and `misfit` are in the data's units. Only returned if
        `full_output` is true.

    Raises
    ------
    ValueError
        If the shapes do not fit, if the operator's adjoint is wrong, or if it sees none of the image.

    Warns
    -----
    UserWarning
        If no image fits the data as closely as their noise, or if the operator does not see the image's mean.

    See Also
    --------
    deblur, inverse.tikhonov

    References
    ----------
    .. [1] K. Zhang, W. Zuo, S. Gu and L. Zhang, "Learning deep CNN denoiser prior for image restoration",
           CVPR (2017).

    Examples
    --------
    Fill in a picture of which half is lost:

    >>> import numpy as np
    >>> from skimage import data
    >>> from denoise import restore
    >>> from inverse.operators import Mask
    >>> truth = data.camera()[100:164, 200:264]
    >>> lose = Mask(np.random.default_rng(0).random(truth.shape) < 0.5)
    >>> result = restore(lose @ truth, lose)
    >>> print(np.abs(result - truth).mean() < 4)
    True
    """
    values = _checked_numbers("data", data)
    whole, colour_axis = checked_operator(operator, values.shape, shape, channel_axis)
    denoiser, steps = checked_prior(prior), checked_count("max_iter", max_iter, minimum=1)
    strength = checked_number("strength", strength)
    level, weights = _noise_and_weights(sigma, np.isfinite(values) & ~np.ma.getmaskarray(np.asanyarray(data)))
    start = None if x0 is None else _checked_numbers("x0", x0)
    if start is not None and (start.shape != whole.input_shape or not np.isfinite(start).all()):
        raise ValueError(f"x0 must be finite and of shape {whole.input_shape}")
    complex_data = whole.is_complex or values.dtype.kind == "c"
    is_complex = _is_image_complex(dtype, nonnegative, start, values, whole.is_complex)
    values = values.astype(np.result_type(values, np.complex64), copy=False) if complex_data else values

    def measured(complex_image: bool) -> tuple[Measurement, np.ndarray]:
        working = WorkingOperator(
            whole, colour_axis, complex_image=complex_image, complex_data=complex_data or complex_image
        )
        if denoiser is None and not suits_shape(working.input_shape[1:]):
            raise ValueError(
                f"the trained prior needs an image of at least 16 pixels a side, not {whole.input_shape}; "
                "give its shape=, or another prior, or use inverse.tikhonov"
            )
        return (measurement := measurement_of(working, values, weights)), smooth_fit(measurement)

    with progress_bars("restore", progress), stage("restoring", steps) as advance:
        measurement, x = measured(bool(is_complex))
        if is_complex is None and needs_imaginary_part(measurement, x):
            del measurement, x
            measurement, x = measured(True)
        real_type = np.finfo(values.dtype if dtype is None else dtype).dtype
        contrast = max(math.sqrt(np.mean([part.var() for part in x[0]])), _MIN_CONTRAST)
        keeps_coarse = weak_coarse_gain(measurement, x) is not None
        if start is not None:
            x = measurement.operator.to_components(start - measurement.offset, 1 / measurement.unit)[None]
        prior_of_x = _working_prior(denoiser, measurement, values.real.dtype, nonnegative, keeps_coarse)
        level = None if level is None else level / measurement.data_unit
        annealing = Annealing(measurement, x, contrast, prior_of_x, level, strength, steps, nonnegative)
        del x

        def to_image(x: np.ndarray) -> np.ndarray:
            image = measurement.to_image(x, real_type)
            return np.maximum(image, 0, out=image) if nonnegative else image

        def after_step(state: State) -> None:
            advance()
            if callback is not None:
                records = {**state.values, "deviation": state.values["deviation"] * measurement.unit}
                show_late(callback, lambda: to_image(state.x), state.iteration, records)

        run = descend(annealing, constant(1), max_iter=steps, callback=after_step)

    x, noise = annealing.finish(), annealing.sigma
    del annealing
    misfit, is_finished = measurement.misfit(x), run.reason != Reason.CALLBACK
    notes: list[str] = [] if measurement.sees_mean else [_NO_MEAN]
    if is_complex is None and not measurement.operator.complex_image:
        notes.append(_TAKEN_AS_REAL)
    # Measured noise may be too low, but the data's own fine detail bounds it.
    most_noise = max(noise, white_noise_along_lines(measurement.term.data)) if sigma is None else noise
    allowed = math.sqrt(max(strength, 1)) * max(_MISMATCH_SIGMAS * most_noise, _MISMATCH_FRACTION)
    if is_finished and misfit > allowed:
        notes.append(_MISMATCH)
    report = Report(
        method="learned",
        step="annealed",
        iterations=run.iterations,
        converged=is_finished,
        reason=Reason.NOISE_LEVEL if is_finished else run.reason,
        sigma=noise * measurement.data_unit,
        misfit=misfit * measurement.data_unit,
        history={**run.history, "deviation": run.history["deviation"] * measurement.unit},
        notes=tuple(notes),
        options={
            "shape": whole.input_shape,
            "sigma": sigma,
            "prior": prior,
            "strength": strength,
            "nonnegative": nonnegative,
            "x0": x0,
            "max_iter": steps,
            "channel_axis": channel_axis,
            "dtype": dtype,
        },
    )
    warn_of_caveats(report, stacklevel=2)
    return (to_image(x), report) if full_output else to_image(x)


def _checked_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """Return `values` as an array of real or complex floating-point numbers, or raise an error."""
    array = np.asarray(values)
    if array.dtype.kind != "c" or not array.size:
        array = checked_real_array(name, array.real if array.dtype.kind == "c" else array)
        array = array.astype(working_type(array.dtype), copy=False)
    if not array.ndim:
        raise ValueError(f"{name} must be an array, not a single number")
    return array


def _noise_and_weights(sigma: Any, present: np.ndarray) -> tuple[float | None, np.ndarray | None]:
    """Return the noise of a datum of weight 1, if it is known, and the weights, unless all of them are 1."""
    if np.ndim(sigma) == 0:
        level = None if sigma is None else checked_number("sigma", sigma, allow_zero=True)
        return level, None if present.all() else present
    deviations = checked_real_array("sigma", sigma).astype(float)
    try:
        deviations = np.where(present, np.broadcast_to(deviations, present.shape), np.inf)
    except ValueError:
        raise ValueError(f"sigma has the shape {deviations.shape}, but data has {present.shape}") from None
    if not (deviations > 0).all():
        raise ValueError("an array of sigma must be positive at every datum")
    if not (usable := np.isfinite(deviations)).any():
        return None, usable
    least = float(deviations.min())
    precision = uniform_filter((least / deviations) ** 2, _PRECISION_WINDOW)[usable]
    precision /= uniform_filter(usable * 1.0, _PRECISION_WINDOW)[usable]
    level = least / math.sqrt(max(np.quantile(precision, _NOISY_SHARE), 1e-12))
    weights = (level / deviations).astype(np.float32)
    return level, weights * np.minimum(weights / _LOW_WEIGHT, 1)


def _is_image_complex(
    dtype: DTypeLike | None,
    nonnegative: bool,
    x0: np.ndarray | None,
    data: np.ndarray,
    complex_operator: bool,
) -> bool | None:
    """Return whether the arguments call for a complex image, or None if the data must decide."""
    if dtype is not None and np.dtype(dtype).name not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {np.dtype(dtype)}")
    if dtype is not None and np.dtype(dtype).kind == "c" and nonnegative:
        raise ValueError("a complex image cannot be nonnegative")
    if dtype is not None or nonnegative:
        return not nonnegative and np.dtype(dtype).kind == "c"
    if x0 is not None and np.iscomplexobj(x0):
        return True
    return None if complex_operator else np.iscomplexobj(data)


def _working_prior(
    prior: Denoiser | None, measurement: Measurement, dtype: np.dtype, nonnegative: bool, keeps_coarse: bool
) -> Denoiser:
    """Return the denoiser of a measurement's working arrays: the user's `prior`, or else the trained one."""

    def for_real_image() -> Denoiser:
        if prior is None:
            return turning_trained_prior()
        return by_components(partial(call_prior, prior, measurement.offset, measurement.unit, dtype))

    denoiser = for_complex_image(for_real_image) if measurement.operator.complex_image else for_real_image()
    denoiser = keeping_coarse_structure(denoiser) if keeps_coarse else denoiser
    zero = -measurement.offset / measurement.unit

    def denoise(x: np.ndarray, sigma: float) -> np.ndarray:
        result = denoiser(x[0], sigma)[None]
        return np.maximum(result, zero, out=result) if nonnegative else result

    return denoise
