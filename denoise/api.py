"""`denoise` and `estimate_noise`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

from numpy.typing import ArrayLike, DTypeLike, NDArray

from inverse import ConvergenceWarning
from inverse._shared.signatures import short_signature
from inverse._shared.terminal import progress_bars
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty

from .arrays import xarray
from .arrays.field import ChannelAxis
from .engine.part import Part
from .engine.restorer import restore_array
from .engine.sigma_map import split_sigma
from .hints import DaskOrXarray, DenoiseKeywords, DenoiseMethodName, PenaltyName
from .methods.planner import Planner
from .methods.restorer import DenoiseRestorer
from .noise.model import NoiseModel
from .report import Report, warn_of_caveats


def estimate_noise(image: Any, *, channel_axis: ChannelAxis = "auto", mask: Any = None) -> NoiseModel:
    """Measure the noise in a signal, image or volume: its level, growth with brightness, and correlation.

    Parameters
    ----------
    image : array_like
        The data, with 1 to 3 axes of space and perhaps one of colour. Of a Dask array, only a sample is read.
    channel_axis : int, None or "auto", optional
        The colour axis, or None if there is none. By default, a last axis of length 3 or 4 is colour.
    mask : array_like of bool, optional
        True at the pixels to ignore.

    Returns
    -------
    NoiseModel
        The model, which `denoise` and `deblur` take as `sigma`. Its `sigma` is 0 if no noise was found.
        Stripes and impulses do not count, as those functions remove them first.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise import estimate_noise
    >>> model = estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256)))
    >>> print(round(model.sigma), model.is_white, model.signal_dependent)
    5 True False
    """
    part = Part(xarray.masked_data(image), channel_axis, xarray.broadcast_by_name("mask", mask, image))
    return Planner(part.check_and_sample(allow_complex=True)[1], is_complex=part.is_complex).measure_noise()


@overload
def denoise(  # type: ignore[overload-overlap]
    image: DaskOrXarray, *, full_output: Literal[False] = False, **options: Unpack[DenoiseKeywords]
) -> DaskOrXarray: ...
@overload
def denoise(  # type: ignore[overload-overlap]
    image: DaskOrXarray, *, full_output: Literal[True], **options: Unpack[DenoiseKeywords]
) -> tuple[DaskOrXarray, Report]: ...
@overload
def denoise(
    image: ArrayLike, *, full_output: Literal[False] = False, **options: Unpack[DenoiseKeywords]
) -> NDArray[Any]: ...
@overload
def denoise(
    image: ArrayLike, *, full_output: Literal[True], **options: Unpack[DenoiseKeywords]
) -> tuple[NDArray[Any], Report]: ...
@overload
def denoise(image: Any, *, full_output: bool = False, **options: Unpack[DenoiseKeywords]) -> Any: ...
@short_signature
def denoise(
    image: Any,
    *,
    sigma: float | ArrayLike | NoiseModel | None = None,
    strength: float = 1.0,
    method: DenoiseMethodName | None = None,
    penalty: PenaltyName | Penalty | None = None,
    step: Step | None = None,
    tol: float | None = None,
    gamma: float | None = None,
    axes: str | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    dtype: DTypeLike | None = None,
    hot_pixels: bool | None = None,
    colour_strength: float = 1.0,
    stripes: bool | None = None,
    keep_flux: bool | None = None,
    rician: bool = False,
    grain: float = 0.0,
    across_time: bool = False,
    across_channels: bool = False,
    uncertainty: bool = False,
    max_iter: int | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Remove the noise from a signal, image or volume.

    No parameters are needed: the noise is measured, and then removed by a few explicit steps of diffusion
    with trained filters.

    Parameters
    ----------
    image : array_like
        The data, with 1 to 3 axes of space and perhaps one of colour; `axes` allows more. It is not changed.
        It may be complex, and `sigma` is then the deviation of each of its two parts.
        A Dask array gives a lazy Dask array. An xarray `DataArray` gives a `DataArray`, and its dimensions
        and coordinates stand for `axes` and `spacing`.
    sigma : float, array_like or NoiseModel, optional
        The deviation of the noise in the image's units, to use instead of the estimate. An array gives it at
        each pixel, and may broadcast against the image or leave out its colour axis. If a model was measured
        on other channels or axes than the image has, only its level is used.
    strength : float, optional
        How much to smooth. 1 removes the measured noise, and 0 returns the image.
    method : {"learned", "diffusion", "irls", "hybrid"}, optional
        "learned" is the cleanest. "diffusion" is the fastest: it descends the penalty R(u) = Σρ(|∇u|) until
        an estimate of the error [2]_ is least. "irls" minimises ½‖u − image‖² + βR(u), and "hybrid" starts
        that from the result of diffusion. The default is "learned"; but it is "diffusion" for signals and
        tiny arrays, and when `penalty`, `step`, `tol`, `gamma`, `max_iter` or `callback` is given.
    penalty : {"huber", "tv", "ls", "tukey"} or Penalty, optional
        The function ρ, by default Huber's. Diffusion cannot use Tukey's.
    step : str or inverse.descent.Rule, optional
        The step rule, such as "sd" or "lsd". For "irls" and "hybrid" it drives the inner solves.
    tol : float, optional
        With diffusion, this asks for the published algorithm [1]_, which ignores the noise level and stops
        when a step's relative change is below ``tol / strength``. With "irls", it is the relative change at
        which to stop.
    gamma : float, optional
        The penalty's threshold, in the image's units per pixel. Gentler slopes are smoothed linearly.
    axes : str, optional
        A letter for each axis, such as "TCZYX". Z, Y and X are space, and S is colour. Each time point T and
        channel C is restored on its own, but the frames of a time-lapse share one noise model.
    channel_axis : int, None or "auto", optional
        The colour axis, or None if there is none. By default, a last axis of length 3 or 4 is colour if two
        others come before it. Give either this or `axes`.
    spacing : sequence of float, optional
        The distance between samples along each axis of space. Only the ratios matter.
    mask : array_like of bool, optional
        True at the pixels to ignore and leave as they are. NaN, infinity, the largest float and the masked
        pixels of a masked array are always treated so.
    dtype : dtype, optional
        The type of the result, by default that of the image. The units stay the same.
    hot_pixels : bool, optional
        Whether to repair isolated hot and dead pixels first. By default, only "learned" does, but
        every method repairs salt and pepper.
    colour_strength : float, optional
        A further factor on `strength`, for colour noise alone.
    stripes : bool, optional
        Whether to remove offsets or gains of whole rows or columns. By default, that is done where they look
        like a sensor's and not the picture's own.
    keep_flux : bool, optional
        Whether faint spots keep their light, at the cost of a sixth of the noise. By default, "learned" does
        that in a field of stars.
    rician : bool, optional
        Take the image as a magnitude, as in MRI, and remove the bias of its dark parts. `sigma` is then the
        deviation of the real and imaginary parts.
    grain : float, optional
        The share of the brightness noise to give back, from 0 to 1. No colour noise comes back.
    across_time : bool, optional
        Let each frame along T gain from its neighbours in time, in place of those in depth.
    across_channels : bool, optional
        Denoise the channels along C together, as suits spectral bands, echoes and diffusion directions.
        Channels that share nothing are still denoised one by one.
    uncertainty : bool, optional
        Estimate each value's RMS error, as the report's `uncertainty`. This needs `full_output`, and takes
        three times as long.
    max_iter : int, optional
        The largest number of steps to take.
    rng : int or numpy.random.Generator, optional
        The seed for a random step rule.
    callback : callable, optional
        Called with an `inverse.descent.State` after each step. It may raise `StopIteration` to end the run.
    progress : bool, optional
        Show a progress bar on standard error. This never affects the method or the result.
    full_output : bool, optional
        Return a report as well.

    Returns
    -------
    result : ndarray
        The denoised image, in the same shape and units. Integers are rounded and clipped.
    report : Report
        What was found and done. Only returned if `full_output` is true.

    Warns
    -----
    UserWarning
        If the noise could not be told from fine detail, or if the result's type loses signal.
    inverse.ConvergenceWarning
        If the run ended before its own stopping test was met.

    See Also
    --------
    estimate_noise, deblur

    References
    ----------
    .. [1] U. Ascher, K. van den Doel, H. Huang and B. Svaiter, "Gradient descent and fast artificial time
           integration", ESAIM: M2AN 43 (2009), section 3.1.
    .. [2] S. Ramani, T. Blu and M. Unser, "Monte-Carlo SURE: a black-box optimization of regularization
           parameters for general denoising algorithms", IEEE Transactions on Image Processing 17 (2008).

    Examples
    --------
    >>> import numpy as np
    >>> from skimage import data
    >>> from denoise import denoise
    >>> truth = data.camera()[100:228, 200:328]
    >>> noisy = np.random.default_rng(0).normal(truth, 20)
    >>> result, report = denoise(noisy, full_output=True)
    >>> print(report.method, np.std(result - truth) < 10)
    learned True

    A time-lapse of 8-bit frames, in the fast mode:

    >>> film = np.random.default_rng(0).poisson(truth / 2, (3, 128, 128)).astype(np.uint8)
    >>> result = denoise(film, axes="TYX", method="diffusion")
    >>> print(result.shape, result.dtype)
    (3, 128, 128) uint8
    """
    level, sigma_map = split_sigma(sigma)
    restorer = DenoiseRestorer(
        sigma=level,
        strength=strength,
        method=method,
        penalty=penalty,
        step=step,
        tol=tol,
        gamma=gamma,
        hot_pixels=hot_pixels,
        colour_strength=colour_strength,
        stripes=stripes,
        keep_flux=keep_flux,
        rician=rician,
        grain=grain,
        across_time=across_time,
        across_channels=across_channels,
        uncertainty=uncertainty,
        max_iter=max_iter,
        rng=rng,
        callback=callback,
        full_output=full_output,
    )
    if uncertainty and not full_output:
        warnings.warn("uncertainty comes in the report, so it needs full_output=True", stacklevel=2)
        restorer = restorer.with_uncertainty(False)
    with progress_bars("denoise", progress):
        result, report = restore_array(
            restorer,
            image,
            axes=axes,
            channel_axis=channel_axis,
            spacing=spacing,
            mask=mask,
            dtype=dtype,
            callback=callback,
            sigma_map=sigma_map,
        )
    warn_of_caveats(report, stacklevel=2)
    if not report.converged:
        message = f"denoise did not converge: {report.reason} after {report.iterations} steps"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return (result, report) if full_output else result
