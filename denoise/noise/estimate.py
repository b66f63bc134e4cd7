"""Fit a noise model to the flattest patches of a sample."""

import math
from typing import NamedTuple

import numpy as np

from inverse._patches import cosine_transform, patch_shape, patches_of
from inverse.noise_level import white_noise_level

from .bands import COARSE, FINE, MIDDLE, Powers, bands_of
from .brightness import variance_curve
from .colour import colour_mixing
from .model import NoiseModel, white_noise
from .spectrum import FLAT, credibility, fine_share, levelled, plainly_white, slope_evidence, white_level

_GLANCE = 800  # patches
_AGREEMENT = 2  # the estimate seldom errs by this factor, unless it has measured something else


class _Patches(NamedTuple):
    """Those that can show noise. `coefficients` is (channel, patch, coefficient), in `unit`s."""

    coefficients: np.ndarray
    powers: Powers
    intensity: np.ndarray
    unit: float


def noise_model(sample: np.ndarray, sigma: float | NoiseModel | None = None) -> NoiseModel:
    """The noise in `sample`, which is (channel, *space) with NaN for masked pixels.

    A given model is taken whole, unless it is of other channels or axes; then only its level counts. A given
    level rescales the estimate. If the two are far apart, the estimate was of something else, and the noise
    is taken to be white.
    """
    if isinstance(sigma, NoiseModel) and sigma.describes(len(sample), sample.ndim - 1):
        return sigma
    model = _estimate(sample)
    if sigma is None:
        return model
    if model.sigma / _AGREEMENT < float(sigma) < model.sigma * _AGREEMENT:
        return model.with_sigma(float(sigma))
    return white_noise(float(sigma), np.eye(len(sample)), sample.ndim - 1)


