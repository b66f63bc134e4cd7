"""`Deblurrer`: `deblur`, prepared once for many images of one shape."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from inverse import ConvergenceWarning
from inverse._shared.signatures import short_signature
from inverse._shared.terminal import progress_bars
from inverse.descent import Reason
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step
from inverse.operators.base import as_shape
from inverse.penalties import Penalty

from ..arrays.casting import checked_type
from ..arrays.field import ChannelAxis, resolve_channel_axis, spatial_shape
from ..arrays.notes import Caveat
from ..engine.part import Part
from ..engine.restorer import check_chunkable
from ..engine.sigma_map import checked_map, read_map, split_sigma
from ..hints import Boundary, CallKeywords, DeblurMethodName, PenaltyName, Prior
from ..noise.model import NoiseModel
from ..report import Report, warn_of_caveats
from .blur import ImageBlur
from .methods import checked_options, validate_blur
from .methods.base import DeblurOptions
from .restorer import deblur_image


class Deblurrer:
    """`deblur`, prepared once for a PSF and an image shape, to be called on many frames.

    The arguments are checked, and the PSF's spectrum is computed, only once. A deblurrer can be pickled, and
    can be called from several threads at once.

    Parameters
    ----------
    psf : array_like or str
        The point-spread function, as for `deblur`.
    shape : sequence of int
        The shape of each image, with its colour axis if it has one.
    sigma, strength, penalty, boundary, method, prior, step, nonnegative, beta, gamma : optional
        As for `deblur`.
    tol, max_iter, channel_axis, spacing, dtype : optional
        As for `deblur`.

    Attributes
    ----------
    psf : ndarray
        The normalised kernel.
    shape : tuple of int
        The shape of the images that it takes.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise import Deblurrer
    >>> deblurrer = Deblurrer("gaussian:1", (48, 64), method="irls")
    >>> frames = np.random.default_rng(0).normal(100, 2, (3, 48, 64))
    >>> results = [deblurrer(frame) for frame in frames]
    >>> print(deblurrer.psf.shape, results[0].shape)
    (9, 9) (48, 64)
    """

    _sigma_map: np.ndarray | None = None

    @short_signature
    def __init__(
        self,
        psf: ArrayLike | str,
        shape: Sequence[int],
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
        channel_axis: ChannelAxis = "auto",
        spacing: Sequence[float] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        level, sigma_map = split_sigma(sigma)
        self._options = checked_options(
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
        )
        self.shape, self._dtype, self._spacing = as_shape(shape), checked_type(dtype), spacing
        self._channel_axis = resolve_channel_axis(self.shape, channel_axis)
        if sigma_map is not None:
            self._sigma_map = read_map(checked_map(sigma_map), self.shape, self._channel_axis)
        blur = ImageBlur.from_psf(psf, spatial_shape(self.shape, self._channel_axis), spacing)
        validate_blur(blur, self._options)
        self._blur, self.psf = blur.with_spectrum(boundary), blur.psf

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, also from the release that kept each option in an attribute of its own."""
        if settings := state.pop("_settings", None):
            names = "method", "boundary", "sigma", "strength", "penalty", "beta", "nonnegative"
            options = {name: state.pop(f"_{name}") for name in names}
            state["_options"] = DeblurOptions(
                step=settings.step, tol=settings.tol, max_iter=settings.max_iter, **options
            )
            shape = spatial_shape(state["shape"], state["_channel_axis"])
            notes = tuple(map(Caveat, state.pop("_notes")))
            state["_blur"] = ImageBlur(
                shape, state["psf"], state.pop("_lens"), settings.gradient, notes, state["_blur"]
            )
        vars(self).update(state)

    @overload
    def __call__(
        self, image: ArrayLike, *, full_output: Literal[False] = False, **options: Unpack[CallKeywords]
    ) -> NDArray[Any]: ...
    @overload
    def __call__(
        self, image: ArrayLike, *, full_output: Literal[True], **options: Unpack[CallKeywords]
    ) -> tuple[NDArray[Any], Report]: ...
    @overload
    def __call__(self, image: ArrayLike, *, full_output: bool, **options: Unpack[CallKeywords]) -> Any: ...
    def __call__(
        self,
        image: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        rng: Seed = None,
        callback: Callback | None = None,
        progress: bool = False,
        full_output: bool = False,
    ) -> Any:
        """Deblur one image.

        Parameters
        ----------
        image : array_like
            The image, in the prepared shape.
        mask, rng, callback, progress, full_output : optional
            As for `deblur`.

        Returns
        -------
        result : ndarray
            The deblurred image.
        report : Report
            What was found and done. Only returned if `full_output` is true.
        """
        if np.shape(image) != self.shape:
            raise ValueError(f"image has the shape {np.shape(image)}, but this deblurrer is for {self.shape}")
        check_chunkable(image, callback and ("callback",))
        part = Part(image, self._channel_axis, mask, self._spacing, self._dtype)
        with progress_bars("deblur", progress):
            options = replace(self._options, rng=rng)
            result, report = deblur_image(
                *part.check_and_sample(), self._blur, options, callback, self._sigma_map
            )
        return warn_and_return(result, report, full_output)


def warn_and_return(result: Any, report: Report, full_output: bool) -> Any:
    """Finish a public call: issue the warnings that the report calls for, and return what was asked for."""
    warn_of_caveats(report, stacklevel=3)
    if not report.converged and report.reason != Reason.CALLBACK:
        message = f"deblur stopped after {report.iterations} steps without converging: {report.reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return (result, report) if full_output else result
