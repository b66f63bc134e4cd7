"""Salt and pepper: pixels that have been set to one bright or one dark value, too many to be hot pixels.

They are told from stars, molecules and the dots of a drawing by four things. They share one value, whatever
lay there before. They have not spread to their neighbours. They fall independently of each other. And they
fall all over the picture.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.boxes import Box
from ..arrays.notes import Note
from ..arrays.sample import Sample
from .faults import Fault, without
from .hot_pixels import median_around

_MIN_SIDE = 12
_MIN_RATE, _MAX_RATE = 0.0015, 0.2  # of each kind; the search for hot pixels copes with fewer
_MIN_COUNT = 8
_SCREENED_PIXELS = 16_000
_MIN_SPIKE = 6  # times the median spike, which makes 4.5 deviations of the noise
_MIN_SPIKE_IN_QUANTA = 12  # Sparse photon counts share a value too, but it is one step above the others.
_SCATTER = 4.5  # Noise that came after the impulses scatters them by up to so many median spikes.
# For each impulse, only so many other spikes may come within this share of its height.
_MAX_NEAR_MISSES, _NEAR = 0.3, 0.15
_MAX_SPREAD = 0.08  # the share of a spike by which its neighbours may be raised
_MAX_CLUSTERING = 0.12  # how much likelier than chance an impulse's neighbour may be to be another
_MAX_UNEVENNESS = 3.0  # the variance of their counts in parts of the picture, over that by chance
_MAX_BLANK_RANGE = 3  # median spikes between the deciles of the ground; noise alone gives about 2
_MAX_LESSER = 0.05  # the share of the spikes on such a ground that may have another value
_PARTS = 16
_AROUND = [(y - 1, x - 1) for y, x in np.ndindex(3, 3) if (y, x) != (1, 1)]  # the reverse is the opposite
_MIN_AREA = 4  # With so many neighbours like it, a pixel belongs to an area that is truly white or black.


class _Kind(NamedTuple):
    """Salt or pepper."""

    value: float
    tolerance: float  # 0, unless noise was added afterwards


@dataclass(frozen=True)
class Impulses(Fault):
    """The `kinds` that were found. A neighbour within `reach` of an impulse's value is like it."""

    kinds: tuple[_Kind, ...]
    reach: float

    @property
    def note(self) -> Note:
        return Note("salt and pepper were found, and repaired as hot pixels are")

    def count(self, before: np.ndarray, after: np.ndarray) -> int:
        return int(np.count_nonzero((np.abs(after - before) > 0).any(axis=0)))

    def remove(self, values: np.ndarray, box: Box) -> np.ndarray:
        padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, "reflect")
        result, width = padded.copy(), padded.shape[-1]
        inside = np.zeros(padded.shape, bool)
        inside[..., 1:-1, 1:-1] = True
        suspects = [np.abs(padded - kind.value) <= kind.tolerance for kind in self.kinds]
        sound = np.where(np.logical_or.reduce(suspects), np.nan, padded).ravel()
        for kind, suspect in zip(self.kinds, suspects):
            places = np.flatnonzero(suspect & inside)
            around = places + np.array([[y * width + x] for y, x in _AROUND])
            alike = np.abs(padded.ravel()[around] - kind.value) <= kind.tolerance + self.reach
            struck = alike.sum(axis=0) < _MIN_AREA
            filled = _interpolate(sound[around[:, struck]], padded.ravel()[around[:, struck]], self.reach)
            result.ravel()[places[struck]] = np.where(np.isnan(filled), kind.value, filled)
        return result[..., 1:-1, 1:-1]


