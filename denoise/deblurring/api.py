"""`deblur` and `estimate_psf`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from inverse._shared.signatures import short_signature
from inverse._shared.terminal import progress_bars
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty

from ..arrays import xarray
from ..arrays.field import ChannelAxis
from ..arrays.notes import Caveat
from ..engine.part import Part
from ..engine.restorer import restore_array
from ..engine.sigma_map import split_sigma
from ..hints import Boundary, DaskOrXarray, DeblurKeywords, DeblurMethodName, PenaltyName, Prior, Psf
from ..noise.model import NoiseModel
from ..report import Report
from .deblurrer import warn_and_return
from .methods import checked_options
from .psf.formulas import kernel_for
from .restorer import DeblurRestorer, estimate_blur


def estimate_psf(image: Any, *, channel_axis: ChannelAxis = "auto", mask: Any = None) -> NDArray[np.float64]:
    """Estimate the camera shake or defocus in a picture.

    Parameters
    ----------
    image : array_like
        A grey or colour picture, at least 48 pixels wide.
    channel_axis : int, None or "auto", optional
        The colour axis, or None if there is none. By default, a last axis of length 3 or 4 is colour.
    mask : array_like of bool, optional
        True at the pixels to ignore.

    Returns
    -------
    ndarray
        The point-spread function. It sums to 1, and is centred on its mass. A sharp picture gives [[1]].

    Raises
    ------
    ValueError
        If the picture is blank or too small, or is a signal or a volume.

    Warns
    -----
    UserWarning
        If the estimate is doubtful, or so poor that `deblur` would not use it.

    References
    ----------
    .. [1] L. Xu, S. Zheng and J. Jia, "Unnatural L0 sparse representation for natural image deblurring",
           CVPR (2013).

    Examples
    --------
    A horizontal shake of 9 pixels:

    >>> import numpy as np
    >>> from scipy.ndimage import uniform_filter1d
    >>> from skimage import data
    >>> from denoise import estimate_psf
    >>> psf = estimate_psf(uniform_filter1d(data.astronaut()[:200, 100:300], 9, axis=1))
    >>> print(np.count_nonzero(psf.sum(axis=0) > 0.05))
    9
    """
    if xarray.is_data_array(image):
        image, axes, _, mask = xarray.unlabel(image, None, channel_axis, None, mask, None)
        channel_axis = axes.index("S") if axes and "S" in axes else channel_axis
    psf, _, notes = estimate_blur(*Part(image, channel_axis, mask).check_and_sample())
    for note in notes:
        if isinstance(note, Caveat):
            warnings.warn(str(note), stacklevel=2)
    return kernel_for(psf, psf.kernel.shape, []) if psf.kernel.size > 1 else np.ones((1, 1))


@overload
def deblur(
    image: DaskOrXarray,
    psf: Psf = None,
    *,
    full_output: Literal[False] = False,
    **options: Unpack[DeblurKeywords],
) -> DaskOrXarray: ...  # type: ignore[overload-overlap]
@overload
def deblur(
    image: DaskOrXarray, psf: Psf = None, *, full_output: Literal[True], **options: Unpack[DeblurKeywords]
) -> tuple[DaskOrXarray, Report]: ...  # type: ignore[overload-overlap]
@overload
def deblur(
    image: ArrayLike,
    psf: Psf = None,
    *,
    full_output: Literal[False] = False,
    **options: Unpack[DeblurKeywords],
) -> NDArray[Any]: ...
@overload
def deblur(
    image: ArrayLike, psf: Psf = None, *, full_output: Literal[True], **options: Unpack[DeblurKeywords]
) -> tuple[NDArray[Any], Report]: ...
@overload
def deblur(
    image: Any, psf: Psf = None, *, full_output: bool = False, **options: Unpack[DeblurKeywords]
) -> Any: ...
@short_signature
def deblur(
    image: Any,
    psf: Psf = None,
    *,
    sigma: float | ArrayLike | NoiseModel | None = None,
    strength: float = 1.0,
    penalty: PenaltyName | Penalty | None = None,
    boundary: Boundary = "unknown",
    method: DeblurMethodName | None = None,
    prior: Prior | None = None,
    step: Step | None = None,
    nonnegative: bool = False,
    beta: float | None = None,
    gamma: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    axes: str | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    mask: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Undo the blur in a signal, image or volume.

    Without a `psf`, a picture's camera shake or defocus is estimated first. A sharp picture is left as it
    is, and so, with a warning, is one whose estimate fails its own check. The method and its weights are
    chosen from the image.

    Parameters
    ----------
    image : array_like
        The data, with 1 to 3 axes of space and perhaps one of colour; `axes` allows more. It is not changed.
        Dask and xarray arrays are taken as by `denoise`.
    psf : array_like or str, optional
        The point-spread function, as one of these:

        - An array with the image's axes of space. It is normalised to sum to 1, and its centre is the sample
          ``n // 2`` along each axis, as in `scipy.ndimage.convolve`.
        - A formula in pixels: "gaussian:2", "gaussian:3,1,1", "disk:3", or "motion:15,30", which gives a
          length and an angle in degrees counter-clockwise.
        - A microscope's optics: "widefield:1.4,520,1.515" or "confocal:1.4,520", which give the NA, the
          emission in nm, and perhaps the immersion's index. `spacing` must then be in micrometres.
        - With `axes`, a list of these with one for each channel.
    sigma : float, array_like or NoiseModel, optional
        The noise in the image's units. A number declares it white. An array gives its deviation at each
        pixel, as for `denoise`. By default it is measured, with its correlation and how its level varies.
    strength : float, optional
        A factor on the prior's weight: more is smoother, and less is sharper. 0 returns the image.
    penalty : {"huber", "tv", "ls", "tukey"} or Penalty, optional
        The function ρ of the method "irls", by default Huber's.
    boundary : {"unknown", "periodic", "reflect"}, optional
        What lies beyond the frame. "unknown" is right for any real picture.
    method : {"learned", "poisson", "irls", "descent"}, optional
        "irls" minimises ½‖psf ∗ u − image‖² + β Σρ(|∇u|). "learned" goes on from there with a denoiser as the
        prior [1]_. "poisson" is for photon counts [2]_, and keeps their sum. "descent" is gradient descent on
        the misfit alone, stopped at the noise level. The default is "learned" if `prior` is given. If not,
        it is "irls" if `penalty`, `step`, `beta`, `gamma`, `tol`, `max_iter` or `callback` is given, and is
        otherwise chosen from the image.
    prior : callable or "learned", optional
        The denoiser of the method "learned", by default the trained network. It is called as
        ``prior(image, sigma)`` with a grey floating-point array in the image's units, and must return that
        array with white noise of deviation `sigma` removed. Colour is passed one component at a time.
    step : str or inverse.descent.Rule, optional
        The step rule of the inner solves ("cg" by default), or of the method "descent" ("lsd" by default).
    nonnegative : bool, optional
        Allow no negative values. This sharpens sparse objects on a black ground.
    beta, gamma : float, optional
        The penalty's weight and threshold, in the image's units. By default they are chosen from the image.
        `beta` is multiplied by `strength`, and by up to 3 more if the PSF was estimated.
    tol : float, optional
        Stop when a step's RMS change is below `tol` times the result's standard deviation; 0.02 by default.
        "descent" stops when its gradient has fallen by this factor; 1e-4 by default.
    max_iter : int, optional
        The largest number of outer steps to take.
    axes : str, optional
        A letter for each axis, such as "TCZYX", as for `denoise`. A flat PSF works on each slice of Z.
    channel_axis : int, None or "auto", optional
        The colour axis, or None if there is none. By default, a last axis of length 3 or 4 is colour.
    spacing : sequence of float, optional
        The distance between samples along each axis of space.
    mask : array_like of bool, optional
        True at the pixels to ignore and leave as they are. NaN and infinity are always treated so.
    dtype : dtype, optional
        The type of the result, by default that of the image. The units stay the same.
    rng : int or numpy.random.Generator, optional
        The seed for a random step rule.
    callback : callable, optional
        Called with an `inverse.descent.State` after each outer step. It may raise `StopIteration`.
    progress : bool, optional
        Show a progress bar on standard error. This never affects the method or the result.
    full_output : bool, optional
        Return a report as well.

    Returns
    -------
    result : ndarray
        The deblurred image, in the same shape and units. Integers are rounded and clipped.
    report : Report
        What was found and done, with the `psf` that was used. Only returned if `full_output` is true.

    Raises
    ------
    ValueError
        If there is no `psf`, and the image is blank, under 48 pixels wide, a signal or a volume.

    Warns
    -----
    UserWarning
        If a measured PSF had to be corrected, if an estimated one is poor, if the PSF does not fit, or if the
        result's type loses signal.
    inverse.ConvergenceWarning
        If the run did not converge.

    See Also
    --------
    estimate_psf, Deblurrer, denoise

    References
    ----------
    .. [1] K. Zhang, W. Zuo, S. Gu and L. Zhang, "Learning deep CNN denoiser prior for image restoration",
           CVPR (2017).
    .. [2] W. H. Richardson, "Bayesian-based iterative method of image restoration", Journal of the Optical
           Society of America 62 (1972), 55-59.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> from skimage import data
    >>> from denoise import deblur
    >>> truth = data.camera()[100:228, 200:328].astype(float)
    >>> blurred = np.random.default_rng(0).normal(gaussian_filter(truth, 1.5), 1)
    >>> result = deblur(blurred, "gaussian:1.5")
    >>> print(np.std(result - truth) < 0.7 * np.std(blurred - truth))
    True

    Any denoiser can be the prior:

    >>> from skimage.restoration import denoise_nl_means
    >>> def non_local_means(image, sigma):
    ...     return denoise_nl_means(image, h=0.6 * sigma, sigma=sigma)
    >>> result = deblur(blurred, "gaussian:1.5", prior=non_local_means)
    >>> print(np.std(result - truth) < 0.7 * np.std(blurred - truth))
    True
    """
    level, sigma_map = split_sigma(sigma)
    options = checked_options(
        sigma=level,
        strength=strength,
        penalty=penalty,
        boundary=boundary,
        method=method,
        prior=prior,
        step=step,
        nonnegative=nonnegative,
        beta=beta,
        gamma=gamma,
        tol=tol,
        max_iter=max_iter,
        rng=rng,
    )
    with progress_bars("deblur", progress):
        result, report = restore_array(
            DeblurRestorer(xarray.in_order_of(image, psf), options),
            image,
            axes=axes,
            channel_axis=channel_axis,
            spacing=spacing,
            mask=mask,
            dtype=dtype,
            callback=callback,
            sigma_map=sigma_map,
        )
    return warn_and_return(result, report, full_output)
