"""A user's denoiser as the prior of `deblur` or `restore`: checking it, and calling it in their units."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from inverse.splitting import Denoiser

from ..arrays.field import long_axes_of


def checked_prior(prior: Any) -> Denoiser | None:
    """Check the argument `prior`, and return the user's denoiser, or None for the trained one."""
    if prior is None or (isinstance(prior, str) and prior == "learned"):
        return None
    if not callable(prior):
        kind = ValueError if isinstance(prior, str) else TypeError
        shown = repr(prior) if isinstance(prior, str) else type(prior).__name__
        raise kind(f"prior must be 'learned' or a function (image, sigma) -> image, not {shown}")
    try:
        signature = inspect.signature(prior)
    except (TypeError, ValueError):  # A compiled function may have none.
        return prior
    if "sigma" in signature.parameters:  # It need not be the second, as in `denoise` or scikit-image.
        with suppress(TypeError):
            signature.bind("image", sigma="sigma")
            return partial(_call_with_keyword, prior)
    with suppress(TypeError):
        signature.bind("image", "sigma")
        return prior
    raise TypeError(f"prior must take the arguments (image, sigma), not ({', '.join(signature.parameters)})")


def _call_with_keyword(prior: Callable[..., np.ndarray], image: np.ndarray, sigma: float) -> np.ndarray:
    return prior(image, sigma=sigma)


def call_prior(
    prior: Denoiser, offset: float, unit: float, dtype: np.dtype, channel: np.ndarray, sigma: float
) -> np.ndarray:
    """Call a user's denoiser on a channel in working units. It sees a copy in the image's units and type."""
    shape = tuple(channel.shape[axis] for axis in long_axes_of(channel.shape))
    image = channel.reshape(shape).astype(dtype) * unit + offset
    result = np.asarray(prior(image, sigma * unit))
    if result.shape != shape or result.dtype.kind not in "uif":
        raise ValueError(
            f"prior must return real numbers in the shape {shape} that it was given, "
            f"not {result.dtype} in the shape {result.shape}"
        )
    if not np.isfinite(result).all():
        raise ValueError("prior returned NaN or infinity")
    return ((result.astype(dtype) - offset) / unit).reshape(channel.shape)
