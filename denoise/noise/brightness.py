"""How the noise variance varies with brightness."""

import numpy as np

from .bands import FINE, Powers
from .model import NoiseModel

_BINS = 12
_LEAST = 24  # patches in a bin
_WINDOW = 5  # pixels over which intensity is averaged, so that a weight does not follow its own pixel's noise
_DEVIATIONS = 1 / 4, 8  # the range of σ's multiples that weights follow; a wider one slows the solver


def _bins(intensity: np.ndarray) -> np.ndarray:
    """Each patch's bin: between equal counts and equal widths, so that a few bright cells get theirs."""
    rising = np.sort(intensity)
    place = (np.arange(len(rising)) / len(rising) + (rising - rising[0]) / (rising[-1] - rising[0])) / 2
    edges = [0]
    for edge in np.searchsorted(place, np.arange(1, _BINS) / _BINS).tolist():
        if edges[-1] + _LEAST <= edge <= len(rising) - _LEAST:
            edges.append(edge)
    return np.searchsorted(np.unique(rising[edges[1:]]), intensity, side="right")


def _smoothest(
    intensity: np.ndarray, roughness: np.ndarray, *others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means of all the arguments in each bin: over its smoothest sixth, and over the next third."""
    bins = _bins(intensity)
    order = np.argsort(roughness)
    order = order[np.argsort(bins[order].astype(np.uint8), kind="stable")]
    counts = np.bincount(bins)
    filled = counts > _LEAST // 2
    starts, counts = (np.cumsum(counts) - counts)[filled], counts[filled]
    few = np.maximum(counts // 6, _LEAST // 2)
    more = np.minimum(3 * few, counts)
    sums = np.zeros((2 + len(others), len(order) + 1))
    np.cumsum([values[order] for values in (intensity, roughness, *others)], axis=1, out=sums[:, 1:])
    first, middle, last = sums[:, starts], sums[:, starts + few], sums[:, starts + more]
    return (middle - first) / few, (last - middle) / (more - few)


def variance_curve(
    intensity: np.ndarray, powers: Powers, spectrum: np.ndarray, which: slice, brightest: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Knots of the patches' energy in the bands `which` against their intensity; None if a constant will do.

    Texture only adds to the energy of a bin's smoothest patches. It shows as roughness, as a tilt away from
    the noise's `spectrum`, and as energy that goes on growing in the next smoothest. So each bin gives a
    range: narrow where it has flat patches, and wide where it has none. The curve is the line of photon noise
    that best fits the ranges, bent into them, which follows a camera's tone curve and a clipped end.
    """
    if len(intensity) < 4 * _LEAST or intensity.min() == intensity.max():
        return None
    bands = powers.bands
    # Correlated noise is more like texture, so it needs more evidence, and its own tilt varies more.
    tolerance, most_tilt = (1.35, 1.4) if which == FINE else (2.3, 2.0)
    means, beside = bands.means(spectrum), which.start - 1
    roughness = np.delete(powers.energy / means[:, None], which, axis=0).sum(axis=0)
    energies = powers.energy[which].sum(axis=0), powers.energy[beside]
    (x, rough, upper, coarser), (_, _, further, _) = _smoothest(intensity, roughness, *energies)
    if upper.min() <= 0 or np.diff(x).min(initial=1) <= 0:
        return None
    expected = means * bands.sizes
    tilt, growth = coarser / upper * expected[which].sum() / expected[beside], further / upper
    texture = np.maximum(rough / upper, 1e-6)
    credible = np.flatnonzero((tilt < most_tilt) & (growth < 1.5) & (texture < 8 * texture.min()))
    if len(credible) < 4:
        return None

    doubt = np.maximum(texture[credible] / np.sort(texture)[len(x) // 4], 1) ** 0.7
    lower = np.full_like(upper, upper.min())
    lower[credible] = upper[credible] / (doubt * np.maximum(growth[credible] / 1.1, 1) ** 2)
    steady = np.sort(upper[credible][growth[credible] < 1.25])  # beyond doubt, if there are enough
    varies = len(steady) >= 5 and steady[-2] > 2.2 * steady[0]
    if not (
        varies or np.sort(lower)[-2] > tolerance * upper.min() or lower.max() > tolerance**2 * upper.min()
    ):
        return None

    first, second = credible[np.array(np.triu_indices(len(credible), 1))]
    slopes = (upper[second] - upper[first]) / (x[second] - x[first])
    lines = np.maximum(upper[first, None] + slopes[:, None] * (x - x[first, None]), 1e-6 * upper)
    best = np.abs(np.log(np.clip(lines, lower, upper) / lines)).clip(max=1).sum(axis=1).argmin()
    curve = np.clip(lines[best], lower, upper)
    curve *= np.minimum(upper / curve, 3) ** 0.4  # part of the doubt is noise, which cameras leave in detail
    curve[1:-1] = np.minimum(curve[1:-1], np.maximum(curve[:-2], curve[2:]))  # a lone peak is texture
    if brightest <= x[-1]:
        return x, curve
    # Bright points are too small to fill a patch, so photon noise is carried on beyond the last bin.
    rise = max(slopes[best], 0) * (brightest - x[-1]) if curve[-1] >= 0.8 * curve.max() else 0
    return np.append(x, brightest), np.append(curve, curve[-1] + min(rise, 15 * curve[-1]))


def data_weights(noise: NoiseModel, intensity: np.ndarray, valid: np.ndarray | None) -> np.ndarray | None:
    """For a data term, as (1, *space): 0 where not valid, and elsewhere σ over the local deviation.

    Not over the variance, because the best β grows only a little faster than the deviation.
    """
    if not noise.signal_dependent:
        return None if valid is None else valid[None]
    from scipy.ndimage import uniform_filter

    local = uniform_filter(intensity if valid is None else np.where(valid, intensity, 0), _WINDOW)
    if valid is not None:
        local = local / uniform_filter(1.0 * valid, _WINDOW).clip(1e-3)
    weights = 1 / np.clip(noise.deviation(local) / noise.sigma, *_DEVIATIONS)
    return (weights if valid is None else weights * valid)[None]
