"""Keep the flux of stars and single molecules, which the best-looking picture would take from faint ones.

Such points are measured by their flux. A spot of three deviations cannot be told from noise, so most of it
is smoothed away. In a field of points, what was removed is therefore blurred and put back: it holds that
flux, and little of the noise.
"""

import numpy as np

from ...arrays.notes import Note
from ..surroundings import FLUX_BLUR, blurred

NOTE = Note("taken as a field of stars or spots, so faint ones keep their flux and a little noise stays")
_MIN_PEAK_DEVIATIONS = 5  # how far a 2×2 cell must rise above the background
_MIN_POINTS = 5
_MIN_POINT_SHARE = 0.6  # of all the peaks
# At most this share of the picture may lie as far below the background. An ordinary scene has such places.
_MAX_DARK_SHARE = 0.02
# Offsets in cells to a ring around a peak, with a radius of about six pixels.
_RING = [(y, x) for y, x in (np.indices((7, 7)).reshape(2, -1).T - 3) if 8 <= y * y + x * x <= 10]
_MAX_RING_HEIGHT = 0.4  # on that ring, a point must have fallen below this share of its height


def is_field_of_points(sample: np.ndarray) -> bool:
    """Return whether most of what rises from an even background is small and round, in one channel."""
    rows, columns = (n // 2 * 2 for n in sample.shape)
    cells = np.array([sample[y:rows:2, x:columns:2] for y, x in np.ndindex(2, 2)])
    image = cells.sum(axis=0) - cells.max(axis=0)  # drop the brightest of four, so a hot pixel is no star
    steps = np.abs(np.diff(image[::3]))
    values, steps = (np.sort(a[np.isfinite(a)]) for a in (image[::3], steps))
    if not len(steps):
        return False
    sky = values[len(values) // 3]
    # This is the scale of sparse counts, whose median step is 0.
    quantum = values.min(where=values > sky, initial=np.inf) - sky
    margin = _MIN_PEAK_DEVIATIONS * max(steps[len(steps) // 2], quantum)
    if values[int(_MAX_DARK_SHARE * len(values))] < sky - margin:
        return False
    y, x = np.add(np.nonzero(image[3:-3, 3:-3] > sky + margin), 3)
    peak = np.all([image[y, x] >= image[y + dy - 1, x + dx - 1] for dy, dx in np.ndindex(3, 3)], axis=0)
    y, x = y[peak], x[peak]
    # Second highest, as one neighbouring point may touch the ring.
    ring = np.sort([image[y + dy, x + dx] for dy, dx in _RING], axis=0)[-2]
    points = np.count_nonzero(ring - sky < _MAX_RING_HEIGHT * (image[y, x] - sky))
    return bool(points >= max(_MIN_POINTS, _MIN_POINT_SHARE * len(y)))


def keep_flux(change: np.ndarray) -> None:
    """Subtract the local mean from a (channel, row, column) change in place, so that it moves no flux."""
    for channel in change:
        channel -= blurred(channel, FLUX_BLUR)
