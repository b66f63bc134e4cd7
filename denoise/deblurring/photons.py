"""The plan for photon noise: the image as counts, its background, its haze, and the prior's weight.

All is settled on one typical part, the `middle`, so that every block of a large stack is treated alike.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from inverse.descent import Reason, Result, State, constant
from inverse.descent.loop import Callback, descend
from inverse.descent.result import LateState
from inverse.descent.vectors import norm
from inverse.fidelity import Fidelity
from inverse.irls.spectrum import choose_from_spectrum
from inverse.operators.base import Operator
from inverse.operators.blur import Blur, NearBlur
from inverse.poisson import RichardsonLucy

from .._arrays import Field
from ..footprint import Footprint
from ..noise import NoiseModel
from ..report import Outcome, Ticker
from ..runner import Plan
from ..sampling import Box, Sample
from .flaws import saturated
from .haze import Overview, Surroundings, cell_means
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
# By blocks.
_HAZE = 0.25  # of a PSF's light beyond those margins: wide-field ones have more, and confocal ones far less
_HAZY_HALO = 64  # voxels, beyond which cells can stand for the scene
_CELL, _MOST_CELLS = 64, 1 << 23  # voxels to a cell, at least; and cells, whose solve must fit in memory
_FLATTER = 2  # a cell's width over its depth: the light beyond the top and the bottom needs thin ones
_PRIOR_REACH = 16  # samples: the roughness joins neighbours even along an axis where the PSF is flat
# Measured: for a sample, by whether it is an image's; for each channel; and for the transform's; for a cell.
_BYTES, _CHANNEL_BYTES, _SPECTRUM_BYTES = {False: 42, True: 72}, 8, 7
_CELL_BYTES = 80


def binned(values: np.ndarray, factors: Sequence[int]) -> np.ndarray:
    """Means over cells of `factors`. NaN where a cell has no data."""
    shape = [(n // f, f) for n, f in zip(values.shape, factors)]
    cells = values[tuple(slice(n * f) for n, f in shape)].reshape([n for pair in shape for n in pair])
    known, within = np.isfinite(cells), tuple(range(1, cells.ndim, 2))
    with np.errstate(invalid="ignore"):
        return (cells.sum(within, where=known) / known.sum(within)).astype(np.float32)


def _core(psf: np.ndarray) -> np.ndarray:
    """Its full widths at half its maximum."""
    return np.ptp(np.argwhere(psf > psf.max() / 2), axis=0) + 1


def _margins(psf: np.ndarray) -> list[int]:
    return np.minimum(_MARGIN * _core(psf) + 1, np.array(psf.shape) // 2).tolist()


def _box_of(block: Field) -> Box:
    assert block.corner
    return tuple(slice(start, start + n) for start, n in zip(block.corner, block.squeezed()[0].shape[1:]))


class _Fit(NamedTuple):
    """Of the coarse problem. `floor` is the level of the emptier places."""

    deviance: float
    floor: float


def _fit(counts: np.ndarray, psf: np.ndarray) -> _Fit:
    from scipy.ndimage import gaussian_filter

    blur, valid = NearBlur(psf, counts.shape, _margins(psf)), np.isfinite(counts)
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


def _factors(shape: Sequence[int], sizes: Sequence[float], goal: float) -> list[int]:
    """Voxels to a coarse one along each axis, for `goal` of those. `sizes` are a voxel's, in PSF widths."""
    factors = [1] * len(shape)
    while math.prod(n // f for n, f in zip(shape, factors)) > goal:
        free = [axis for axis, n in enumerate(shape) if n // (factors[axis] + 1) >= 4] or [
            int(np.argmax(shape))
        ]
        factors[min(free, key=lambda axis: sizes[axis] * (factors[axis] + 1))] += 1
    return factors


class _Channel:
    """One channel's way to counts, (value − `zero`) / `gain`, and all that its solve needs."""

    def __init__(
        self,
        values: np.ndarray,
        psf: np.ndarray | Lens,
        shape: Sequence[int],
        noise: NoiseModel,
        scales: Sequence[float],
    ) -> None:
        """`values` are the middle of an image of `shape`, with NaN where it has no data."""
        self.psf = psf.kernel(shape, _EXTENTS[0] if psf.is_hazy else 1) if isinstance(psf, Lens) else psf
        goal = min(max(values.size / _COARSE, _FEWEST), _MOST)
        factors = _factors(values.shape, (1 / _core(self.psf)).tolist(), goal)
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
        self.start = max(float(np.nanmean(light)) - floor, 1e-6)
        self.roughness = _ROUGHNESS[values.ndim == 2] * _linear_weight(values, self.psf, scales)
        self.roughness *= _SMOOTHER if bulky else 1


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


class PhotonPlan(Plan):
    """Richardson-Lucy for each channel. `psf` has only the axes that are longer than 1.

    The light that it finds in the frame is scaled to the sum of the data: part of a wide PSF's misses the
    frame, and that part depends on where the PSF is cut off.
    """

    def __init__(
        self,
        middle: Field,
        shape: Sequence[int],
        psf: np.ndarray | Lens,
        noise: NoiseModel,
        strength: float,
        boundary: str,
        steps: int,
        nonnegative: bool,
    ) -> None:
        raw, valid = middle.squeezed()
        unit = self._unit = middle.unit  # Squares of the image's own values might overflow.
        noise = replace(noise, sigma=noise.sigma / unit, intensities=noise.intensities / unit)
        values = (
            np.where(True if valid is None else valid, each.astype(middle.dtype) / unit, np.nan)
            for each in raw
        )
        self._scales = [size**-2 for size in middle.spacing]
        self._channels = [_Channel(each, psf, shape, noise, self._scales) for each in values]
        self._strength, self._boundary = strength, boundary
        self._least = 0.0 if nonnegative else -math.inf  # A background that was subtracted may lie below 0.
        self._shares: list[float] = []
        self.psf = max((channel.psf for channel in self._channels), key=np.size)
        self._overviews: list[Overview] = []
        self._lights: list[float] = []  # the middle's level, if the whole is to keep its sum
        self.outcome = Outcome(steps, Reason.NOISE_LEVEL)

    def settle(self, middle: Field, sample: Sample) -> None:
        """Fix the scale of the light on this part, for all blocks. A hazy PSF needs a look at the whole."""
        psf, margins = self.psf, _margins(self.psf)
        near = psf[tuple(slice(max(k // 2 - m, 0), k // 2 + m + 1) for k, m in zip(psf.shape, margins))]
        if (
            middle.corner
            and middle.raw.size < sample.image_size
            and self._boundary == "unknown"
            and near.sum() < 1 - _HAZE
        ):
            self._survey(middle, sample)
        self.footprint = self._footprint(sample.shape)
        _, self.outcome, self._shares = self._solved(middle)

    def _survey(self, middle: Field, sample: Sample) -> None:
        sizes = 1 / _core(self.psf)
        sizes[:-2] *= _FLATTER
        factors = _factors(sample.shape, sizes.tolist(), min(math.prod(sample.shape) / _CELL, _MOST_CELLS))
        means = cell_means(sample, [n // f for n, f in zip(sample.shape, factors)], self.psf.shape)
        for channel, each in zip(self._channels, means):
            counts = ((each / self._unit - channel.zero) / channel.gain).clip(0).astype(np.float32)
            overview = Overview(counts, sample.shape, channel.psf, _margins(channel.psf))
            setup, valid = partial(self._problem, channel), middle.squeezed()[1]
            ratio = overview.brightness(_box_of(middle), valid, setup, self.outcome.iterations)
            self._overviews.append(overview)
            self._lights.append((float(np.nanmean(counts, dtype=float)) - channel.background) / ratio)

    def _footprint(self, shape: tuple[int, ...]) -> Footprint:
        psf, margins = self.psf, _margins(self.psf)
        reaches, rims = tuple(k // 2 + m for k, m in zip(psf.shape, margins)), tuple(2 * m for m in margins)
        halo, least = tuple(max(reach + m, _PRIOR_REACH) for reach, m in zip(reaches, margins)), rims
        if self._boundary != "unknown":
            least = reaches = psf.shape
            halo = tuple(map(max, halo, least))
        size = _BYTES[len(shape) == 2] + _CHANNEL_BYTES * len(self._channels)
        arrays: list[tuple[float, tuple[int, ...]]] = [(size, rims), (_SPECTRUM_BYTES, reaches)]
        if self._overviews:
            halo = (_HAZY_HALO,) * len(halo)
            arrays.append((_CELL_BYTES / self._overviews[0].sizes.prod(), tuple(map(min, psf.shape, shape))))
        return Footprint(shape, halo, tuple(arrays)).affordable(least)

    def _problem(
        self,
        channel: _Channel,
        operator: Operator,
        counts: np.ndarray,
        valid: np.ndarray | None,
        sizes: Any = 1,
        **more: Any,
    ) -> RichardsonLucy:
        """`sizes` are those of a sample, in voxels."""
        roughness, scales = self._strength * channel.roughness, np.divide(self._scales, sizes**2).tolist()
        edge = _EDGE[counts.ndim == 2]
        return RichardsonLucy(
            operator,
            counts,
            channel.background,
            roughness,
            scales,
            valid,
            start=channel.start,
            edge=edge,
            **more,
        )

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        return self._solved(block, callback)[:2]

    def _solved(
        self, block: Field, callback: Callback | None = None
    ) -> tuple[np.ndarray, Outcome, list[float]]:
        raw, valid = block.squeezed()
        clipped = saturated(result := raw.astype(block.dtype), valid)
        misfits, shares, outcome = [], [], self.outcome
        for index in range(len(raw)):
            run, misfit, share = self._one(
                index, result, valid, None if clipped is None else clipped[index], block, callback
            )
            misfits.append(misfit / len(raw) ** 0.5)
            shares.append(share)
            outcome = replace(
                outcome,
                history={
                    **run.history,
                    "misfit": run.history["misfit"] * self._channels[index].gain * self._unit,
                },
                misfit=math.hypot(*misfits),
            )
            if run.reason == Reason.CALLBACK:
                return result, replace(outcome, iterations=run.iterations, reason=run.reason), shares
        return result, outcome, shares

    def _one(
        self,
        index: int,
        image: np.ndarray,
        valid: np.ndarray | None,
        clipped: np.ndarray | None,
        block: Field,
        callback: Callback | None,
    ) -> tuple[Result, float, float]:
        """Restore a channel of `image` in place. Returns its misfit and the scale of its light too."""
        channel, shape, where = self._channels[index], image.shape[1:], True if valid is None else valid
        psf, open_ended = channel.psf, self._boundary == "unknown"
        blur = NearBlur(psf, shape, _margins(psf)) if open_ended else Blur(psf, shape, self._boundary)
        measured = np.where(where, (image[index] / self._unit - channel.zero) / channel.gain, 0).astype(
            np.float32
        )
        light = float(np.mean(measured, where=where, dtype=float)) - channel.background
        if self._overviews and isinstance(blur, NearBlur):
            around = Surroundings(
                blur, _box_of(block), self._overviews[index], partial(self._problem, channel)
            )
            problem = self._problem(
                channel, around, measured.clip(0), valid, saturated=clipped, alongside=around.coarse
            )
        else:
            problem = self._problem(channel, blur, measured.clip(0), valid, saturated=clipped)

        def share_of(u: np.ndarray) -> float:
            if self._shares or clipped is not None:  # Clipped data have lost light.
                return self._shares[index] if self._shares else 1.0
            if self._overviews:
                return max(self._lights[index], 0) / self._overviews[index].level(u[blur.frame], valid)
            return max(light, 0) / float(np.mean(u[blur.frame], where=where, dtype=float))

        def shown(u: np.ndarray) -> np.ndarray:
            image[index] = u[blur.frame] * share_of(u) + channel.background
            image[index] = np.maximum((image[index] * channel.gain + channel.zero) * self._unit, self._least)
            return image

        def residual(u: np.ndarray) -> np.ndarray:
            return np.where(where, problem.predicted(u) - measured, 0)

        def watch(state: State) -> None:
            assert callback
            values = {"step": 1.0, "residual": self._unit * channel.gain * norm(residual(state.x))}
            callback(LateState(lambda: shown(state.x).copy(), state.iteration, values))

        ticks = callback is None or isinstance(callback, Ticker)
        run = descend(
            problem, constant(1), max_iter=self.outcome.iterations, callback=callback if ticks else watch
        )
        shown(run.x)
        return (
            run,
            self._unit * channel.gain * math.sqrt(np.mean(residual(run.x) ** 2, where=where)),
            share_of(run.x),
        )
