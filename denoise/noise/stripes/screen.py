"""A quick look for stripes, which every image gets. It reads four narrow bands across the lines."""

import numpy as np

from ...arrays.boxes import Box, middle
from ...arrays.sample import Sample

_PLACES = 0.1, 0.36, 0.67, 0.9  # of the bands; uneven, so that a repeating scene does not look alike in all
_BANDS = len(_PLACES)
_BAND_WIDTH = 32  # pixels
_MAX_LINES = 4096
# Reading right across a volume of more values would decode many more chunks than its sample does.
_HUGE_VOLUME, _FEW_LINES = 1 << 27, 128
_WANTED_LINES = 256  # A volume gives as many slices as it takes to reach these.
_MAX_CHANNELS = 4
_MIN_DEVIATIONS = 4.5  # by which the bands' agreement must exceed chance
_MIN_AGREEMENT = 0.1  # A few lines of the picture's own give less, however many lines are read.


def read_bands(sample: Sample, axis: int, lines: Box, starts: list[int], width: int) -> list[np.ndarray]:
    """Read pieces of the `lines` that run along `axis`, -1 or -2, each as (channel, [slice,] line, pixel)."""
    pieces = [slice(start, start + width) for start in starts]
    boxes = [(*lines, piece) if axis == -1 else (*lines[:-1], piece, lines[-1]) for piece in pieces]
    is_whole = sample.noise_tiles.shape[1:] == sample.shape and len(sample.noise_boxes) == 1
    bands = [sample.noise_tiles[:, *box] for box in boxes] if is_whole else sample.read(boxes)
    return [band.swapaxes(axis, -1) for band in bands]


def band_means(sample: Sample, axis: int) -> np.ndarray:
    """Return the means of the lines that run along `axis`, as (plane, line, band)."""
    length, count = sample.shape[axis], sample.shape[-3 - axis]
    width = min(_BAND_WIDTH, length // _BANDS)
    is_huge = len(sample.shape) == 3 and sample.image_size > _HUGE_VOLUME
    count, slices = min(count, _FEW_LINES if is_huge else _MAX_LINES), -(-_WANTED_LINES // count)
    lines = *(middle(n, slices) for n in sample.shape[:-2]), middle(sample.shape[-3 - axis], count)
    starts = [band * width + int(place * (length - _BANDS * width)) for band, place in enumerate(_PLACES)]
    bands = [b[:: -(-len(b) // _MAX_CHANNELS)] for b in read_bands(sample, axis, lines, starts, width)]
    means = np.array([mean_of_finite(band, -1) for band in bands])
    # The bands stay first in memory, as NumPy is slow along a short last axis.
    return means.reshape(_BANDS, -1, means.shape[-1]).transpose(1, 2, 0)


def mean_of_finite(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean along an axis, which is NaN only where no value is finite."""
    if axis == -1 and np.isfinite(sums := np.einsum("...i->...", values)).all():
        return sums / values.shape[-1]  # the usual case, and ten times as quick
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis) / finite.sum(axis, values.dtype)


def may_have_offsets(means: np.ndarray) -> bool:
    """Whether lines tend to lie on the same side of their neighbours at both ends of the picture."""
    curvature = 2 * means[:, 1:-1] - means[:, 2:] - means[:, :-2]
    signs = (curvature > 0).astype(np.float32) - (curvature < 0)
    products = (signs[..., 0] + signs[..., 1]) * (signs[..., 2] + signs[..., 3])
    # Channels and slices may show the same scene, so they are not counted as independent.
    votes = products.mean(axis=0)
    # Neighbouring lines' curvatures are correlated, which raises the variance of the sum by about 1.4.
    chance = float(1.4 * np.square(votes).sum()) ** 0.5
    return bool(votes.sum() > _MIN_DEVIATIONS * chance and votes.mean() > 4 * _MIN_AGREEMENT)
