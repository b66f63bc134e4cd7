"""`NoiseModel`, which describes the level, spectrum and colour of an image's noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np

from inverse._shared.checks import checked_number
from inverse.sure import random_signs

from ..arrays.field import ChannelAxis, Field
from ..arrays.sample import sample_of

_FREQUENCIES = (np.arange(32) + 0.5) * np.pi / 32  # at which a filter's response is sampled
_NOTABLE_CORRELATION = 0.05  # less is within the estimate's scatter, and is described as white
_NEAR_PEAK_SHARE = 0.9  # a variance this near the largest counts as the peak: knots scatter by a tenth
# Noise is Poissonian if the quartiles of its level function differ by this factor. Tuned on the benchmark
# data.
_MIN_POISSONIAN_SPREAD = 1.15
_MIN_SPECKLE_EXPONENT = 0.8  # deviation ∝ intensity to the power 1 for speckle, and ½ for photon noise
_PHOTON_KNOTS = 48  # enough to follow a square root within 1% over eight decades
# Cached, as drawing them would take much of the time for a small image.
_cached_random_signs = lru_cache(4)(random_signs)


def _interpolation_matrix(coefficients: int, frequencies: np.ndarray) -> np.ndarray:
    """Return the matrix from the powers of a patch's cosine coefficients to those at `frequencies`."""
    knots = (np.arange(coefficients) + 0.5) * np.pi / coefficients  # midpoints keep the total power
    return np.array([np.interp(np.abs(frequencies), knots, unit) for unit in np.eye(coefficients)])


