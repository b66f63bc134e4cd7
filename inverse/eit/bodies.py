"""Turn regions of pixels into labels and a list of bodies."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np

KINDS = ("resistive", "conductive")  # the kinds of body with labels 1 and 2
_MIN_FAINT_FRACTION = 0.1  # of a body at full contrast; in a tank, this is a contrast of 1.2
# A body under this share of all bodies' size may be an artefact, as large bodies leave larger artefacts.
_ARTEFACT_SHARE = 0.05


class _Place(NamedTuple):
    kind: str
    centre: tuple[float, ...]
    size: float


class Body(_Place):
    """One connected body that a reconstruction found, in the survey's units of length.

    Attributes
    ----------
    kind : {"resistive", "conductive"}
        How the body differs from the background.
    centre : tuple of float
        The centroid: (x, y) in a tank or a trunk, (x, z) in a profile, and (x, y, z) in 3D.
    size : float
        The area in 2D, or the volume in 3D.
    contrast : float
        The factor between the body's resistivity and the background's, as a geometric mean over the body. It
        is above 1 for either kind. It is no item of the tuple, which is (kind, centre, size).

    See Also
    --------
    Reconstruction : Lists its bodies in `bodies`.

    Examples
    --------
    >>> from inverse.eit import Body
    >>> body = Body("resistive", centre=(0.4, 0.0), size=0.2)
    >>> print(body.kind, body.centre, round(body.diameter, 2))
    resistive (0.4, 0.0) 0.5
    """

    contrast = math.nan

    def __new__(cls, kind: str, centre: tuple[float, ...], size: float, contrast: float = math.nan) -> Self:
        body = super().__new__(cls, kind, centre, size)
        body.contrast = contrast
        return body

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, contrast={self.contrast:.3g})"

    @property
    def diameter(self) -> float:
        """The diameter of the disc (in 2D) or ball (in 3D) that has the body's size.

        Returns
        -------
        diameter : float
            In the survey's units of length.

        Examples
        --------
        >>> from math import pi
        >>> from inverse.eit import Body
        >>> ball = Body("conductive", centre=(0.0, 0.0, -5.0), size=4 / 3 * pi)
        >>> print(round(ball.diameter, 3))
        2.0
        """
        dimensions = len(self.centre)
        return (self.size * 2 * dimensions / np.pi) ** (1 / dimensions)


def pixel_size(axes: Mapping[str, np.ndarray]) -> float:
    """Return the area or volume of one pixel."""
    return float(np.prod([abs(centres[1] - centres[0]) for centres in axes.values()]))


def min_body_size(total_size: float, resolution_limit: float, dimensions: int) -> float:
    """Return the size under which a body is taken for an artefact, among bodies of `total_size`.

    The result is at least the size `resolution_limit`, and at most that of a body twice as wide.
    """
    return float(np.clip(_ARTEFACT_SHARE * total_size, resolution_limit, 2**dimensions * resolution_limit))


def pixel_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of the pixels along one axis: one more than the `centres`, in the same order."""
    return np.append(centres - (centres[1] - centres[0]) / 2, 1.5 * centres[-1] - centres[-2] / 2)


def nearest_pixels(
    points: np.ndarray, axes: Mapping[str, np.ndarray]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the index of the pixel nearest to each point, and whether the point lies in that pixel.

    `points` has the shape (coordinate, ...).
    """
    positions = [np.rint((p - c[0]) / (c[1] - c[0])) for p, c in zip(points[::-1], axes.values())]
    index = tuple(place.clip(0, len(c) - 1).astype(int) for place, c in zip(positions, axes.values()))
    return index, np.all(np.equal(index, positions), axis=0)


def nearest_inside_index(inside: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return an index that gives each pixel of air the value of the nearest pixel that is `inside`."""
    from scipy import ndimage

    return tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))


def label_regions(regions: np.ndarray, min_pixels: float) -> np.ndarray:
    """Return the labels for a resistive and a conductive mask, with holes filled and tiny bodies removed."""
    from scipy import ndimage

    # A closed shell shields its inside from the current, so the data say nothing about the inside.
    filled = np.array([ndimage.binary_fill_holes(region) for region in regions])
    regions = filled & ~(filled & ~regions)[::-1]
    labels = np.zeros(regions.shape[1:], np.uint8)
    min_size = min_body_size(regions.sum(), min_pixels, labels.ndim)
    for label, region in enumerate(regions, start=1):
        for component in _connected_components(region):
            if len(component[0]) >= min_size:
                labels[component] = label
    return labels


def add_faint_bodies(
    labels: np.ndarray, fractions: np.ndarray, is_needed: Callable[[np.ndarray], bool]
) -> None:
    """Add to `labels`, in place, bodies that are too weak or too small to reach the model's contrast.

    `fractions` says how resistive and how conductive each pixel is. A candidate is added only if
    `is_needed(pixels)` finds that the data require it, and is outlined at half its peak.
    """
    for label, fraction in enumerate(fractions, start=1):
        for component in _connected_components(fraction > _MIN_FAINT_FRACTION / 2):
            peak = fraction[component].max()
            if peak > _MIN_FAINT_FRACTION and not labels[component].any():
                pixels = np.zeros(labels.shape, bool)
                pixels[component] = True
                if is_needed(pixels):
                    labels[pixels & (fraction > peak / 2)] = label


def list_bodies(
    labels: np.ndarray, axes: Mapping[str, np.ndarray], anomaly: np.ndarray | None = None
) -> tuple[Body, ...]:
    """Return the connected bodies in `labels`, largest first. `anomaly` is each pixel over the background."""
    bodies = []
    for label, kind in enumerate(KINDS, start=1):
        for component in _connected_components(labels == label):
            centre = [float(centres[index].mean()) for centres, index in zip(axes.values(), component)]
            contrast = math.nan if anomaly is None else math.exp(abs(np.log(anomaly[component]).mean()))
            bodies.append(Body(kind, tuple(centre[::-1]), len(component[0]) * pixel_size(axes), contrast))
    return tuple(sorted(bodies, key=lambda body: -body.size))


def _connected_components(region: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """Return the pixel indices of each connected component of a mask."""
    from scipy import ndimage

    return list(ndimage.value_indices(ndimage.label(region)[0], ignore_value=0).values())


def dice(truth: np.ndarray, labels: np.ndarray) -> float:
    """Return the Dice score: twice the overlap of bodies of the same kind, over the sum of their sizes."""
    total = np.count_nonzero(truth) + np.count_nonzero(labels)
    return 2 * np.count_nonzero((truth == labels) & (truth > 0)) / total if total else 1.0
