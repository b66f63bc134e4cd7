"""Find single rows that a sensor has got wrong, and tell them from the lines of a picture.

Arrays are (..., row, cell), of the medians of short cells along the rows. A bad row stands out from both its
neighbours all along the picture, and has not spread to them as anything seen through a lens does.
"""

import numpy as np

from .screen import mean_of_finite

MARGIN = 2  # rows at each end that are not judged, as they lack neighbours and are often a frame
_MIN_SPIKE = 4  # times the median difference between neighbouring rows, in the same column of cells
_MIN_LENGTH = 0.75  # the share of a row's cells in which it must stand out
_MAX_SPREAD = 0.15  # of its spike
_MIN_ALIKE, _LIKENESS = 0.6, 0.15  # Of a drawing's lines, so many agree within this share of their contrast.
_MIN_UNLIKE = 3  # It takes so many lines of unlike contrast to rule out a drawing.
_MIN_MINORITY = 0.2  # the share of them that must be light, and the share that must be dark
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


def may_have_bad_lines(means: np.ndarray) -> bool:
    """Whether a few cells of each row, as (plane, row, cell), leave room for what `bad_lines` finds."""
    planes, rows = np.nonzero(lone_lines(means))
    if not 0 < len(rows) < _MIN_UNLIKE:
        return bool(len(rows))
    lines, scenes = means[planes, rows + MARGIN], means[planes, rows + MARGIN - 1]
    return bool(((np.ptp(lines, axis=1) == 0) | ~(lines.std(axis=1) < scenes.std(axis=1))).any())


def bad_lines(cells: np.ndarray, *, is_striped: bool, forced: bool) -> tuple[np.ndarray, bool]:
    """Return which rows of one plane are faults, and whether several others might be.

    A sensor that `is_striped` is the more suspect.
    """
    rows = np.flatnonzero(lone_lines(cells)) + MARGIN
    bad, gaps = np.zeros(len(cells), bool), np.diff(rows)
    if forced or not len(rows):
        bad[rows] = True
        return bad, False
    if len(gaps) > 1 and np.bincount(gaps).max() > max(len(gaps) / 2, 1):  # They were ruled.
        return bad, False
    lines, beside = cells[rows], (cells[rows - 1] + cells[rows + 1]) / 2
    limits, varies = (np.nanmin(cells), np.nanmax(cells)), np.mean(np.diff(cells, axis=0) != 0) > 0.5
    profile, has_stuck = mean_of_finite(cells, 0), False
    for row, line, scene in zip(rows, lines, beside):
        seen = np.isfinite(line + scene)
        is_stuck = bool(varies) and any((line[seen] == limit).all() for limit in limits)
        bad[row] = is_stuck or _amplifies(line[seen], scene[seen], profile[seen])
        has_stuck |= is_stuck
    is_light = np.nanmedian(lines - beside, axis=1) > 0
    alike = sum(
        _count_alike(lines[group], beside[group]) for group in (is_light, ~is_light) if group.sum() > 1
    )
    are_several = len(rows) >= _MIN_UNLIKE
    if alike <= _MIN_ALIKE * len(rows):
        # A sensor errs both ways. The lines of a table, a spectrum or a kymograph are all dark or all light.
        is_mixed = min(is_light.mean(), 1 - is_light.mean()) >= _MIN_MINORITY
        bad[rows] |= (is_mixed or has_stuck) if are_several else is_striped
    return bad, bool(are_several and varies and not bad[rows].all())


def _count_alike(lines: np.ndarray, beside: np.ndarray) -> int:
    """Count the lines that were drawn with the usual ink, which may tint, darken or hide the scene."""
    seen = np.isfinite(lines + beside)
    ground, contrast = beside[seen] - beside[seen].mean(), (lines - beside)[seen]
    opacity = np.clip(-np.sum(ground * contrast) / (np.sum(ground**2) or 1), 0, 1)
    inks = np.nanmedian(lines - (1 - opacity) * beside, axis=1)
    is_usual = np.abs(inks - np.median(inks)) < _LIKENESS * np.nanmedian(np.abs(lines - beside), axis=1)
    return int(is_usual.sum())


def _amplifies(line: np.ndarray, scene: np.ndarray, profile: np.ndarray) -> bool:
    """Whether a line clearly has more contrast along its length than the scene beside it.

    The `profile` that all lines share does not count. A spectrum's bright line has more of that too.
    """
    shared, both = np.stack([np.ones_like(profile), profile], axis=1), np.stack([scene, line - scene], axis=1)
    scene, excess = (both - shared @ np.linalg.lstsq(shared, both, rcond=None)[0]).T
    if (power := float(np.sum(scene**2))) <= np.finfo(np.float32).eps * np.var(both[:, 0]):
        return False
    gain = float(np.sum(excess * scene)) / power
    error = float(np.std(excess - gain * scene)) / power**0.5
    return gain > _MIN_AMPLIFICATION + 4 * error
