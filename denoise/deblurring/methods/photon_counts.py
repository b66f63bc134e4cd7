"""One channel as photon counts: its gain, its background, its PSF's haze, and the prior's weight."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from inverse.descent import constant
from inverse.descent.loop import descend
from inverse.fidelity import Fidelity
from inverse.irls.spectrum import choose_beta_from_spectrum
from inverse.operators.base import Operator
from inverse.operators.blur import Blur, NearBlur
from inverse.poisson import RichardsonLucy

from ...noise import NoiseModel
from ..find_artefacts import restrict_valid, saturated_mask
from ..psf.measured import resample_psf
from ..psf.optics import Lens

# These were tuned on made-up specimens.
# The prior's weight, over that of the best linear filter; and the slope of √u beyond which it grows only
# linearly. Stacks do best with Good's plain roughness, and images if their steep edges are spared.
_VOLUME_ROUGHNESS, _VOLUME_EDGE = 5, math.inf
_IMAGE_ROUGHNESS, _IMAGE_EDGE = 30, 0.15
_MARGIN_IN_CORES = 2  # The scene is solved for beyond the frame, over this many widths of the PSF's core.
_BACKGROUND_FRACTION = 0.9  # of the emptiest places' level; too high a background would erase faint objects
_MAX_NOISE_OVER_FINE = 1.5  # A fitted noise level further above the finest differences' belongs to the scene.

# A coarse, binned copy of the channel is deconvolved to find the background and the extent of the PSF.
_COARSE_BINNING = 16  # voxels in one coarse voxel, as far as these limits on their number allow
_MIN_COARSE_VOXELS, _MAX_COARSE_VOXELS = 12_000, 40_000
_COARSE_STEPS = 40  # Momentum makes them worth some hundreds of plain steps.

_TRIED_EXTENTS = 0.24 * 1.2 ** np.arange(6)  # of a wide-field PSF
# An extent has too much haze if its deviance is above this multiple of the best one, plus this allowance;
_MAX_DEVIANCE_RATIO, _DEVIANCE_ALLOWANCE = 2, 0.5
# or if the floor drops to this fraction of the last extent's, which was at least this fraction of the mean.
_FLOOR_DROP, _MIN_FLOOR = 0.5, 0.15

# A specimen is bulky if its distant planes correlate this well. Its haze is then continuous, and a PSF that
# was cut off would leave ghosts in depth. So it gets a far larger extent, and a stronger prior.
_BULKY_CORRELATION = 0.6
_BULKY_EXTENT = 4
_BULKY_ROUGHNESS_FACTOR = 3


def binned(values: np.ndarray, factors: Sequence[int]) -> np.ndarray:
    """Return the means over cells whose sides are `factors`, with NaN where a cell has no data."""
    shape = [(n // f, f) for n, f in zip(values.shape, factors)]
    cells = values[tuple(slice(n * f) for n, f in shape)].reshape([n for pair in shape for n in pair])
    valid, within = np.isfinite(cells), tuple(range(1, cells.ndim, 2))
    with np.errstate(invalid="ignore"):
        return (cells.sum(within, where=valid) / valid.sum(within)).astype(np.float32)


def psf_core(psf: np.ndarray) -> np.ndarray:
    """Return the PSF's full width at half maximum along each axis."""
    return np.ptp(np.argwhere(psf > psf.max() / 2), axis=0) + 1


