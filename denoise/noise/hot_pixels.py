"""Find hot and dead pixels: single pixels that stand out from all around them, with no spread from a lens.

They are sought in the planes of the last two axes, as a sensor repeats them in every slice. A pixel's
"spike" is its difference from the median of its four neighbours.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from inverse._shared.compiled import in_threads

WINDOW_RADIUS = 8  # the radius of the window in which a hot pixel must be isolated
# A spike must be this many times as large as its "rival", the sixth largest of the other spikes in its
# window. For Gaussian noise the rival is 2.5 deviations, so that makes 7.5.
_MIN_SPIKE_RATIO = 3
# Noise, a line, a letter or a dithered tone has more than this many spikes of one size.
_MAX_SIMILAR_SPIKES = 5
# A spike must also exceed this quantile of the picture's own texture and noise, by the same ratio.
_DETAIL_QUANTILE = 0.98
# Likewise for straight lines one pixel wide: where those were drawn, dots may have been drawn too.
_LINE_QUANTILE = 0.998
_MIN_RELATIVE_VARIANCE = 1 / 64  # of the noise in the darkest parts, over that in the brightest
_MIN_SPIKE_IN_QUANTA = 12  # times the smallest spike; sparse photon counts stay below this
# A hot pixel's neighbours may be raised by a share of its spike, plus a share of its rival that comes to one
# deviation. A Gaussian spot of σ = 0.5 pixels raises them by 0.16 of the spike.
_MAX_SPREAD_OF_SPIKE = 0.08
_MAX_SPREAD_OF_RIVAL = 0.4
# Work is done in pieces that stay in the cache.
_STRIP_VALUES = 1 << 16
_BATCH_WINDOWS = 256
_BLOCK = WINDOW_RADIUS // 2
_FEW_CANDIDATES = 30  # in a strip; so few are as quickly judged by their windows

Places = tuple[np.ndarray, ...]


def median_around(planes: np.ndarray, distance: int = 1) -> np.ndarray:
    """Return the median of the four pixels at `distance` along the axes, for pixels that have all four."""
    inner, low, high = slice(distance, -distance), slice(-2 * distance), slice(2 * distance, None)
    a, b, c, d = (planes[..., y, x] for y, x in ((low, inner), (high, inner), (inner, low), (inner, high)))
    lower, upper = np.minimum(a, b), np.maximum(a, b)
    np.maximum(lower, np.minimum(c, d), out=lower)
    lower += np.minimum(upper, np.maximum(c, d), out=upper)
    lower /= 2
    return lower


def _spikes(planes: np.ndarray) -> np.ndarray:
    """Return each inner pixel's spike: 0 on ramps and straight steps, and half the contrast on a line."""
    return planes[..., 1:-1, 1:-1] - median_around(planes)


def _mirrored(places: np.ndarray, length: int) -> np.ndarray:
    """Reflect indices that lie beyond an axis of this `length` back into it."""
    return length - 1 - np.abs(places % max(2 * length - 2, 1) - (length - 1))


def _places_in_strip(chosen: np.ndarray, channel: int, first_row: int) -> np.ndarray:
    """Return the indices in the image of the `chosen` pixels of a strip of one channel."""
    *planes, row, column = np.unravel_index(np.flatnonzero(chosen), chosen.shape)
    return np.array([np.full_like(row, channel), *planes, row + first_row, column])


