"""The noise of channels that are not colours: spectral bands, echoes, diffusion directions or stains.

Many bands are mixtures of a few pictures. Their least principal components then hold nothing but noise, and
show its level, spectrum and unevenness with no texture in the way. Channels are joined only if that makes
their detail clearly sparser. Otherwise each gets the model that it would have alone.
"""

from dataclasses import replace

import numpy as np

from inverse._shared.patches import cosine_transform, extract_patches, patch_shape
from inverse.noise_level import white_noise_level

from ..arrays.sample import Sample
from ..arrays.units import mix_channels
from .channels import from_channel_models
from .estimate import noise_model
from .given import fitted_to
from .level import channel_deviations, local_brightness
from .model import NoiseModel, white_noise
from .places import interpolate_tiles
from .trained import with_powers

COLOUR_COUNTS = 1, 3, 4  # Unless the user says otherwise, so many channels are a grey or colour picture.
_MIN_BANDS = 6
_MIN_EMPTY, _MEASURED_EMPTY = 3, 16  # components that hold only noise: how many it takes, and are read
_MAX_PIXELS = 40_000  # for the covariance
_MAX_PATCHES = 400
_SMOOTHING, _SMOOTHED_PIXELS = (0.25, 0.5, 0.25), 2  # After it, so many pixels count as one along an axis.
_ROUNDS = 4
_EDGE_MARGIN = 1.1  # Uneven or correlated noise spreads its eigenvalues a little further than white noise.
_MAX_LEVERAGE = 0.7  # A band with more is its own component, so the others cannot show its noise.
# What the other bands cannot predict may be a band's own detail. So it is compared with the level of the
# band's finest detail. That ratio may be this much above the typical band's, which itself has a limit.
_MAX_EXCESS, _MAX_TYPICAL_RATIO = 1.3, 4
_MIN_GAIN = 1.2  # the factor by which joining must lower the error that is predicted
_MIN_VARIATION = 1.15  # A level that varies by less is taken as even,
_MIN_CORRELATION = 0.05  # and noise with less correlation as white.
_KNOTS, _NODES, _LAGS = 12, 6, 4
_EMPTY_FACTOR = 3  # A method is told of this many times the power of a component that holds only noise.