@cache
def _filter_gains(coefficients: int, taps: tuple[float, ...]) -> np.ndarray:
    """Return how much of each coefficient's power a filter with these `taps` lets through."""
    response = np.abs(np.exp(1j * np.outer(_FREQUENCIES, np.arange(len(taps)))) @ taps) ** 2
    return _interpolation_matrix(coefficients, _FREQUENCIES) @ response / len(response)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A description of the noise in an image, in the image's own units.

    `estimate_noise` returns one. Pass it as `sigma` to `denoise` or `deblur`, so that several frames or crops
    share one estimate. `white` and `poisson_gaussian` make one by hand. ``float(model)`` is `sigma`, and
    ``str(model)`` describes the noise in words.

    Attributes
    ----------
    sigma : float
        The noise's standard deviation, as the RMS over all pixels and channels.
    mixing : ndarray of shape (components, channels)
        Its rows combine the channels into components whose noise has a deviation of about 1, in order of
        falling signal. Channels with no noise, such as alpha or an unused colour, take no part.
    spectra : ndarray of shape (components, ...)
        Each component's noise power in each cosine coefficient of a small patch. There is one further axis
        for each spatial axis of the image.
    intensities : ndarray of shape (knots,)
        The knots of the noise level function, in rising order. There is only one if the level is constant.
    relative : ndarray of shape (knots,)
        The noise level function: the deviation at each of `intensities`, divided by `sigma`.
    doubtful : bool
        True if the image's detail could pass for noise. The model is then only a lower bound.
    places : ndarray or None
        A factor on the deviation, at the nodes of a regular grid that spans the image from its first pixel to
        its last. It is interpolated linearly, and is constant along an axis of length 1. None means 1.
    shape : tuple of int or None
        The spatial shape that `places` belongs to, without axes of length 1. On an image of any other shape,
        `places` is not used.
    channel_models : tuple of NoiseModel
        A grey model for each channel, if the channels share nothing, as in a merge of stains. `denoise` then
        restores each on its own, and the other attributes are a summary.
    formula : tuple of float or None
        The gain and offset of a model that was made by hand. Such a model serves any image.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise import estimate_noise
    >>> rng = np.random.default_rng(0)
    >>> model = estimate_noise(rng.normal(100, 5, (256, 256)))
    >>> print(round(model.sigma), model.is_white, model.signal_dependent)
    5 True False

    Photon noise grows with the brightness. Here each photon adds 2 to a pixel's value:

    >>> ramp = np.tile(np.linspace(10, 200, 256), (256, 1))
    >>> model = estimate_noise(2.0 * rng.poisson(ramp))
    >>> print(model.is_poissonian, round(model.gain))
    True 2
    """

    sigma: float
    mixing: np.ndarray = field(repr=False)
    spectra: np.ndarray = field(repr=False)
    intensities: np.ndarray = field(repr=False)
    relative: np.ndarray = field(repr=False)
    doubtful: bool = False
    places: np.ndarray | None = field(default=None, repr=False)
    shape: tuple[int, ...] | None = field(default=None, repr=False)
    channel_models: tuple["NoiseModel", ...] = field(default=(), repr=False)
    formula: tuple[float, float] | None = field(default=None, repr=False)

    @staticmethod
    def white(sigma: float) -> "NoiseModel":
        """Return a model of white noise with the same deviation everywhere, for any image.

        Unlike a number as `sigma`, it leaves nothing to be estimated.

        Parameters
        ----------
        sigma : float
            The deviation in each channel.

        Returns
        -------
        model : NoiseModel
            A model to pass as `sigma`.

        Examples
        --------
        >>> from denoise import NoiseModel
        >>> print(NoiseModel.white(5))
        white noise, sigma 5
        """
        sigma = checked_number("sigma", sigma, allow_zero=True)
        return replace(white_noise(sigma, np.eye(1), 2), formula=(0.0, sigma * sigma))

    @staticmethod
    def poisson_gaussian(gain: float, offset: float = 0.0) -> "NoiseModel":
        """Return a model of white noise whose variance is gain · intensity + offset, for any image.

        Parameters
        ----------
        gain : float
            What one photon adds to a pixel's value.
        offset : float, optional
            The read noise's variance, minus `gain` times the black level.

        Returns
        -------
        model : NoiseModel
            A model to pass as `sigma`. It knows no image, so its own `sigma` is the deviation at one photon.

        Examples
        --------
        >>> from denoise import NoiseModel
        >>> model = NoiseModel.poisson_gaussian(gain=2, offset=9)
        >>> print(model.gain, model.offset, model.deviation([0, 8, 20]).tolist())
        2.0 9.0 [3.0, 5.0, 7.0]
        """
        gain = checked_number("gain", gain, allow_zero=True)
        if not isinstance(offset, Real):
            raise TypeError(f"offset must be a number, not {type(offset).__name__}")
        if not math.isfinite(offset) or (offset < 0 and not gain):
            raise ValueError(f"offset must be finite, and can be negative only with a gain, not {offset}")
        darkest = gain * gain + max(float(offset), 0)
        model = replace(NoiseModel.white(darkest**0.5), formula=(gain, float(offset)))
        if not gain:
            return model
        intensities, deviations = photon_knots(gain, float(offset), darkest, 1e4 * darkest)
        return replace(model, intensities=intensities, relative=deviations / model.sigma)

    def map(self, image: Any, *, channel_axis: ChannelAxis = "auto", mask: Any = None) -> np.ndarray:
        """Return the noise's standard deviation at each pixel of an image.

        Parameters
        ----------
        image : array_like
            The signal, image or volume, whose local brightness is needed. It is read into memory.
        channel_axis : int, None or "auto", optional
            The colour axis, or None if there is none. By default, a last axis of length 3 or 4 is colour.
        mask : array_like of bool, optional
            True at the pixels that are to take no part in the brightness.

        Returns
        -------
        deviation : ndarray
            Finite floats in the image's shape and units, which `denoise` and `deblur` take as `sigma`. Each
            colour, and each phase of a Bayer mosaic, has its own deviation.

        Examples
        --------
        >>> import numpy as np
        >>> from denoise import NoiseModel
        >>> image = np.tile(np.repeat([25.0, 100.0], 32), (64, 1))
        >>> deviation = NoiseModel.poisson_gaussian(gain=1).map(image)
        >>> print(deviation.shape, deviation[0, [0, -1]].round(1).tolist())
        (64, 64) [5.0, 10.0]
        """
        # These are imported late, because they import this module.
        from .bayer import split_if_bayer
        from .given import fitted_to
        from .level import deviation_map

        pixels = Field(image, channel_axis, mask)
        sample = split_if_bayer(sample_of(pixels), self)
        if not self.describes(sample.channels, len(sample.shape)):
            return pixels.in_users_shape(np.full(pixels.raw.shape, self.sigma, pixels.dtype))
        return deviation_map(fitted_to(sample, self), pixels)

    def deviation(self, intensity: Any) -> np.ndarray:
        """Return the noise's standard deviation at a given intensity.

        Parameters
        ----------
        intensity : float or array_like
            Values in the image's units. For a colour image, give the mean of the channels.

        Returns
        -------
        deviation : float or ndarray
            The deviation at each intensity, in the same shape. It is interpolated linearly between the knots
            `intensities`, and is constant beyond them. If the level varies by place, this is the typical one.

        Examples
        --------
        The deviation of photon counts is the square root of their mean, so four times the light doubles it:

        >>> import numpy as np
        >>> from denoise import estimate_noise
        >>> ramp = np.tile(np.linspace(10, 200, 256), (256, 1))
        >>> model = estimate_noise(np.random.default_rng(0).poisson(ramp))
        >>> dim, bright = model.deviation([25, 100])
        >>> print(round(float(dim)), round(float(bright / dim)))
        5 2
        """
        if self.formula:
            return np.sqrt(np.maximum(np.multiply(intensity, self.gain) + self.offset, 0))
        return self.sigma * np.interp(intensity, self.intensities, self.relative)

    @property
    def is_even(self) -> bool:
        """Whether the noise's deviation varies neither with the intensity nor by place."""
        return not self.signal_dependent and self.places is None

    @property
    def signal_dependent(self) -> bool:
        """Whether the noise's deviation varies with the intensity."""
        return len(self.relative) > 1

    @property
    def gain(self) -> float:
        """The gain of the Poisson–Gaussian fit, variance = gain · intensity + offset, in image units."""
        return self._gain_and_offset[0]

    @property
    def offset(self) -> float:
        """The variance of the Poisson–Gaussian fit at an intensity of 0.

        A camera's black level lowers it, and can make it negative.
        """
        return self._gain_and_offset[1]

    @cached_property
    def _gain_and_offset(self) -> tuple[float, float]:
        """Return the gain and offset of a robust (Theil–Sen) line through the variances, up to saturation."""
        if self.formula:
            return self.formula
        if not self.signal_dependent:
            return 0.0, self.sigma**2
        x, variance = self.intensities, (self.sigma * self.relative) ** 2
        if (peak := np.flatnonzero(variance >= _NEAR_PEAK_SHARE * variance.max())[-1]) > 1:
            x, variance = x[: peak + 1], variance[: peak + 1]
        first, second = np.triu_indices(len(x), 1)
        gain = float(np.median((variance[second] - variance[first]) / (x[second] - x[first])))
        return gain, float(np.median(variance - gain * x))

    @property
    def correlation(self) -> float:
        """The correlation of the noise in neighbouring pixels, along the axis where it is highest."""
        if self.is_white:
            return 0.0
        total = self.filtered_variance([(1,)] * (self.spectra.ndim - 1)).sum()
        return float(1 - self.difference_variance().sum(axis=1).min() / 2 / total)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. Version 0.1 stored the same attributes with a leading underscore."""
        vars(self).update({name.lstrip("_"): value for name, value in state.items()})

    def __float__(self) -> float:
        return float(self.sigma)

    def __str__(self) -> str:
        if not self.sigma:
            return "no noise" + " that can be told from detail" * self.doubtful
        if self.formula and self.gain:
            return f"Poisson-Gaussian noise, gain {self.gain:.3g}, offset {self.offset:.3g}"
        correlated = self.correlation >= _NOTABLE_CORRELATION
        kind = "correlated" if correlated else "white"
        text = f"{'signal-dependent ' * self.signal_dependent}{kind} noise, sigma {self.sigma:.3g}"
        if self.signal_dependent:
            text += f" ({self.sigma * self.relative.min():.3g} to {self.sigma * self.relative.max():.3g})"
        if self.places is not None:
            text += f", times {self.places.min():.2g} to {self.places.max():.2g} by place"
        text += f", neighbour correlation {self.correlation:.2f}" * correlated
        return text + " at least" * self.doubtful

    @cached_property
    def is_poissonian(self) -> bool:
        """Whether the level varies through the middle of the range, and not just where it is clipped."""
        ranked = np.sort(self.relative)
        return bool(ranked[-len(ranked) // 4] > _MIN_POISSONIAN_SPREAD * ranked[len(ranked) // 4])

    @cached_property
    def is_speckle(self) -> bool:
        """Whether the deviation is proportional to the intensity, over most of the range."""
        x, y = self.intensities[1:-2], self.relative[1:-2]  # the last two may be extrapolated
        if len(x) < 3 or x[0] <= 0 or y[-1] < 2 * y[0]:
            return False
        return bool(
            _MIN_SPECKLE_EXPONENT < np.log(y[-1] / y[0]) / np.log(x[-1] / x[0]) < 1 / _MIN_SPECKLE_EXPONENT
        )

    @cached_property
    def is_white(self) -> bool:
        """Whether the noise has the same power at every frequency, in each component."""
        flat = self.spectra.reshape(len(self.spectra), -1) if self.spectra.size else self.spectra
        return bool((flat == flat[..., :1]).all())

    def filtered_variance(self, filters: Sequence[tuple[float, ...]]) -> np.ndarray:
        """Return the variance of each component's noise after a separable filter.

        Parameters
        ----------
        filters : sequence of tuple of float
            The filter's taps along each spatial axis. ``(1,)`` leaves an axis unfiltered.

        Returns
        -------
        variance : ndarray of shape (components,)
            The variances, in the units of the components (see `mixing`), not those of the image.

        Examples
        --------
        Averaging 2×2 pixels leaves a quarter of the variance of white noise:

        >>> import numpy as np
        >>> from denoise import estimate_noise
        >>> model = estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256)))
        >>> variance = model.filtered_variance([(0.5, 0.5), (0.5, 0.5)])
        >>> print(round(float(variance[0]), 2))
        0.25
        """
        power = self.spectra
        for taps in reversed(filters):
            power = power @ _filter_gains(power.shape[-1], taps)
        return power

    def difference_variance(self) -> np.ndarray:
        """Return the variance of the difference between the noise in neighbouring pixels.

        Returns
        -------
        variance : ndarray of shape (axes, components)
            The variance along each spatial axis, in the units of the components (see `mixing`).

        Examples
        --------
        For white noise it is twice a component's variance of 1, along both axes:

        >>> import numpy as np
        >>> from denoise import estimate_noise
        >>> model = estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256)))
        >>> print(model.difference_variance().round(2).tolist())
        [[2.0], [2.0]]
        """
        axes = range(self.spectra.ndim - 1)
        return np.array([self.filtered_variance([(1, -1) if a == b else (1,) for b in axes]) for a in axes])

    def power(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return each component's noise power spectrum, for an array of a given shape.

        Parameters
        ----------
        shape : tuple of int
            The array's spatial shape, with as many axes as the model has.

        Returns
        -------
        power : ndarray of shape (components, ..., shape[-1] // 2 + 1)
            The power at each frequency of `numpy.fft.rfftn`. White noise of unit variance has 1 throughout.

        Examples
        --------
        >>> import numpy as np
        >>> from denoise import estimate_noise
        >>> model = estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256)))
        >>> power = model.power((32, 32))
        >>> print(power.shape, bool(np.allclose(power, 1)))
        (1, 32, 17) True
        """
        power = self.spectra
        for cycles in (*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])):
            power = np.einsum(
                "ck...,kf->c...f", power, _interpolation_matrix(power.shape[1], 2 * np.pi * cycles)
            )
        return power

    def probe(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return pseudo-random noise with each component's spectrum, for Monte Carlo SURE.

        Parameters
        ----------
        shape : tuple of int
            The spatial shape, with as many axes as the model has.

        Returns
        -------
        probe : ndarray of shape (components, ...)
            Noise of that shape for each component, in the units of the components (see `mixing`). The seed
            is fixed, so every call gives the same values.

        Examples
        --------
        >>> import numpy as np
        >>> from denoise import estimate_noise
        >>> model = estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256)))
        >>> probe = model.probe((64, 64))
        >>> print(probe.shape, round(float(probe.std()), 1))
        (1, 64, 64) 1.0
        >>> print(np.array_equal(probe, model.probe((64, 64))))
        True
        """
        white = _cached_random_signs((len(self.spectra), *shape), seed=1729)
        if self.is_white:
            return white * np.sqrt(self.spectra[:, *[slice(1)] * len(shape)]).astype(np.float32)
        axes = tuple(range(1, len(shape) + 1))
        return np.fft.irfftn(np.fft.rfftn(white, axes=axes) * np.sqrt(self.power(shape)), shape, axes)

    def describes(self, channels: int, axes: int) -> bool:
        """Return whether the model was measured on an image with this many channels and axes.

        If it was not, `denoise` and `deblur` use only its `sigma`.

        Parameters
        ----------
        channels : int
            The number of channels: 1 for a grey image.
        axes : int
            The number of spatial axes that are longer than 1.

        Returns
        -------
        matches : bool
            True if both numbers are the model's own, or if it was made by hand.

        Examples
        --------
        >>> import numpy as np
        >>> from denoise import estimate_noise
        >>> model = estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256)))
        >>> print(model.describes(channels=1, axes=2), model.describes(channels=3, axes=2))
        True False
        """
        return bool(self.formula) or (self.mixing.shape[1], self.spectra.ndim - 1) == (channels, axes)

    def with_sigma(self, sigma: float) -> "NoiseModel":
        """Return a model of the same kind of noise at another level.

        Parameters
        ----------
        sigma : float
            The new RMS deviation. Both it and the model's own `sigma` must be above 0.

        Returns
        -------
        model : NoiseModel
            A new model, with the same spectra and the same relative dependence on intensity and place.

        Examples
        --------
        >>> import numpy as np
        >>> from denoise import estimate_noise
        >>> model = estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256)))
        >>> print(model.with_sigma(12))
        white noise, sigma 12
        """
        sigma = checked_number("sigma", sigma)
        factor = sigma / self.sigma if self.sigma else 1.0
        return replace(
            self,
            sigma=sigma,
            mixing=self.mixing * (self.sigma / sigma),
            channel_models=tuple(
                m.with_sigma(factor * m.sigma) if m.sigma else m for m in self.channel_models
            ),
            formula=self.formula and (factor**2 * self.gain, factor**2 * self.offset),
        )


def checked_sigma(sigma: Any) -> float | NoiseModel | None:
    """Validate the argument `sigma` of `denoise` and `deblur`."""
    return (
        sigma
        if sigma is None or isinstance(sigma, NoiseModel)
        else checked_number("sigma", sigma, allow_zero=True)
    )


def white_noise(sigma: float, mixing: np.ndarray, axes: int) -> NoiseModel:
    """Return a model with the same deviation at every pixel and frequency. `mixing` has orthonormal rows."""
    rows = mixing / sigma if sigma else mixing[:0]
    return NoiseModel(float(sigma), rows, np.ones((len(rows), *[1] * axes)), np.zeros(1), np.ones(1))


def photon_knots(gain: float, offset: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the intensities and deviations at the knots of photon noise, between two variances."""
    variances = np.geomspace(low, high, _PHOTON_KNOTS if high > 1.001 * low else 1)
    return (variances - offset) / gain, np.sqrt(variances)