def _interpolate(sound: np.ndarray, neighbours: np.ndarray, scale: float) -> np.ndarray:
    """Average the opposite pairs of (8, pixel) neighbours, trusting most those that agree, as along an edge.

    `sound` has NaN for those that may be impulses too. Where no pair is left, return the median of all.
    """
    gaps = np.abs(sound[:4] - sound[:3:-1]) / scale
    weights = np.nan_to_num(np.array([[0.25], [1], [0.25], [1]]) / (1 + gaps**2))
    means = (weights * np.nan_to_num(sound[:4] / 2 + sound[:3:-1] / 2)).sum(axis=0) / weights.sum(axis=0)
    ranked, counts = np.sort(neighbours, axis=0), np.isfinite(neighbours).sum(axis=0)
    medians = ranked[counts // 2, range(len(counts))]
    # Beside an area that is truly white or black, the sound neighbours are the few that lie outside it.
    return np.where(np.isfinite(means) & (np.isfinite(sound).sum(axis=0) > _MIN_AREA), means, medians)


def find_impulses(sample: Sample) -> tuple[list[Impulses], Sample]:
    """Return the sample's salt and pepper, in a list that may be empty, and the sample without them."""
    if len(sample.shape) < 2 or min(sample.shape[-2:]) < _MIN_SIDE:
        return [], sample
    tiles = sample.trial_tiles
    with np.errstate(over="ignore", invalid="ignore"):
        found = _find_kinds(tiles[:: -(-tiles.size // _SCREENED_PIXELS)])
    return ([found], without(found, sample)) if found else ([], sample)


def _find_kinds(tiles: np.ndarray) -> Impulses | None:
    around = median_around(tiles)
    spikes = tiles[..., 1:-1, 1:-1] - around
    sizes = np.sort(np.abs(spikes.ravel()[:: spikes.size // 500 | 1]))
    if not len(sizes := sizes[np.isfinite(sizes)]):
        return None
    typical, fewest = float(sizes[len(sizes) // 2]), max(_MIN_COUNT, int(_MIN_RATE * spikes.size / 2))

    def find(sign: int, *, is_faint: bool = False) -> _Kind | None:
        min_spike = _MIN_SPIKE / 2 if is_faint else _MIN_SPIKE
        large = np.flatnonzero(spikes > min_spike * typical if sign > 0 else spikes < -min_spike * typical)
        if len(large) < fewest:
            return None
        # Impulses give the very highest spikes, so those must agree on a value. Faint ones are outdone by
        # the pixels between two of the other kind, but still have the most extreme values.
        heights = np.abs(spikes.ravel()[large])
        peaks = tiles[..., 1:-1, 1:-1][np.unravel_index(large, spikes.shape)]
        highest = np.sort(
            peaks[np.argpartition(sign * peaks if is_faint else heights, -fewest)[-fewest:]]
        ).tolist()
        low, value, high = (highest[len(highest) * quarter // 4] for quarter in (1, 2, 3))
        if high - low > _SCATTER * typical / 2:
            return None
        for tolerance in 0.0, _SCATTER * typical:
            if (alike := np.abs(peaks - value) <= tolerance).sum() >= fewest:
                value, height = (float(np.median(each[alike])) for each in (peaks, heights))
                if height > 2 * tolerance and (
                    kind := _kind_at(tiles, around, sign, value, height, tolerance)
                ):
                    return kind
        return None

    salt, pepper = find(1), find(-1)
    if salt or pepper:  # The other kind is then likely, though in a dark or a bright picture it is fainter.
        salt, pepper = salt or find(1, is_faint=True), pepper or find(-1, is_faint=True)
    kinds = tuple(filter(None, (salt, pepper)))
    if not kinds or (len(kinds) == 1 and kinds[0].tolerance):  # Noisy dots of one tone may be a halftone's.
        return None
    if salt and not pepper:
        # On a blank ground, salt would be the only spikes. Photons that saturate a detector have lesser ones.
        low, high = np.nanquantile(around, (0.1, 0.9))
        peaks = tiles[..., 1:-1, 1:-1][(spikes > _MIN_SPIKE * typical) & (around <= high)]
        lesser = np.count_nonzero(peaks != salt.value)
        if high - low <= _MAX_BLANK_RANGE * typical and lesser > _MAX_LESSER * len(peaks):
            return None
    return Impulses(kinds, 3 * typical or 1e-3 * float(np.nanmax(np.abs(spikes))))


def _kind_at(
    tiles: np.ndarray, around: np.ndarray, sign: int, value: float, height: float, tolerance: float
) -> _Kind | None:
    """Return the impulses of this `value`, if the pixels that have it pass every test."""
    values, near, far = tiles[..., 2:-2, 2:-2], around[..., 1:-1, 1:-1], median_around(tiles, 2)
    room, has_value = sign * (value - near), np.abs(tiles - value) <= tolerance
    # Here an impulse would be plain, and the core of a star would not count, as it raises its neighbours.
    exposed = (room > max(height / 2, 2 * tolerance)) & (sign * (near - far) < _MAX_SPREAD * room)
    struck = has_value[..., 2:-2, 2:-2] & exposed
    count = np.count_nonzero(struck)
    if count < _MIN_COUNT or not _MIN_RATE < (rate := float(count / exposed.sum())) < _MAX_RATE:
        return None
    shortfall = sign * (value - values[exposed & ~struck])
    near_misses = shortfall < np.minimum(tolerance + _NEAR * height, room[exposed & ~struck] / 3)
    if np.count_nonzero(near_misses) > _MAX_NEAR_MISSES * count:
        return None
    if not len(steps := np.diff(np.unique(shortfall))) or height < _MIN_SPIKE_IN_QUANTA * steps.min():
        return None

    *planes, rows, columns = np.nonzero(struck)
    touching = max(has_value[*planes, rows + 2 + y, columns + 2 + x].mean() for y, x in _AROUND)
    counts, chances = (
        np.array([part.sum() for part in np.array_split(each, _PARTS, np.argmax(each.shape))])
        for each in (struck, exposed)
    )
    unevenness = np.mean((counts - rate * chances) ** 2 / (rate * chances + 1))
    is_random = touching < rate + _MAX_CLUSTERING + count**-0.5 / 2 and unevenness < _MAX_UNEVENNESS
    return _Kind(value, tolerance) if is_random else None
