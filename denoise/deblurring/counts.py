"""One channel as photon counts: its gain, its background, its PSF's haze, and the prior's weight."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from inverse.descent import constant
from inverse.descent.loop import descend
from inverse.fidelity import Fidelity
from inverse.irls.spectrum import choose_from_spectrum
from inverse.operators.base import Operator
from inverse.operators.blur import Blur, NearBlur
from inverse.poisson import RichardsonLucy

from ..noise import NoiseModel
from .psf.measured import resampled
from .psf.optics import Lens

# These were tuned on made-up specimens.
_COARSE_STEPS = 40  # momentum makes them worth some hundreds of plain ones
# Stacks do best under Good's roughness, and images with steeper slopes of √u let off. By whether it is one:
_ROUGHNESS, _EDGE = {False: 5, True: 30}, {False: math.inf, True: 0.15}
_COARSE, _FEWEST, _MOST = 16, 12_000, 40_000  # voxels to one of the coarse problem; and how many that has
_EXTENTS = 0.24 * 1.2 ** np.arange(6)  # of a wide-field PSF, that are tried
# A bulky specimen's haze is all of a piece, and a PSF that is cut off would leave ghosts of it in depth.
_BULKY, _WHOLE, _SMOOTHER = 0.6, 4, 3  # its planes' likeness; its PSF's extent; and its roughness's factor
_ROOM, _SLACK = 2, 0.5  # a PSF has too much haze if the deviance is so many times the least, and so much more
_CLIFF, _FLOOR = 0.5, 0.15  # or if it digs the floor down to this share, where that was this much of the mean
_OVER_FINEST = 1.5  # times their level, beyond which the fitted noise is the scene's
_UNDER = 0.9  # the background, as a share of the floor; too much would erase faint objects
_MARGIN = 2  # widths of the PSF's core, over which the scene goes on beyond the frame


def binned(values: np.ndarray, factors: Sequence[int]) -> np.ndarray:
    """Means over cells of `factors`. NaN where a cell has no data."""
    shape = [(n // f, f) for n, f in zip(values.shape, factors)]
    cells = values[tuple(slice(n * f) for n, f in shape)].reshape([n for pair in shape for n in pair])
    known, within = np.isfinite(cells), tuple(range(1, cells.ndim, 2))
    with np.errstate(invalid="ignore"):
        return (cells.sum(within, where=known) / known.sum(within)).astype(np.float32)


def core_of(psf: np.ndarray) -> np.ndarray:
    """Its full widths at half its maximum."""
    return np.ptp(np.argwhere(psf > psf.max() / 2), axis=0) + 1


def margins_of(psf: np.ndarray) -> list[int]:
    return np.minimum(_MARGIN * core_of(psf) + 1, np.array(psf.shape) // 2).tolist()


class _Fit(NamedTuple):
    """Of the coarse problem. `floor` is the level of the emptier places."""

    deviance: float
    floor: float


def _fit(counts: np.ndarray, psf: np.ndarray) -> _Fit:
    from scipy.ndimage import gaussian_filter

    blur, valid = NearBlur(psf, counts.shape, margins_of(psf)), np.isfinite(counts)
    problem = RichardsonLucy(blur, np.where(valid, counts, 0), valid=None if valid.all() else valid)
    u = descend(problem, constant(1), max_iter=_COARSE_STEPS).x[blur.frame]
    return _Fit(problem.deviance(), float(np.quantile(gaussian_filter(u, 1)[valid], 0.25)))


def _likeness(stack: np.ndarray, apart: int) -> float:
    """The correlation of planes that are so far apart. Bodies much wider than the PSF make it high."""
    planes = np.nan_to_num(stack - np.nanmean(stack, axis=(1, 2), keepdims=True)).astype(float)
    apart = min(max(apart, 1), len(stack) - 1)
    upper, lower = planes[:-apart], planes[apart:]
    return float((upper * lower).sum() / (math.sqrt((upper**2).sum() * (lower**2).sum()) or 1))


def _extent(counts: np.ndarray, psf_for: Callable[[float], np.ndarray], pooled: int) -> tuple[float, _Fit]:
    """How far to draw a wide-field PSF: as far as the data have room for its haze.

    Real haze ends with the specimen's depth and the lens's flaws. Too much of it digs moats around objects.
    """
    fits: list[_Fit] = []
    mean = float(np.nanmean(counts))
    for extent in _EXTENTS:
        fit = _fit(counts, psf_for(extent))
        if fits and fits[-1].floor > _FLOOR * mean and fit.floor < _CLIFF * fits[-1].floor:
            break
        fits.append(fit)
    allowed = _ROOM * min(fits).deviance + _SLACK / pooled
    return [pair for pair in zip(_EXTENTS, fits) if pair[1].deviance <= allowed][-1]


def coarsening(shape: Sequence[int], sizes: Sequence[float], goal: float) -> list[int]:
    """Voxels to a coarse one along each axis, for `goal` of those. `sizes` are a voxel's, in PSF widths."""
    factors = [1] * len(shape)
    while math.prod(n // f for n, f in zip(shape, factors)) > goal:
        free = [axis for axis, n in enumerate(shape) if n // (factors[axis] + 1) >= 4] or [
            int(np.argmax(shape))
        ]
        factors[min(free, key=lambda axis: sizes[axis] * (factors[axis] + 1))] += 1
    return factors


class PhotonChannel:
    """One channel's way to counts, (value − `zero`) / `gain`, and all that its solve needs."""

    def __init__(
        self,
        values: np.ndarray,
        psf: np.ndarray | Lens,
        shape: Sequence[int],
        noise: NoiseModel,
        scales: Sequence[float],
        strength: float,
    ) -> None:
        """`values` are the middle of an image of `shape`, with NaN where it has no data."""
        self.psf = psf.kernel(shape, _EXTENTS[0] if psf.is_hazy else 1) if isinstance(psf, Lens) else psf
        goal = min(max(values.size / _COARSE, _FEWEST), _MOST)
        factors = coarsening(values.shape, (1 / core_of(self.psf)).tolist(), goal)
        coarse = binned(values, factors)
        least, bright = np.nanquantile(coarse, (0.001, 0.99)).tolist()
        if noise.is_poissonian and noise.gain > 0:
            self.gain, variance = noise.gain, max(noise.gain * least + noise.offset, 0)
        else:  # The noise is then taken to double its variance in the bright parts.
            variance = max(noise.sigma, 1e-3 * (bright - least)) ** 2 or 1.0
            self.gain = variance / max(bright - least, variance**0.5)
        # Read noise counts as so many photons of background; but much of it would slow the steps.
        self.zero = least - min(variance / self.gain, max(bright - least, 3 * variance**0.5))
        dark = max(self.zero, min(least, 0))  # no light at all, as far as can be told
        light = ((coarse - dark) / self.gain).clip(0)

        bulky = (
            isinstance(psf, Lens) and psf.is_hazy and _likeness(coarse, len(self.psf) // factors[0]) > _BULKY
        )
        if isinstance(psf, Lens) and psf.is_hazy and not bulky:
            extent, fit = _extent(
                light, lambda e: resampled(psf.kernel(shape, e), factors), math.prod(factors)
            )
            self.psf = psf.kernel(shape, extent)
        else:
            self.psf = psf.kernel(shape, _WHOLE) if isinstance(psf, Lens) and bulky else self.psf
            fit = _fit(light, resampled(self.psf, factors))
        floor = _UNDER * min(fit.floor, (least - dark) / self.gain)
        self.background = floor + (dark - self.zero) / self.gain
        self.margins, self._scales = margins_of(self.psf), scales
        self._start = max(float(np.nanmean(light)) - floor, 1e-6)
        weight = _ROUGHNESS[values.ndim == 2] * _linear_weight(values, self.psf, scales)
        self._roughness = weight * (_SMOOTHER if bulky else 1) * strength

    def problem(
        self, blur: Operator, counts: np.ndarray, valid: np.ndarray | None, sizes: Any = 1, **more: Any
    ) -> RichardsonLucy:
        """`sizes` are those of a sample, in voxels."""
        scales, edge = np.divide(self._scales, sizes**2).tolist(), _EDGE[counts.ndim == 2]
        return RichardsonLucy(
            blur,
            counts,
            self.background,
            self._roughness,
            scales,
            valid,
            start=self._start,
            edge=edge,
            **more,
        )


def _linear_weight(values: np.ndarray, psf: np.ndarray, scales: Sequence[float]) -> float:
    """β of the best linear filter. On √u it is the same, as the noise's variance grows with u."""
    cuts = [max(k - n + 1, 0) // 2 for k, n in zip(psf.shape, values.shape)]
    blur = Blur(psf[tuple(slice(cut, k - cut) for cut, k in zip(cuts, psf.shape))], values.shape)
    valid, span = np.isfinite(values), float(np.nanmax(values) - np.nanmin(values)) or 1.0
    data = np.where(valid, (values - np.nanmin(values)) / span, 0).astype(np.float32)[None]
    term = Fidelity(blur, data, None if valid.all() else valid[None])
    choice = choose_from_spectrum(term, np.array(scales), None)
    # Points of light have a flat spectrum, which the fit can take for noise. Fine differences bound that.
    finest = math.sqrt(np.mean(np.diff(term.filled, min(2, data.shape[-1] - 1)) ** 2) / 6)
    if choice.sigma > _OVER_FINEST * finest:
        choice = choose_from_spectrum(term, np.array(scales), finest)
    return choice.quadratic