def psf_margins(psf: np.ndarray) -> list[int]:
    """Return how far beyond the frame the scene is solved for, along each axis."""
    return np.minimum(_MARGIN_IN_CORES * psf_core(psf) + 1, np.array(psf.shape) // 2).tolist()


class _CoarseFit(NamedTuple):
    """How well a PSF explains the coarse counts, and the restored level of their emptier places."""

    deviance: float
    floor: float


def _coarse_fit(counts: np.ndarray, psf: np.ndarray) -> _CoarseFit:
    from scipy.ndimage import gaussian_filter

    blur, valid = NearBlur(psf, counts.shape, psf_margins(psf)), np.isfinite(counts)
    problem = RichardsonLucy(blur, np.where(valid, counts, 0), valid=None if valid.all() else valid)
    u = descend(problem, constant(1), max_iter=_COARSE_STEPS).x[blur.frame]
    return _CoarseFit(problem.deviance(), float(np.quantile(gaussian_filter(u, 1)[valid], 0.25)))


def _plane_correlation(stack: np.ndarray, apart: int) -> float:
    """Return the correlation of planes that lie so far `apart`. It is high for bodies wider than the PSF."""
    planes = np.nan_to_num(stack - np.nanmean(stack, axis=(1, 2), keepdims=True)).astype(float)
    apart = min(max(apart, 1), len(stack) - 1)
    upper, lower = planes[:-apart], planes[apart:]
    return float((upper * lower).sum() / (math.sqrt((upper**2).sum() * (lower**2).sum()) or 1))


def _best_extent(
    counts: np.ndarray, psf_for: Callable[[float], np.ndarray], binning: int
) -> tuple[float, _CoarseFit]:
    """Return the largest extent of a wide-field PSF whose haze the data have room for, with its fit.

    Real haze ends with the specimen's depth and the lens's flaws. Assuming too much of it leaves dark rings
    around objects.
    """
    fits: list[_CoarseFit] = []
    mean = float(np.nanmean(counts))
    for extent in _TRIED_EXTENTS:
        fit = _coarse_fit(counts, psf_for(extent))
        if fits and fits[-1].floor > _MIN_FLOOR * mean and fit.floor < _FLOOR_DROP * fits[-1].floor:
            break
        fits.append(fit)
    allowed = _MAX_DEVIANCE_RATIO * min(fits).deviance + _DEVIANCE_ALLOWANCE / binning
    return [pair for pair in zip(_TRIED_EXTENTS, fits) if pair[1].deviance <= allowed][-1]


def binning_factors(shape: Sequence[int], sizes: Sequence[float], goal: float) -> list[int]:
    """Return the binning along each axis that leaves at most `goal` cells, as even as can be.

    `sizes` are a voxel's sides, in widths of the PSF.
    """
    factors = [1] * len(shape)
    while math.prod(n // f for n, f in zip(shape, factors)) > goal:
        free = [axis for axis, n in enumerate(shape) if n // (factors[axis] + 1) >= 4]
        free = free or [int(np.argmax(shape))]
        factors[min(free, key=lambda axis: sizes[axis] * (factors[axis] + 1))] += 1
    return factors


class PhotonChannel:
    """What the solve of one channel needs: its `psf`, its `background`, and the weight of its prior.

    Its photon counts are (value − `zero`) / `gain`.
    """

    def __init__(
        self,
        values: np.ndarray,
        psf: np.ndarray | Lens,
        shape: Sequence[int],
        noise: NoiseModel,
        scales: Sequence[float],
        strength: float,
    ) -> None:
        """`values` are a typical region of an image of `shape`, with NaN where it has no data."""
        hazy_lens = psf if isinstance(psf, Lens) and psf.is_hazy else None
        self.psf = psf.kernel(shape, _TRIED_EXTENTS[0] if hazy_lens else 1) if isinstance(psf, Lens) else psf
        goal = min(max(values.size / _COARSE_BINNING, _MIN_COARSE_VOXELS), _MAX_COARSE_VOXELS)
        factors = binning_factors(values.shape, (1 / psf_core(self.psf)).tolist(), goal)
        coarse = binned(values, factors)
        darkest, bright = np.nanquantile(coarse, (0.001, 0.99)).tolist()
        if noise.is_poissonian and noise.gain > 0:
            self.gain, variance = noise.gain, max(noise.gain * darkest + noise.offset, 0)
        else:  # The noise is then taken to double its variance in the bright parts.
            variance = max(noise.sigma, 1e-3 * (bright - darkest)) ** 2 or 1.0
            self.gain = variance / max(bright - darkest, variance**0.5)
        # Read noise is modelled as extra photons of background, but not so many as to slow the steps.
        self.zero = darkest - min(variance / self.gain, max(bright - darkest, 3 * variance**0.5))
        dark = max(self.zero, min(darkest, 0))  # the best guess at the value for no light
        light = ((coarse - dark) / self.gain).clip(0)

        apart = len(self.psf) // factors[0]
        bulky = hazy_lens is not None and _plane_correlation(coarse, apart) > _BULKY_CORRELATION
        if hazy_lens and not bulky:
            extent, fit = _best_extent(
                light, lambda e: resample_psf(hazy_lens.kernel(shape, e), factors), math.prod(factors)
            )
            self.psf = hazy_lens.kernel(shape, extent)
        else:
            self.psf = hazy_lens.kernel(shape, _BULKY_EXTENT) if hazy_lens else self.psf
            fit = _coarse_fit(light, resample_psf(self.psf, factors))
        floor = _BACKGROUND_FRACTION * min(fit.floor, (darkest - dark) / self.gain)
        self.background = floor + (dark - self.zero) / self.gain
        self.margins, self._scales = psf_margins(self.psf), scales
        self._start = max(float(np.nanmean(light)) - floor, 1e-6)
        weight = _IMAGE_ROUGHNESS if values.ndim == 2 else _VOLUME_ROUGHNESS
        linear_weight = _linear_weight(values, self.psf, scales)
        self._roughness = weight * linear_weight * (_BULKY_ROUGHNESS_FACTOR if bulky else 1) * strength

    def problem(
        self, blur: Operator, counts: np.ndarray, valid: np.ndarray | None, sizes: Any = 1, **more: Any
    ) -> RichardsonLucy:
        """Return the problem for these counts. `sizes` are the sides of one of their cells, in voxels."""
        return RichardsonLucy(
            blur,
            counts,
            self.background,
            self._roughness,
            np.divide(self._scales, sizes**2).tolist(),
            valid,
            start=self._start,
            edge_slope=_IMAGE_EDGE if counts.ndim == 2 else _VOLUME_EDGE,
            **more,
        )


def _linear_weight(values: np.ndarray, psf: np.ndarray, scales: Sequence[float]) -> float:
    """Return the β of the best linear filter. It holds for √u too, as the variance grows with u."""
    from scipy.ndimage import maximum_filter

    cuts = [max(k - n + 1, 0) // 2 for k, n in zip(psf.shape, values.shape)]
    blur = Blur(psf[tuple(slice(cut, k - cut) for cut, k in zip(cuts, psf.shape))], values.shape)
    valid, span = np.isfinite(values), float(np.nanmax(values) - np.nanmin(values)) or 1.0
    if (clipped := saturated_mask(values[None], valid)) is not None:
        # The flank of a clipped body is steeper than the PSF allows, and would pass for a very sharp scene.
        valid = restrict_valid(valid, ~maximum_filter(clipped[0], 2 * psf_core(psf) + 1))
    data = np.where(valid, (values - np.nanmin(values)) / span, 0).astype(np.float32)[None]
    term = Fidelity(blur, data, None if valid.all() else valid[None])
    choice = choose_beta_from_spectrum(term, np.array(scales), None)
    # Points of light have a flat spectrum, which the fit can take for noise. Fine differences bound that.
    finest = math.sqrt(np.mean(np.diff(term.filled_data, min(2, data.shape[-1] - 1)) ** 2) / 6)
    if choice.sigma > _MAX_NOISE_OVER_FINE * finest:
        choice = choose_beta_from_spectrum(term, np.array(scales), finest)
    return choice.quadratic
