"""A partial variance-stabilising transform, for linear data whose noise spans a wide range.

A patch that straddles a bright edge is told one level of noise, the bright side's, and that wipes out the
dark side. The transform g has the slope 1/s, where s follows the deviation σ, so both sides have like noise.
A full transform would distort the noise where that is as large as the signal, as with few photons or
speckle. So s may change only by a small fraction within one deviation.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.sample import Sample
from ..engine.callbacks import relay
from ..engine.footprint import Allocation, Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from ..noise import NoiseModel
from ..noise.places import rms
from .surroundings import cell_side, clip_to_local_range, map_strips

_MIN_RANGE = 16  # the highest deviation over that at the darkest knot
_MAX_BEND = 0.2  # the largest change of log s within one deviation
_MIN_RELATIVE = 1e-6  # A knot with less noise is raised to this fraction of the highest.
_PIECES = 256  # about how many straight pieces g has
_SMALLEST_SHARE, _BUCKET_BITS = np.float32(2**-24), 14  # which give 512 buckets an octave, for 24 octaves
_BIAS_WINDOW = 9  # pixels, over which the bias is averaged
# A slope that differs more from the usual one nearby lies at an edge, whose noise would swamp the bias.
_MAX_SLOPE_SPREAD = 0.05


def spans_wide_range(noise: NoiseModel) -> bool:
    return bool(noise.relative.max() >= _MIN_RANGE * noise.relative[0])


class Transform:
    """The piecewise linear g for one image. It goes on straight beyond the model's knots.

    Attributes
    ----------
    noise
        The model of the transformed image. Its `sigma` is unchanged, so γ and β keep their scale.
    """

    def __init__(self, noise: NoiseModel, sample: Sample) -> None:
        self._used, knots = noise.mixing.any(axis=0), np.arange(len(noise.relative))
        relative = noise.relative.clip(_MIN_RELATIVE * noise.relative.max())
        # Each of the model's intervals is divided so that the deviation rises by equal factors.
        steps = np.linspace(0, knots[-1], knots[-1] * math.ceil(_PIECES / knots[-1]) + 1)
        level = np.exp(np.interp(steps, knots, np.log(relative)))
        interval = steps.astype(int).clip(max=knots[-1] - 1)
        rise = np.diff(relative)[interval]
        is_flat = np.abs(rise) < 1e-6 * level
        share = np.where(is_flat, steps - interval, (level - relative[interval]) / np.where(is_flat, 1, rise))
        x = np.interp(interval + share, knots, noise.intensities)

        limit = _MAX_BEND * np.diff(x) / noise.sigma / np.sqrt(level[1:] * level[:-1])
        s = np.exp(np.append(0, np.cumsum(np.diff(np.log(level)).clip(-limit, limit))))

        # In each channel the noise follows that channel's own brightness, before and after.
        tiles = sample.trial_tiles[self._used]
        values = tiles[:, np.isfinite(tiles).all(axis=0)]
        values = values if values.size else np.broadcast_to(x, (len(tiles), len(x)))
        before, after = (rms(np.interp(values, x, curve), axis=1) for curve in (level, level / s))
        s *= rms(after)
        mixing = noise.mixing.copy()
        mixing[:, self._used] *= before / rms(before) * rms(after) / after

        slopes = np.sqrt(s[1:] * s[:-1])  # of the inverse, for each piece
        g = np.append(0, np.cumsum(np.diff(x) / slopes))
        self._forward, self._inverse = _Piecewise(x, g, 1 / slopes), _Piecewise(g, x, slopes)
        self.noise = replace(noise, mixing=mixing, intensities=g, relative=level / s)

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Transform a (channel, *space) image. Channels without noise stay as they are."""
        result = image.astype(np.result_type(image, np.float32))

        def convert(rows: slice) -> None:
            result[self._used, rows] = self._forward(image[self._used, rows])[0]

        map_strips(convert, image.shape)
        return result

    def inverse(self, values: np.ndarray, start: Field, block: Field) -> np.ndarray:
        """Turn `values`, which were restored from `start`, the transformed `block`, back in place.

        The mean of g is not g of the mean, which would darken the result. The loss at each pixel is what g's
        tangent misses of the removed noise: about ½σ²·s'/s. Its local mean is added back. As it is measured,
        it is right for skewed noise too, and is 0 where nothing was removed. Smoothing also moves light from
        where the inverse is steep to where it is flat, which loses a little more, and that is counted too.
        """
        from scipy.ndimage import uniform_filter

        (image, valid), transformed = block.squeezed(), start.squeezed()[0]
        values = values.reshape(image.shape)
        share = 1 if valid is None else uniform_filter(valid, _BIAS_WINDOW, np.float32).clip(1e-3)
        slope, loss, removed = np.empty((3, *image.shape[1:]), values.dtype)

        def convert(channel: int, rows: slice) -> None:
            new, old, raw = values[channel, rows], transformed[channel, rows], image[channel, rows]
            back, slope[rows] = self._inverse(new)
            np.copyto(back, raw, where=new == old)
            removed[rows] = old - new
            loss[rows] = (raw - back) / slope[rows] - removed[rows]
            new[...] = back
            if valid is not None:
                for array in new, loss[rows], slope[rows], removed[rows]:
                    array[~valid[rows]] = 0

        for channel in np.flatnonzero(self._used).tolist():
            map_strips(partial(convert, channel), (1, *loss.shape))
            usual = np.maximum(uniform_filter(slope, _BIAS_WINDOW) / share, np.finfo(slope.dtype).tiny)
            loss += removed * (slope / usual - 1).clip(-_MAX_SLOPE_SPREAD, _MAX_SLOPE_SPREAD)
            slope *= uniform_filter(loss, _BIAS_WINDOW, loss)
            slope /= share
            values[channel] += slope
        clip_to_local_range(values, image, valid)
        return values


