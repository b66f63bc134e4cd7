"""From contours to a picture of their polarisability κ, and back."""

import copy

import numpy as np
from scipy import ndimage

from ..forward.tank import Tank, pixel_centres
from .contours import CORNERS, Contours, areas_of, places, waves_at

_SEED = 0.1  # of the highest peak: a lower one starts no body
_SADDLE = 0.8  # of a peak: if it is joined to a higher one above this, the two are one body


def unframed(domain: Tank) -> Tank:
    """With a picture of the whole outline: bodies outside a survey's frame affect the data too."""
    whole = copy.copy(domain)
    whole.axes = pixel_centres(domain.outline.points)
    vars(whole).pop("inside", None)
    return whole


def drawn(contours: Contours, domain: Tank) -> np.ndarray:
    """The κ of each pixel in the picture of `domain`."""
    corner, pixel, shape = _pixels(domain)
    kappa = np.zeros(shape)
    for terms, peak in zip(contours.terms, contours.signs * contours.strengths):
        kappa += peak * (_winding((waves_at(CORNERS) @ terms - corner) / pixel, shape) > 0)
    return kappa * domain.inside


def traced(contours: Contours, kappa: np.ndarray) -> Contours:
    """`contours` with one more body for each peak of a blurred picture of κ, outlined at half its height."""
    from skimage.measure import find_contours

    corner, pixel, _ = _pixels(contours.domain)
    for sign in (-1, 1):
        for region, amount in _peaks(sign * kappa, _SEED * np.abs(kappa).max()):
            if np.count_nonzero(region) * pixel**2 < contours.speck**2:
                continue
            rim = corner + pixel * (max(find_contours(np.pad(region, 1), 0.5), key=len) - 1) @ [-1j, 1]
            arcs = np.append(0, np.cumsum(np.abs(np.diff(rim))))
            even = np.interp(np.arange(CORNERS) / CORNERS, arcs / arcs[-1], rim)
            terms = even @ waves_at(CORNERS).conj() / CORNERS
            terms = terms if areas_of(terms) > 0 else terms[::-1]
            contours = contours.with_body(
                terms, amount * pixel**2, sign * np.percentile(sign * kappa[region], 75)
            )
    return contours


def _pixels(domain: Tank) -> tuple[complex, float, tuple[int, int]]:
    """The place of the top left pixel, the size of each, and their numbers."""
    y, x = domain.axes.values()
    return complex(places(domain, np.array([x[0], y[0]]))), (x[1] - x[0]) / domain.radius, (len(y), len(x))


def _winding(curve: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """How often a polygon, given as column − i·row, goes round each pixel."""
    column, row, rows = curve.real, -curve.imag, np.arange(shape[0])[:, None]
    crossings = (row <= rows).astype(int) - (np.roll(row, -1) <= rows)
    at, edge = np.nonzero(crossings)
    along = (at - row[edge]) / (np.roll(row, -1) - row)[edge]
    first = np.ceil(column[edge] + along * (np.roll(column, -1) - column)[edge]).clip(0, shape[1]).astype(int)
    jumps = np.zeros((shape[0], shape[1] + 1))
    np.add.at(jumps, (at, first), crossings[at, edge])
    return jumps.cumsum(axis=1)[:, :-1]


def _peaks(image: np.ndarray, least: float) -> list[tuple[np.ndarray, float]]:
    """For each distinct peak, the pixels above half its height, and the sum over all that belong to it."""
    from skimage.segmentation import watershed

    def joined(region: np.ndarray, pixel: tuple[int, ...]) -> np.ndarray:
        parts = ndimage.label(region)[0]
        return parts == parts[pixel]

    tops = (image == ndimage.maximum_filter(image, 5)) & (image > least)
    marks, peaks = np.zeros(image.shape, int), []
    for top in map(tuple, np.argwhere(tops)[np.argsort(-image[tops])]):
        if not marks[top]:
            summit = joined(image > _SADDLE * image[top], top)
            if not marks[summit].any():
                peaks.append(top)
                marks[summit] = len(peaks)
    basins = watershed(-image, marks, mask=image > least / 2)
    found = []
    for number, top in enumerate(peaks, start=1):
        own = image * (basins == number)
        found.append((ndimage.binary_fill_holes(joined(own > image[top] / 2, top)), float(own.sum())))
    return found
