"""Run the trained estimate on a set of patches, and turn what it finds into a `NoiseModel`."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from inverse._shared.weights import opened_weights

from ..arrays.units import Units, mix_channels
from .features import Features, measure_features, to_components
from .model import NoiseModel, white_noise
from .network import LAYERS, PLACE_GRIDS, TONE_KNOTS, Network, Output, hat_weights
from .patches import MAX_PLANES, Patches, plane_last_order

WEIGHTS = Path(__file__).with_name("estimate.npz")

# The estimate is in doubt if the network's `risk` passes this, or if even the flattest patches hold so many
# times the power of the noise.
_MAX_RISK = 0.23  # a loss of 1 dB
_MAX_DETAIL_RATIO = 10
# Beyond the brightest patch the variance is extrapolated, up to this many times its last value.
_MAX_EXTRAPOLATION = 4
_NEGLIGIBLE_POWER = 1e-10  # a share that is only the rounding of float32


class Estimate(NamedTuple):
    model: NoiseModel
    upper_bound: NoiseModel  # the model if all that the flattest patches hold is noise
    detail_ratio: float  # the power in those patches, over that of the noise

    @classmethod
    def exact(cls, model: NoiseModel) -> "Estimate":
        return cls(model, model, 1.0)


@cache
def _network(path: Path) -> Network:
    with opened_weights(path, "give sigma as a NoiseModel made by hand") as file:
        return Network({name: file[name] for layer in LAYERS for name in (layer, f"{layer}_bias")})


def trained_estimate(patches: Patches, mixing: np.ndarray, shape: tuple[int, ...]) -> Estimate:
    """Return the noise in the components `mixing` of an image of this spatial `shape`."""
    planes, varying = patches.values.shape[1], _varying_rows(patches, mixing)
    brightness = patches.brightness[mixing.any(axis=0)].mean(axis=0)
    # The network takes a few components at a time. Each group gets strong ones and weak ones, which show the
    # noise best. The first group, which is run last, gives the level by brightness and by place.
    group_count = -(-len(varying) // max(MAX_PLANES // planes, 1))
    spectra, measured = np.zeros((2, len(mixing), planes, 8, 8))
    for group in reversed(range(group_count)):
        rows = varying[group::group_count]
        components = to_components(patches.values, mixing[rows])
        features, unit = measure_features(components, patches, brightness / patches.unit)
        found = _network(WEIGHTS)(features, decide=True)
        power = unit * np.exp(found.level, dtype=float).mean()
        spectra[rows] = power * _snapped_to_white(found, planes)
        measured[rows] = power * np.exp(found.measured).reshape(-1, planes, 8, 8)
    spectra[spectra == 0] = _NEGLIGIBLE_POWER * spectra.mean()

    if found.odds[0] < 0:
        # Only a blank area proves that there is no noise.
        nothing = white_noise(0.0, np.eye(mixing.shape[1]), len(shape))
        return Estimate.exact(replace(nothing, doubtful=not patches.constant_share))
    # A colour difference without detail shows the noise as well as a flat place does.
    detail_ratio = float(min(measured[row].mean() / spectra[row].mean() for row in varying))
    is_doubtful = bool(found.risk > _MAX_RISK or detail_ratio > _MAX_DETAIL_RATIO)
    levels = replace(_levels(found, features, brightness, patches.brightest, shape), doubtful=is_doubtful)

    def model(powers: np.ndarray) -> NoiseModel:
        powers = powers.reshape(len(powers), *powers.shape[-len(shape) :])
        powers = powers.transpose(0, *np.argsort(plane_last_order(shape)) + 1)
        return with_powers(levels, mixing / patches.unit, powers)

    best = model(spectra)
    return Estimate(best, model(np.maximum(measured, spectra)) if is_doubtful else best, detail_ratio)


def _varying_rows(patches: Patches, mixing: np.ndarray) -> np.ndarray:
    """Return the rows of `mixing` that show anything. In grey that is stored as colour, only one does."""
    if len(mixing) == 1:
        return np.arange(1)
    powers = np.square(mix_channels(mixing, patches.values[:, 0, :, -1])).mean(axis=(1, 2), dtype=float)
    return np.flatnonzero(powers >= _NEGLIGIBLE_POWER * powers.max())


def with_powers(model: NoiseModel, mixing: np.ndarray, powers: np.ndarray) -> NoiseModel:
    """Return `model` with noise of these (component, *patch) `powers` in the components `mixing`."""
    mixing, spectra = mixing / powers.mean() ** 0.5, powers / powers.mean()
    size = np.abs(mixing).max()  # The squares of an image's own values might overflow.
    variances = Units(mixing / size).unmixing ** 2 @ spectra.reshape(len(spectra), -1).mean(axis=1)
    return replace(model, sigma=float(variances.mean() ** 0.5 / size), mixing=mixing, spectra=spectra)


def _snapped_to_white(found: Output, planes: int) -> np.ndarray:
    """Return the (row, plane, 8, 8) spectra, made exactly flat where the odds are that the noise is white."""
    logarithms = found.spectra.astype(float).reshape(-1, planes, 8, 8)
    is_white = found.white_odds.reshape(-1, planes, 1, 1).mean(axis=1, keepdims=True) > 0
    return np.exp(np.where(is_white, logarithms.mean(axis=(1, 2, 3), keepdims=True), logarithms))


def _levels(
    found: Output, features: Features, brightness: np.ndarray, brightest: float, shape: tuple[int, ...]
) -> NoiseModel:
    """Return a model that has only the level by brightness and by place, relative to its RMS."""
    model, grid = white_noise(1.0, np.eye(1), len(shape)), PLACE_GRIDS[len(shape)]
    if found.odds[1:].max() <= 0:
        return model
    at_patches = np.einsum("pn,n->p", hat_weights(features.places, grid), found.by_place)
    mean_by_place = np.exp(at_patches, dtype=float).mean()
    if found.odds[2] > 0:
        places = np.sqrt(np.exp(found.by_place) / mean_by_place).reshape(grid)
        model = replace(model, places=places.transpose(np.argsort(plane_last_order(shape))), shape=shape)
    if found.odds[1] > 0 and np.ptp(brightness):
        rising = np.argsort(brightness)
        knots = np.interp(np.linspace(0, 1, TONE_KNOTS), features.tone[rising], brightness[rising])
        variances = np.exp(found.by_tone) * mean_by_place / np.exp(found.level, dtype=float).mean()
        knots, distinct = np.unique(knots, return_index=True)
        knots, variances = _extrapolated(knots, variances[distinct], brightest)
        model = replace(model, intensities=knots, relative=np.sqrt(variances))
    return model


def _extrapolated(
    knots: np.ndarray, variances: np.ndarray, brightest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Continue a rising variance as photon noise does, for bright bodies too small to fill a patch."""
    earlier = [0, (len(knots) - 1) // 2]
    slope = ((variances[-1] - variances[earlier]) / (knots[-1] - knots[earlier])).min()
    if slope <= 0 or brightest <= knots[-1] or variances[-1] < 0.8 * variances.max():
        return knots, variances
    rise = min(slope * (brightest - knots[-1]), (_MAX_EXTRAPOLATION - 1) * variances[-1]) * np.array([0.3, 1])
    return np.append(knots, knots[-1] + rise / slope), np.append(variances, variances[-1] + rise)
