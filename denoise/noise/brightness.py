"""How the noise variance varies with brightness."""

import numpy as np

from .bands import FINE, PatchPowers

_BINS = 12
_MIN_PATCHES_PER_BIN = 24


def _intensity_bins(intensity: np.ndarray) -> np.ndarray:
    """Return the intensity bin of each patch.

    The bins are a compromise between equal counts and equal widths, so that a few bright cells get a bin of
    their own.
    """
    ordered = np.sort(intensity)
    position = (
        np.arange(len(ordered)) / len(ordered) + (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    ) / 2
    edges = [0]
    for edge in np.searchsorted(position, np.arange(1, _BINS) / _BINS).tolist():
        if edges[-1] + _MIN_PATCHES_PER_BIN <= edge <= len(ordered) - _MIN_PATCHES_PER_BIN:
            edges.append(edge)
    return np.searchsorted(np.unique(ordered[edges[1:]]), intensity, side="right")


def _means_of_smoothest(
    intensity: np.ndarray, roughness: np.ndarray, *others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average each argument over the smoothest patches of each intensity bin.

    Return two (argument, bin) arrays: the means over a bin's smoothest sixth, and over the next third.
    """
    bins = _intensity_bins(intensity)
    order = np.argsort(roughness)
    order = order[np.argsort(bins[order].astype(np.uint8), kind="stable")]
    counts = np.bincount(bins)
    filled = counts > _MIN_PATCHES_PER_BIN // 2
    starts, counts = (np.cumsum(counts) - counts)[filled], counts[filled]
    sixth = np.maximum(counts // 6, _MIN_PATCHES_PER_BIN // 2)
    half = np.minimum(3 * sixth, counts)
    sums = np.zeros((2 + len(others), len(order) + 1))
    np.cumsum([values[order] for values in (intensity, roughness, *others)], axis=1, out=sums[:, 1:])
    first, middle, last = sums[:, starts], sums[:, starts + sixth], sums[:, starts + half]
    return (middle - first) / sixth, (last - middle) / (half - sixth)


def variance_curve(
    intensity: np.ndarray, powers: PatchPowers, spectrum: np.ndarray, selected: slice, brightest: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the knots of the energy in the bands `selected` against intensity, or None if it is constant.

    Texture only adds to the energy of a bin's smoothest patches. It shows as roughness, as a tilt away from
    the noise's `spectrum`, and as energy that goes on growing in the next smoothest. So each bin gives a
    range: narrow where it has flat patches, and wide where it has none. The curve is the line of photon noise
    that best fits the ranges, bent into them, which follows a camera's tone curve and a clipped end.
    """
    if len(intensity) < 4 * _MIN_PATCHES_PER_BIN or intensity.min() == intensity.max():
        return None
    bands = powers.bands
    # Correlated noise is more like texture, so it needs more evidence, and its own tilt varies more.
    tolerance, max_tilt = (1.35, 1.4) if selected == FINE else (2.3, 2.0)
    means, coarser_band = bands.means(spectrum), selected.start - 1
    roughness = np.delete(powers.energy / means[:, None], selected, axis=0).sum(axis=0)
    energies = powers.energy[selected].sum(axis=0), powers.energy[coarser_band]
    (knots, bin_roughness, upper, coarser_energy), (_, _, next_energy, _) = _means_of_smoothest(
        intensity, roughness, *energies
    )
    if upper.min() <= 0 or np.diff(knots).min(initial=1) <= 0:
        return None
    expected = means * bands.sizes
    tilt = coarser_energy / upper * expected[selected].sum() / expected[coarser_band]
    growth = next_energy / upper
    texture = np.maximum(bin_roughness / upper, 1e-6)
    credible = np.flatnonzero((tilt < max_tilt) & (growth < 1.5) & (texture < 8 * texture.min()))
    if len(credible) < 4:
        return None

    texture_factor = np.maximum(texture[credible] / np.sort(texture)[len(knots) // 4], 1) ** 0.7
    lower = np.full_like(upper, upper.min())
    lower[credible] = upper[credible] / (texture_factor * np.maximum(growth[credible] / 1.1, 1) ** 2)
    # If there are enough of these, they alone can show that the variance varies.
    reliable = np.sort(upper[credible][growth[credible] < 1.25])
    varies = len(reliable) >= 5 and reliable[-2] > 2.2 * reliable[0]
    if not (
        varies or np.sort(lower)[-2] > tolerance * upper.min() or lower.max() > tolerance**2 * upper.min()
    ):
        return None

    first, second = credible[np.array(np.triu_indices(len(credible), 1))]
    slopes = (upper[second] - upper[first]) / (knots[second] - knots[first])
    lines = np.maximum(upper[first, None] + slopes[:, None] * (knots - knots[first, None]), 1e-6 * upper)
    best = np.abs(np.log(np.clip(lines, lower, upper) / lines)).clip(max=1).sum(axis=1).argmin()
    curve = np.clip(lines[best], lower, upper)
    # Part of the gap to the upper bound is noise, which cameras leave in detailed areas.
    curve *= np.minimum(upper / curve, 3) ** 0.4
    curve[1:-1] = np.minimum(curve[1:-1], np.maximum(curve[:-2], curve[2:]))  # a lone peak is texture
    if brightest <= knots[-1]:
        return knots, curve
    # Bright points are too small to fill a patch, so extrapolate photon noise beyond the last bin.
    rise = max(slopes[best], 0) * (brightest - knots[-1]) if curve[-1] >= 0.8 * curve.max() else 0
    return np.append(knots, brightest), np.append(curve, curve[-1] + min(rise, 15 * curve[-1]))
