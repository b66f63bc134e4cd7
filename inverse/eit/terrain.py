"""The ground's surface along a profile: points (x, z), joined by straight lines."""

import numpy as np

# An electrode within this many electrode spacings of the surface is on it; its height was merely rounded.
SURFACE_TOLERANCE = 0.05
_MIN_BOREHOLE_SLOPE = 1.5  # rise over run above which two electrodes are in one borehole, not on a slope
_MAX_BOREHOLE_GAP = 3  # the widest gap between neighbours in a borehole, in electrode spacings


def neighbour_distances(electrodes: np.ndarray) -> np.ndarray:
    """Return the distance from each distinct electrode position to its nearest neighbour."""
    from scipy.spatial import KDTree

    distinct = np.unique(electrodes, axis=0)
    return KDTree(distinct).query(distinct, 2)[0][:, 1]


def spacing(electrodes: np.ndarray) -> float:
    """Return the electrode spacing: the median distance between nearest neighbours."""
    return float(np.median(neighbour_distances(electrodes)))


def cumulative_distances(path: np.ndarray) -> np.ndarray:
    """Return the distance along a path from its first point to each of its points."""
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))


def height(surface: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    """Return the height of the surface at `x`, or 0 if `surface` is None.

    Beyond its ends the surface keeps its overall slope, so that a hillside does not level off.
    """
    return np.zeros(np.shape(x)) if surface is None else interpolate_with_trend(x, *surface.T)


def interpolate_with_trend(x: np.ndarray, known_x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate linearly, and extrapolate with the slope from the first known point to the last."""
    slope = (values[-1] - values[0]) / (known_x[-1] - known_x[0]) if len(known_x) > 1 else 0.0
    return np.interp(x, known_x, values) + slope * (x - np.clip(x, known_x[0], known_x[-1]))


def in_boreholes(electrodes: np.ndarray) -> np.ndarray:
    """Return a mask of the electrodes that have another one close and steeply above them, in 2D or 3D."""
    offsets = electrodes - electrodes[:, None]
    rise, run = offsets[..., -1], np.linalg.norm(offsets[..., :-1], axis=2)
    return np.any(
        (rise > _MIN_BOREHOLE_SLOPE * run) & (rise < _MAX_BOREHOLE_GAP * spacing(electrodes)), axis=1
    )


def fit_surface_to_electrodes(surface: np.ndarray, electrodes: np.ndarray) -> np.ndarray:
    """Return the surface, adjusted to pass through the electrodes that are on it or above it."""
    tolerance = SURFACE_TOLERANCE * spacing(electrodes)
    on_surface = electrodes[electrodes[:, 1] > height(surface, electrodes[:, 0]) - tolerance]
    between_electrodes = np.abs(surface[:, :1] - on_surface[:, 0]).min(axis=1, initial=np.inf) > tolerance
    points = np.vstack([surface[between_electrodes], on_surface])
    points = points[np.lexsort((-points[:, 1], points[:, 0]))]
    return points[np.unique(points[:, 0], return_index=True)[1]]