def band_noise(sample: Sample, sigma: float | None = None) -> NoiseModel:
    """Return the model of the noise in several bands. A level `sigma` rescales it."""
    levels = np.array([white_noise_level(channel) for channel in sample.noise_tiles])
    used = levels > 0
    if used.sum() < 2 or (values := _pixels(sample.noise_tiles[used])).shape[1] < _MIN_BANDS:
        return _one_by_one(sample, sigma)
    covariance = _covariance(values / levels[used, None])
    levels[used] *= (ratios := _noise_ratios(covariance, values.shape[1]))
    if (mixing := _principal_mixing(sample, levels)) is None:
        return _one_by_one(sample, sigma)
    axes = mixing[:, used] * levels[used] / ratios
    powers = (np.einsum("kc,cd->kd", axes, covariance) * axes).sum(axis=1)
    # Some components are 0 if the bands outnumber the pixels, or repeat each other.
    empty = np.flatnonzero((powers < _noise_edge(*values.shape)) & (powers > 1e-3))
    if (
        len(axes) < _MIN_BANDS
        or len(empty) < _MIN_EMPTY
        or np.median(ratios) > _MAX_TYPICAL_RATIO
        or sigma == 0
    ):
        return noise_model(sample, sigma)
    model = _from_empty_components(sample, mixing, empty[:: len(empty) // _MEASURED_EMPTY + 1])
    return model if sigma is None else model.with_sigma(sigma)


def formula_in_bands(sample: Sample, formula: NoiseModel) -> NoiseModel:
    """Return a model that was made by hand, as it applies to these bands."""
    noise = fitted_to(sample, formula)
    if len(noise.mixing) > 1 and (mixing := _principal_mixing(sample, channel_deviations(noise))) is not None:
        return replace(noise, mixing=mixing)
    return from_channel_models([fitted_to(sample.of_channel(i), formula) for i in range(sample.channels)])


def _principal_mixing(sample: Sample, levels: np.ndarray) -> np.ndarray | None:
    """Return the principal components of bands with these noise `levels`; or None if those would not help."""
    tiles = sample.noise_tiles[used := levels > 0]
    # A weak component stands out from the noise far better in local means.
    values = _pixels(_local_means(tiles))
    values = values if values.shape[1] > 2 * len(values) else _pixels(tiles)
    if values.shape[1] < _MIN_BANDS:
        return None
    axes = np.linalg.eigh(_covariance(values / levels[used, None]))[1].T[::-1]
    whitening = np.eye(len(levels))[used] / levels[used, None]
    return axes @ whitening if _gains_by_joining(sample, whitening, axes) else None


def overstated_where_empty(noise: NoiseModel, sample: Sample) -> NoiseModel:
    """Return the noise to tell a method of, so that it leaves next to nothing in the empty components.

    They are still denoised, and not dropped, because a small, rare feature may lie in them.
    """
    if len(noise.mixing) < _MIN_BANDS or (means := _pixels(_local_means(sample.noise_tiles))).shape[1] < 2:
        return noise
    axes = len(sample.shape)
    powers = noise.filtered_variance([_SMOOTHING if axis >= axes - 2 else (1,) for axis in range(axes)])
    edge = _noise_edge(len(means), means.shape[1] / _SMOOTHED_PIXELS ** min(axes, 2), margin=1)
    is_empty = mix_channels(noise.mixing, means).var(axis=1) < powers * edge
    factors = np.where(is_empty, _EMPTY_FACTOR, 1)
    return replace(noise, spectra=noise.spectra * factors.reshape(-1, *[1] * len(sample.shape)))


def _one_by_one(sample: Sample, sigma: float | None) -> NoiseModel:
    return from_channel_models([noise_model(sample.of_channel(i), sigma) for i in range(sample.channels)])


def _pixels(tiles: np.ndarray) -> np.ndarray:
    """Return a centred (channel, pixel) selection of the valid pixels, without any padding."""
    values = tiles.reshape(len(tiles), -1)
    values = values[:, :: values.shape[1] // _MAX_PIXELS | 1].astype(float)
    values = values[:, np.isfinite(values).all(axis=0) & (values != values[:1]).any(axis=0)]
    return values - values.sum(axis=1, keepdims=True) / max(values.shape[1], 1)


def _local_means(tiles: np.ndarray) -> np.ndarray:
    """Smooth (channel, *space) values along their last two axes of space."""
    for axis in range(1, tiles.ndim)[-2:]:
        lines = np.moveaxis(tiles, axis, 0)
        tiles = np.moveaxis(_SMOOTHING[0] * (lines[:-2] + lines[2:]) + _SMOOTHING[1] * lines[1:-1], 0, axis)
    return tiles


def _covariance(values: np.ndarray) -> np.ndarray:
    return np.einsum("ci,di->cd", values, values) / (values.shape[1] - 1)


def _noise_edge(channels: int, pixels: float, margin: float = _EDGE_MARGIN) -> float:
    """Return the largest eigenvalue that noise of variance 1 gives, by the law of Marchenko and Pastur."""
    return margin * (1 + (channels / pixels) ** 0.5) ** 2


def _noise_ratios(covariance: np.ndarray, pixels: int) -> np.ndarray:
    """Return each band's deviation of noise, in units of the level of its finest detail.

    It starts from what the other bands cannot predict, which is an upper bound. Each round then takes what
    the leading components leave, and makes up for the share of the noise that those took with them.
    """
    count = len(covariance)
    if count < _MIN_BANDS:
        return np.ones(count)
    variances = np.ones(count)
    if pixels > 2 * count:
        variances = pixels / (pixels - count) / np.diag(np.linalg.inv(covariance + 1e-6 * np.eye(count)))
    for _ in range(_ROUNDS):
        variances = variances.clip(1e-6, _MAX_EXCESS**2 * np.median(variances))
        powers, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(variances, variances)))
        is_empty = powers < _noise_edge(count, pixels)
        shares = vectors[:, is_empty] ** 2
        kept, rank = shares.sum(axis=1), count - is_empty.sum()
        left = shares @ powers[is_empty] / kept.clip(1e-6) * pixels / max(pixels - rank, 1)
        variances = np.where(kept > 1 - _MAX_LEVERAGE, variances * left, variances)
    return np.sqrt(variances.clip(1e-6, _MAX_EXCESS**2 * np.median(variances)))


def _gains_by_joining(sample: Sample, whitening: np.ndarray, axes: np.ndarray) -> bool:
    """Whether a filter of each patch's cosines would err clearly less along `axes` than in the channels."""
    patch, used = patch_shape(sample.shape), whitening.any(axis=0)
    patches = extract_patches(sample.noise_tiles[used], patch, _MAX_PATCHES)
    patches = patches[:, np.isfinite(patches).all(axis=(0, 2))]
    if not patches.size:
        return False
    apart = cosine_transform(mix_channels(whitening[:, used], patches - patches[..., :1]), patch)[..., 1:]

    def error(coefficients: np.ndarray) -> float:
        """A coefficient well above the noise brings all its noise along, and one within it none."""
        power = np.square(coefficients, dtype=float) / 12
        return float(np.mean(power**2 / (1 + power**2)))

    return error(apart) > _MIN_GAIN * error(mix_channels(axes, apart))


def _from_empty_components(sample: Sample, mixing: np.ndarray, empty: np.ndarray) -> NoiseModel:
    """Return the model in which every component has the kind of noise that the `empty` ones show."""
    tiles = sample.noise_tiles[used := mixing.any(axis=0)]
    valid = np.isfinite(tiles).all(axis=0) & (tiles != tiles[:1]).any(axis=0)
    noise = mix_channels(mixing[empty][:, used], np.where(valid, tiles - sample.median, 0))
    noise = (noise - noise[:, valid].mean(axis=1).reshape(-1, *[1] * valid.ndim)) * valid
    variance = np.square(noise).mean(axis=0)[valid]
    variance /= variance.mean()
    model = white_noise(1.0, np.eye(1), valid.ndim)

    brightness = local_brightness(tiles.mean(axis=0), valid)[valid]
    groups = np.array_split(np.argsort(brightness), _KNOTS) if len(variance) > 50 * _KNOTS else []
    knots, by_tone = (
        [values[group].mean(dtype=float) for group in groups] for values in (brightness, variance)
    )
    if _varies(by_tone) and np.diff(knots).all():
        model = replace(model, intensities=np.array(knots), relative=np.sqrt(by_tone))
        variance /= np.interp(brightness, knots, by_tone)

    grid = [int(np.clip(n // 16, 1, _NODES)) for n in sample.shape]
    at = (interpolate_tiles(index, sample.shape, sample.noise_boxes)[valid] for index in np.indices(grid))
    nodes = np.ravel_multi_index([np.rint(index).astype(int) for index in at], grid)
    prior = 20  # pixels of the mean variance, which steady a node that the sample hardly covers
    totals, counts = (np.bincount(nodes, weights, np.prod(grid)) + prior for weights in (variance, None))
    if _varies(totals / counts):
        model = replace(model, places=np.sqrt(totals / counts).reshape(grid), shape=sample.shape)

    spectrum = _spectrum(noise)
    return with_powers(model, mixing, np.broadcast_to(spectrum, (len(mixing), *spectrum.shape)))


def _varies(variances: np.ndarray | list[float]) -> bool:
    return len(variances) > 0 and bool(np.max(variances) > _MIN_VARIATION**2 * np.min(variances))


def _spectrum(noise: np.ndarray) -> np.ndarray:
    """Return the power in a patch's cosines, from the correlations of (component, *space) along each axis."""
    spectrum, total = np.ones(()), np.square(noise).mean()
    for axis in range(1, noise.ndim):
        lines = np.moveaxis(noise, axis, 0)
        lags = np.arange(1, min(_LAGS, len(lines) - 1) + 1)
        correlations = np.array([np.mean(lines[lag:] * lines[:-lag]) for lag in lags]) / total
        power = np.ones(1)
        if abs(correlations[0]) > _MIN_CORRELATION:
            power = (1 + 2 * np.cos(np.pi * np.outer(np.arange(8) + 0.5, lags) / 8) @ correlations).clip(0.02)
        spectrum = np.multiply.outer(spectrum, power / power.mean())
    return spectrum