class _Piecewise:
    """A piecewise linear function through the points (`x`, `y`). The outer pieces have no end."""

    def __init__(self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> None:
        self._x, self._y, self._slopes = x, y, slopes
        self._ends = np.append(x[1:-1], np.inf)
        # A binary search for every pixel is slow. This table has the first piece that each bucket may need.
        buckets = np.arange(self._buckets(x[-1:])[0] + 1)
        self._first_pieces = np.searchsorted(self._buckets(x[1:-1]), buckets).astype(np.int16)

    def _buckets(self, values: np.ndarray) -> np.ndarray:
        """Return numbers from 0 that rise with the logarithm of `values`: the leading bits of a float."""
        start, span = float(self._x[0]), float(self._x[-1] - self._x[0])
        shares = ((values - start) / span).astype(np.float32, copy=False).clip(_SMALLEST_SHARE, 1)
        return (shares.view(np.int32) - _SMALLEST_SHARE.view(np.int32)) >> _BUCKET_BITS

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the function and its slope at `values`."""
        values = values.astype(np.result_type(values, np.float32), copy=False)
        x, y, slopes, ends = (
            table.astype(values.dtype) for table in (self._x, self._y, self._slopes, self._ends)
        )
        piece = self._first_pieces.take(self._buckets(values), mode="clip").astype(np.intp)
        further = np.flatnonzero(values > ends.take(piece))
        piece.flat[further] = np.searchsorted(ends, values.take(further))
        slope = slopes.take(piece)
        return y.take(piece) + slope * (values - x.take(piece)), slope


class Stabilised(Wrapper):
    """Run the inner plan on the transformed image. It must have been made for the transform's noise.

    Only this `fraction` of its change is made. A weaker inner plan would leave noise that hides the bias.
    """

    def __init__(self, inner: Plan, transform: Transform, fraction: float) -> None:
        super().__init__(inner)
        self._transform, self._fraction = transform, fraction

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        start = block.derived(self._transform.forward(block.squeezed()[0]))

        def to_image(values: np.ndarray) -> np.ndarray:
            values, (image, valid) = self._transform.inverse(values, start, block), block.squeezed()
            if self._fraction < 1:
                np.subtract(values, image, out=values, where=True if valid is None else valid)
                values *= self._fraction
                values += image
            return values

        values, outcome = self.inner.apply(start, relay(callback, lambda x: to_image(x.copy())))
        return to_image(values), outcome

    def footprint(self, sample: Sample) -> Footprint:
        inner, cell = self.inner.footprint(sample), cell_side(len(sample.shape))
        halo = tuple(max(width + 2 * (_BIAS_WINDOW // 2), cell) + cell for width in inner.halo)
        transformed = Allocation(sample.channels * sample.noise_tiles.itemsize, (0,) * len(halo))
        allocations = *inner.allocations, transformed
        return replace(inner, halo=halo, grid=math.lcm(inner.grid, cell), allocations=allocations)

    def predict_outcome(self, sample: Sample) -> Outcome:
        return self.inner.predict_outcome(sample.converted(self._transform.forward))