def _among_rivals(spikes: np.ndarray, places: Places) -> Places:
    """Return those `places` that plainly have too many spikes of a similar size around them.

    Single photons in the dark are such places, and may be thousands. The nine blocks around a pixel all lie
    within its window, so their largest spikes rule most of them out at a fraction of the window's cost.
    """
    *planes, rows, columns = spikes.shape
    whole = spikes[..., : rows - rows % _BLOCK, : columns - columns % _BLOCK]
    lines = reduce(np.fmax, (whole[..., start::_BLOCK, :] for start in range(_BLOCK)))
    peaks = np.zeros((*planes, rows // _BLOCK + 3, columns // _BLOCK + 3), spikes.dtype)
    peaks[..., 1:-2, 1:-2] = reduce(np.fmax, (lines[..., start::_BLOCK] for start in range(_BLOCK)))
    corner = np.ravel_multi_index((*places[:-2], places[-2] // _BLOCK, places[-1] // _BLOCK), peaks.shape)
    around = peaks.take(np.add.outer(np.arange(3) * peaks.shape[-1], range(3)).reshape(9, 1) + corner)
    is_crowded = (_MIN_SPIKE_RATIO * around >= spikes[places]).sum(axis=0) > _MAX_SIMILAR_SPIKES + 1
    return tuple(axis[is_crowded] for axis in places)


class SpikeThreshold(NamedTuple):
    """The size up to which a spike counts as noise or as the picture's own detail, for each channel."""

    from_detail: np.ndarray  # from the picture's detail and noise
    minimum: np.ndarray  # a lower limit, from the smallest step between values
    # The slope and intercept from brightness to the noise's variance, which is 1 where `from_detail` applies.
    variance_line: tuple[float, float] | None = None

    def at(self, channel: Any, brightness: np.ndarray) -> Any:
        """Return the threshold for `channel`, where the surroundings have this `brightness`."""
        if self.variance_line is None:
            return np.maximum(self.from_detail, self.minimum).astype(brightness.dtype)[channel]
        from_detail, minimum = (
            sizes.astype(brightness.dtype)[channel] for sizes in (self.from_detail, self.minimum)
        )
        return np.maximum(
            from_detail
            * np.sqrt(
                (self.variance_line[0] * brightness + self.variance_line[1]).clip(_MIN_RELATIVE_VARIANCE, 1)
            ),
            minimum,
        )


@np.errstate(over="ignore", invalid="ignore")
def spike_threshold(sample: np.ndarray) -> SpikeThreshold:
    """Return the thresholds for a (channel, *space) sample: infinite where it has too little to judge by."""
    from_detail, minimum = np.full((2, len(sample)), np.inf)
    if sample.ndim < 3 or min(sample.shape[-2:]) <= WINDOW_RADIUS:
        return SpikeThreshold(from_detail, minimum)
    for channel, spikes in enumerate(np.abs(_spikes(sample))):
        # Measure only spikes that have another beside them, which leaves out the hot pixels.
        rows = np.maximum(spikes[..., :-2, :], spikes[..., 2:, :])
        sides = np.maximum(rows, spikes[..., 1:-1, :])
        largest_neighbour = np.maximum(np.maximum(sides[..., :-2], sides[..., 2:]), rows[..., 1:-1])
        paired = np.minimum(spikes[..., 1:-1, 1:-1], largest_neighbour)
        if len(paired := np.sort(paired[np.isfinite(paired)])):
            lines = [
                np.minimum(np.minimum(s[..., :-8], s[..., 4:-4]), s[..., 8:])
                for s in (spikes, spikes.swapaxes(-1, -2))
            ]
            line_spikes = np.concatenate([[0], *(line.ravel() for line in lines)], dtype=spikes.dtype)
            line_spikes = np.sort(np.fmax(line_spikes, 0))
            detail_sizes = (
                paired[int(_DETAIL_QUANTILE * len(paired))],
                line_spikes[int(_LINE_QUANTILE * len(line_spikes))],
            )
            from_detail[channel] = _MIN_SPIKE_RATIO * float(max(detail_sizes))
            minimum[channel] = _MIN_SPIKE_IN_QUANTA * float(np.where(spikes > 0, spikes, np.inf).min())
    return SpikeThreshold(from_detail, minimum)


def replace_pixels(image: np.ndarray, places: Places, values: np.ndarray) -> np.ndarray:
    """Return a copy of `image` with `values` at `places`, as `Search.find` returns them."""
    image = image.copy()
    image[places] = values if image.dtype.kind == "f" else np.rint(values)
    return image


def count_pixels(places: Places, mosaic: bool = False) -> int:
    """Count the pixels at `places`. One that is hot in several colours counts once, except in a `mosaic`."""
    return len(set(zip(*(axis.tolist() for axis in places[not mosaic :]))))


class HotPixelSearch:
    """A search for hot and dead pixels in a (channel, *space) image, whose values are read as `dtype`.

    In a `mosaic`, the channels are neighbouring pixels of one sensor.
    """

    def __init__(
        self, image: np.ndarray, valid: np.ndarray | None, dtype: np.dtype, mosaic: bool = False
    ) -> None:
        self._image, self._valid, self._dtype, self._mosaic = image, valid, dtype, mosaic

    def find(self, threshold: SpikeThreshold) -> tuple[Places, np.ndarray]:
        """Return the indices of the hot and dead pixels, and the values that should replace them."""
        shape = self._image.shape
        height = max(_STRIP_VALUES * shape[-2] // self._image[0].size, WINDOW_RADIUS)
        channels = np.flatnonzero(threshold.minimum < np.inf)
        strips = [(c, row) for c in channels for row in range(0, shape[-2], height)]
        screen = self._candidates if threshold.variance_line else self._steep_pixels
        candidates = in_threads(lambda at: screen(at[0], at[1], height, threshold), strips, self._image.size)
        places = np.concatenate([np.empty((len(shape), 0), int), *candidates], axis=1)
        if not places.size:
            return tuple(places), np.empty(0, self._dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            spike, raised = self._spike_and_spread(places)
            large = spike > threshold.at(places[0], self._neighbour_median(places))
            max_spread = (_MAX_SPREAD_OF_SPIKE + _MAX_SPREAD_OF_RIVAL / _MIN_SPIKE_RATIO) * spike
            places = places[:, large & (raised < max_spread)]
            if not places.size:
                return tuple(places), np.empty(0, self._dtype)
            batches = np.array_split(places, places.shape[1] // _BATCH_WINDOWS + 1, axis=1)
            places = np.concatenate([batch[:, self._is_isolated(batch)] for batch in batches], axis=1)
            return tuple(places), self._neighbour_median(places)

    def _neighbour_median(self, places: np.ndarray) -> np.ndarray:
        return median_around(self._windows(places, 1))[:, 0, 0]

    def _read(self, index: tuple) -> np.ndarray:
        """Return the image's values at `index`, with NaN where they are not valid."""
        values = self._image[index].astype(self._dtype, copy=False)
        return values if self._valid is None else np.where(self._valid[index[1:]], values, np.nan)

    def _steep_pixels(
        self, channel: int, first_row: int, height: int, threshold: SpikeThreshold
    ) -> np.ndarray:
        """Do the work of `_candidates` more quickly, for a threshold that is the same everywhere.

        A hot pixel is a steep step away from three of its four neighbours, which few pixels are.
        """
        lines = self._read((channel, ..., slice(first_row, first_row + height), slice(None)))
        size, flat, width = threshold.at(channel, lines), lines.ravel(), lines.shape[-1]

        def steps_along(distance: int) -> np.ndarray:
            """Return whether the step into each pixel rises steeply, and whether it falls so."""
            steep, steps = np.zeros((2, len(flat) + distance), bool), flat[distance:] - flat[:-distance]
            np.greater(steps, size, out=steep[0, distance:-distance])
            np.less(steps, -size, out=steep[1, distance:-distance])
            return steep

        def standing_out(steep: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
            """Return whether each pixel lies far above or below the pixel before it, and the one after it."""
            shape = 2, *lines.shape
            return steep[:, :-distance].reshape(shape), steep[::-1, distance:].reshape(shape).copy()

        with np.errstate(over="ignore", invalid="ignore"):
            if not (across := steps_along(1)).any():
                return np.empty((self._image.ndim, 0), int)
            (left, right), (above, below) = standing_out(across, 1), standing_out(steps_along(width), width)
        left[..., 0] = right[..., -1] = above[..., 0, :] = below[..., -1, :] = True  # These are not known.
        hot, dead = (left & right & (above | below)) | (above & below & (left | right))
        return _places_in_strip(hot | dead, channel, first_row)

    def _candidates(self, channel: int, first_row: int, height: int, threshold: SpikeThreshold) -> np.ndarray:
        """Return the indices of the spikes above the threshold, in `height` rows from `first_row`."""
        rows, columns = self._image.shape[-2:]
        lines = self._read((channel, ..., slice(max(first_row - 1, 0), first_row + height + 1), slice(None)))
        strip = np.empty((*lines.shape[:-2], min(height, rows - first_row) + 2, columns + 2), self._dtype)
        top, bottom = first_row == 0, first_row + height >= rows
        strip[..., top : strip.shape[-2] - bottom, 1:-1] = lines
        strip[..., 0, :] = strip[..., 2 * top, :]
        strip[..., -1, :] = strip[..., -1 - 2 * bottom, :]
        strip[..., 0], strip[..., -1] = strip[..., 2], strip[..., -3]
        with np.errstate(over="ignore", invalid="ignore"):
            around = median_around(strip)
            spikes = np.abs(strip[..., 1:-1, 1:-1] - around)
            large = spikes > threshold.at(channel, around)
            if np.count_nonzero(large) > _FEW_CANDIDATES:
                large[_among_rivals(spikes, np.unravel_index(np.flatnonzero(large), large.shape))] = False
        return _places_in_strip(large, channel, first_row)

    def _windows(self, places: np.ndarray, radius: int) -> np.ndarray:
        """Return the square window of this `radius` around each place, mirrored at the image's edges."""
        *planes, row, column = places[..., None, None]
        offsets, (rows, columns) = np.arange(-radius, radius + 1), self._image.shape[-2:]
        return self._read(
            (*planes, _mirrored(row + offsets[:, None], rows), _mirrored(column + offsets, columns))
        )

    def _spike_and_spread(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of each spike, and how far its neighbours are moved in the same direction."""
        windows = self._windows(places, 2)
        near, far = median_around(windows)[:, 1, 1], median_around(windows, 2)[:, 0, 0]
        spike = windows[:, 2, 2] - near
        # A spike must stand out from three of its neighbours, which a good pixel between two hot ones does
        # not. The fourth may be hot too, but must not be the peak of a star on whose flank this pixel lies.
        neighbours = np.sort(
            np.sign(spike)[:, None] * (windows[:, [1, 2, 2, 3], [2, 1, 3, 2]].T - windows[:, 2, 2]).T
        )
        size = np.where(neighbours[:, -1] < -neighbours[:, -2] / 2, -neighbours[:, -2], 0)
        return size, np.sign(spike) * (near - far)

    def _is_isolated(self, places: np.ndarray) -> np.ndarray:
        """Return which spikes lead the others in their window, and have not spread to their neighbours."""
        spike, raised = self._spike_and_spread(places)
        nearby_spikes = np.nan_to_num(np.abs(_spikes(self._windows(places, WINDOW_RADIUS))))
        for axis, (at, length) in enumerate(zip(places[-2:], self._image.shape[-2:]), 1):
            line = at[:, None] + np.arange(1 - WINDOW_RADIUS, WINDOW_RADIUS)
            # Ignore mirror images.
            nearby_spikes *= np.expand_dims((line >= 0) & (line < length), 3 - axis)
        rival = np.sort(nearby_spikes.reshape(-1, (2 * WINDOW_RADIUS - 1) ** 2))[:, -_MAX_SIMILAR_SPIKES - 2]
        max_spread = _MAX_SPREAD_OF_SPIKE * spike + _MAX_SPREAD_OF_RIVAL * rival
        isolated = (spike > _MIN_SPIKE_RATIO * rival) & (raised < max_spread)
        for shift in range(1, len(self._image) * self._mosaic):  # a star lights the other colours too
            other = np.vstack([(places[0] + shift) % len(self._image), places[1:]])
            other_spike = np.nan_to_num(np.abs(_spikes(self._windows(other, 2)))).max(axis=(1, 2))
            isolated &= other_spike < _MAX_SPREAD_OF_SPIKE * spike + rival
        return isolated
