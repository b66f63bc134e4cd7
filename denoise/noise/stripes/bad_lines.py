"""Find single rows that a sensor has got wrong, and tell them from the lines of a picture.

Arrays are (..., row, cell), of the medians of short cells along the rows. A bad row stands out from both its
neighbours all along the picture, and has not spread to them as anything seen through a lens does.
"""

import numpy as np

MARGIN = 2  # rows at each end that are not judged, as they lack neighbours and are often a frame
_MIN_SPIKE = 4  # times the median difference between neighbouring rows, in the same column of cells
_MIN_LENGTH = 0.75  # the share of a row's cells in which it must stand out
_MAX_SPREAD = 0.15  # of its spike
_TWIN_RATIO = 1.2  # Lines whose contrasts are within this factor were drawn alike.
_MIN_UNLIKE = 3  # It takes so many lines of unlike contrast to rule out a drawing.
_MIN_AMPLIFICATION = 0.1  # No line that lies over a scene makes the scene's contrast greater.


def _spikes(cells: np.ndarray) -> np.ndarray:
    """Return how far each inner cell lies beyond both of its neighbours."""
    above, below = cells[..., 1:-3, :], cells[..., 3:-1, :]
    inner = cells[..., 2:-2, :]
    return inner - np.minimum(np.maximum(inner, np.minimum(above, below)), np.maximum(above, below))


def lone_lines(cells: np.ndarray) -> np.ndarray:
    """Return which rows, apart from the `MARGIN`, are sharp lines right across the picture."""
    spikes, steps = _spikes(cells), np.abs(cells[..., 1::3, :] - cells[..., :-1:3, :])
    typical = np.sort(steps, axis=-2)[..., steps.shape[-2] // 2, None, :]
    lone = (np.abs(spikes) > _MIN_SPIKE * typical).sum(axis=-1) >= _MIN_LENGTH * cells.shape[-1]
    if lone.any():
        *planes, rows = np.nonzero(lone)
        near, far = (cells[*planes, rows + MARGIN - d] + cells[*planes, rows + MARGIN + d] for d in (1, 2))
        # Two lines with one row between them make that row stand out too, but with a negative spread.
        spread = np.nanmedian((near - far) / 2 / np.where(spikes[lone] != 0, spikes[lone], np.nan), axis=-1)
        lone[lone] = np.abs(spread) < _MAX_SPREAD
    return lone


def bad_lines(cells: np.ndarray, *, is_striped: bool, forced: bool) -> np.ndarray:
    """Return which rows of one plane are faults. A sensor that `is_striped` is the more suspect."""
    rows = np.flatnonzero(lone_lines(cells)) + MARGIN
    bad = np.zeros(len(cells), bool)
    if forced or not len(rows):
        bad[rows] = True
        return bad
    lines, beside = cells[rows], (cells[rows - 1] + cells[rows + 1]) / 2
    contrasts = np.nanmedian(lines - beside, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = contrasts[:, None] / contrasts
    has_twin = ((ratios < _TWIN_RATIO) & (ratios > 1 / _TWIN_RATIO)).sum(axis=1) > 1
    # Among many faults some are alike by chance, but those go both ways, and a drawing's lines seldom do.
    goes_both_ways = min((contrasts > 0).mean(), (contrasts < 0).mean()) > 0.2
    is_varied = not has_twin.all() if goes_both_ways else has_twin.mean() < 0.5
    if is_varied or len(rows) == 1:
        bad[rows] = is_striped or len(rows) >= _MIN_UNLIKE
    has_noise = (cells[rows - 1] != cells[rows + 1]).mean() > 0.9 and np.nanmedian(
        np.abs(np.diff(cells, 2, 0))
    )
    for row, line, scene in zip(rows, lines, beside):
        seen = np.isfinite(line + scene)
        is_dead = has_noise and np.ptp(line[seen]) == 0
        bad[row] |= is_dead or _amplifies(line[seen], scene[seen])
    return bad


def _amplifies(line: np.ndarray, scene: np.ndarray) -> bool:
    """Whether a line clearly has more contrast along its length than the scene beside it."""
    scene, excess = scene - scene.mean(), line - line.mean() - (scene - scene.mean())
    if not (power := float(np.sum(scene**2))):
        return False
    gain = float(np.sum(excess * scene)) / power
    error = float(np.std(excess - gain * scene)) / power**0.5
    return gain > _MIN_AMPLIFICATION + 4 * error