def _estimate(sample: np.ndarray) -> NoiseModel:
    patch = patch_shape(sample.shape[1:])
    # A glance settles the commonest case, in less time than a small image takes to denoise.
    if len(sample) == 1 and sample.size >= _GLANCE * math.prod(patch):
        glance = _patches(sample, patch, max(_GLANCE, sample.size // (4 * math.prod(patch))))
        if glance and len(glance.intensity) > _GLANCE / 2 and plainly_white(glance.powers, glance.intensity):
            return white_noise(glance.unit * white_level(glance.powers)[0] ** 0.5, np.eye(1), len(patch))
    if patches := _patches(sample, patch, 8192):
        return _model(patches, patch, sample)
    levels = np.array([white_noise_level(channel) for channel in sample])  # too few patches to tell more
    level = float(np.hypot.reduce(levels) / len(levels) ** 0.5)
    return white_noise(level, np.eye(len(sample))[levels > 0], len(patch))


def _patches(sample: np.ndarray, patch: tuple[int, ...], most: int) -> _Patches | None:
    bands = bands_of(patch)
    patches = patches_of(sample, patch, most)
    with np.errstate(invalid="ignore", over="ignore"):
        corners = patches[..., 0].astype(float)
        patches = patches - patches[..., :1]  # float32 then holds the detail, whatever the offset
    unit = max(float(patches.max()), -float(patches.min()))
    steps = np.abs(patches[..., -1].reshape(-1))
    steps = np.sort(steps[np.isfinite(steps) & (steps > 0)])
    wild = 1e9 * float(steps[len(steps) // 2]) if len(steps) else math.inf  # its square would drown the rest
    if not unit < wild:
        whole = (np.abs(patches) < np.float64(wild)).all(axis=(0, 2))
        patches, corners = patches[:, whole], corners[:, whole]
        unit = float(np.abs(patches).max(initial=0))
    if patches.shape[1] < 30 or not bands.sizes.all() or not unit:
        return None
    patches /= unit
    coefficients = cosine_transform(patches, patch)
    intensity = (corners + coefficients[..., 0] * np.float64(unit / patches.shape[-1] ** 0.5)).mean(axis=0)
    powers = Powers(coefficients**2, bands)
    noisy = _noisy(patches, powers.energy / bands.sizes[:, None])
    if not noisy.all():
        coefficients, intensity = coefficients[:, noisy], intensity[noisy]
        powers = Powers(coefficients**2, bands)
    return _Patches(coefficients, powers, intensity, unit)


def _noisy(patches: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Which patches can show noise: not the constant ones, nor the edges of a constant area.

    Sparse photon counts are mostly constant too, but their spectrum is white and an edge's is not. A
    picture that is little but such edges is a drawing, and has no noise.
    """
    lively = np.asarray(power.any(axis=0))
    repeats = (patches[..., 1:] == patches[..., :-1]).all(axis=0)
    if np.count_nonzero(repeats) < patches.shape[-1] // 2:
        return lively
    red = power[COARSE].mean(axis=0) > 4 * power[FINE.start]
    noisy = lively & ~(red & (repeats.sum(axis=1, dtype=np.int16) > 0.6 * patches.shape[-1]))
    return noisy & (noisy.sum() > 0.25 * lively.sum())


def _spectra(powers: Powers, onset: float) -> tuple[np.ndarray, np.ndarray]:
    """The (channel, coefficient) power of the noise, and which channels' is not white."""
    bands = powers.bands
    spectra = np.repeat(white_level(powers)[:, None], len(bands.of), axis=1)
    if onset == math.inf:
        return spectra, np.zeros(len(spectra), bool)
    measured = powers.flat_spectrum(FLAT)
    red = slope_evidence(measured, bands, onset)
    for row in np.flatnonzero(red):
        # A scene has little power in the later colours, and a camera's noise has much.
        slack = 4.0 if row else 1.1
        spectra[row] += red[row] * (levelled(measured[row], bands, slack) - spectra[row])
    return spectra, red > 0


def _model(patches: _Patches, patch: tuple[int, ...], sample: np.ndarray) -> NoiseModel:
    coefficients, powers, intensity, unit = patches
    bands, mixing = powers.bands, np.ones((1, 1))
    if not len(intensity):
        return white_noise(0.0, np.eye(len(sample)), len(patch))
    if len(sample) > 1:
        mixing = colour_mixing(coefficients, bands)
        powers = Powers(np.einsum("kc,cnp->knp", mixing.astype(np.float32), coefficients) ** 2, bands)

    # In a signal, or too thin or small an image, correlated noise cannot be told from the scene's own slopes.
    apart = sample[0].size / math.prod(patch)  # the patches that would not overlap
    onset = math.inf if patch.count(8) != 2 or apart < 48 else 2.0 if apart < 500 else 1.4
    spectra, red = _spectra(powers, onset)

    spectrum = spectra.sum(axis=0)
    correlated = slope_evidence(spectrum, bands, 1.4) > 0.5
    which = MIDDLE if correlated else FINE  # the finest bands that hold enough of the noise
    brightness = sample.mean(axis=0) if len(sample) > 1 else sample
    brightest = float(brightness.max(where=np.isfinite(brightness), initial=-np.inf))
    knots, relative = np.zeros(1), np.ones(1)
    enough = sample[0].size >= 200 * min(math.prod(patch), 64)
    if enough and (curve := variance_curve(intensity, powers, spectrum, which, brightest)):
        local = np.interp(intensity, *curve)
        knots, relative = curve[0], np.sqrt(curve[1] / local.mean())
        powers = Powers(powers.power * (local.mean() / local).astype(np.float32)[:, None], bands)
        spectra, red = _spectra(powers, onset)
        # The flattest patches are now those where the curve is too high, so the level is the curve's.
        spectra *= local.mean() / (bands.mean(spectra, which).sum() * bands.sizes[which].sum())

    white = bands.mean(spectra, FINE)[:, None] * fine_share(powers)
    spectra[~red] = white[~red]
    if red.any():
        contrast = intensity.std() / unit * np.linalg.norm(mixing[0]) * len(sample) ** 0.5
        trust, trust_in_white = credibility(powers, spectra[0].mean() ** 0.5 / max(contrast, 1e-30))
        floor = np.minimum(spectra, white)
        spectra = trust_in_white * (floor + trust * (spectra - floor))

    unmixing = np.linalg.pinv(mixing) if len(sample) > 1 else mixing
    level = float(np.sqrt((unmixing**2 @ spectra.mean(axis=1)).mean()))
    if level < 1e-7:  # rounding error in a transform of the largest detail
        return white_noise(0.0, np.eye(len(sample)), len(patch))
    scale = np.sqrt(spectra.mean())
    return NoiseModel(
        unit * level, mixing / (unit * scale), (spectra / scale**2).reshape(-1, *patch), knots, relative
    )
