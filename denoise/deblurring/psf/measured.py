"""Clean up measured PSFs, which may have a camera's offset, be off-centre, or show several beads.

They may also have been measured on voxels of another size.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...arrays.notes import Caveat

VOXEL_SIZE_TOLERANCE = 0.03  # voxels whose sizes differ by less than this share need no resampling
_MIN_SIDE = 7  # a smaller array has no rim to judge the offset by
_MIN_PEAK_OVER_OFFSET = 3
_OFFSET_TOLERANCE = 0.12  # an offset must be uniform to within this share
_MIN_SIGNAL_DEVIATIONS = 3  # light this many deviations above the smoothed noise belongs to the bead
_MIN_BEAD_PEAK = 0.2  # a further bead's peak, over that of the brightest
_MIN_BEAD_DISTANCE = 4  # in widths of a bead
_MIN_GAUSSIAN_CORRELATION = 0.85  # between a bead and the Gaussian fitted to it
_MAX_ASPECT_RATIO = 2.5  # of a bead, within the plane


def clean_measured_psf(psf: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return `psf` as one centred bead on a background of 0, and append what was changed to `notes`.

    A path of camera shake stays as it is.
    """
    wide_axes = [axis for axis, n in enumerate(psf.shape) if n >= _MIN_SIDE]
    if len(wide_axes) < min(psf.ndim, 2) or not np.isfinite(psf).all():
        return psf
    if _spread(shifted := np.fft.fftshift(psf)) < _spread(psf) / 2 and psf.flat[0] > psf.max() / 2:
        psf = shifted
        notes.append(Caveat("the PSF was centred on its corner, as for an FFT, and is moved to the middle"))
    psf = _subtract_offset(psf, wide_axes[-2:], notes)
    return _centre_beads(psf, notes)


def _spread(psf: np.ndarray) -> float:
    """Return the mean squared distance from the array's middle of the values above half its range."""
    places = np.argwhere(psf >= (psf.max() + psf.min()) / 2)
    return float(np.mean((places - np.array(psf.shape) // 2) ** 2))


def _subtract_offset(psf: np.ndarray, side_axes: Sequence[int], notes: list[str]) -> np.ndarray:
    """Subtract a uniform background, if the rim along `side_axes` shows one, and zero the noise in it."""
    from scipy import ndimage

    # Light may well reach the top and bottom planes, so only the sides are looked at.
    edge_distances = [
        np.minimum(np.arange(n), np.arange(n)[::-1]) / n if axis in side_axes else np.ones(n)
        for axis, n in enumerate(psf.shape)
    ]
    depth = reduce(np.minimum.outer, edge_distances)
    rim, inner = psf[depth == 0], psf[(depth > 0) & (depth <= max(0.12, depth[depth > 0].min()))]
    offset, noise = float(np.mean(rim[rim <= np.quantile(rim, 0.99)])), float(np.std(np.diff(rim)) / 2**0.5)
    is_uniform = abs(np.median(inner) - np.median(rim)) <= _OFFSET_TOLERANCE * offset
    if not (
        is_uniform
        and np.median(rim) > 0
        and psf.max() > _MIN_PEAK_OVER_OFFSET * offset
        and offset * psf.size > 0.02 * psf.sum()
    ):
        return psf
    smooth = ndimage.uniform_filter(psf - offset, 3)
    lit = ndimage.binary_dilation(
        ndimage.binary_opening(smooth > _MIN_SIGNAL_DEVIATIONS * noise / 3 ** (psf.ndim / 2) + 1e-9 * offset)
    )
    if not lit.any():
        return psf
    notes.append(Caveat(f"the PSF's background of {offset:.4g} is subtracted"))
    return np.where(lit, psf - offset, 0).clip(0)


def _fit_bead(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the centre and deviations of the brightest spot, or None unless it is shaped like a bead."""
    from scipy import ndimage

    labels = ndimage.label(psf > psf.max() / 4)[0]
    places = np.argwhere(labels == labels.flat[psf.argmax()])
    weights = psf[tuple(places.T)] - psf.max() / 4
    centre = np.average(places, 0, weights)
    covariance = np.atleast_2d(np.cov(places.T, aweights=weights, ddof=0)) + np.eye(psf.ndim) / 12
    lateral_variances = np.linalg.eigvalsh(covariance[-2:, -2:])
    if len(places) < 2**psf.ndim + 1 or lateral_variances[-1] > _MAX_ASPECT_RATIO**2 * lateral_variances[0]:
        return None
    deviations = 1.6 * np.sqrt(np.diag(covariance))  # as for a Gaussian that is cut at a quarter
    box = tuple(slice(max(int(c - 2.5 * d), 0), int(c + 2.5 * d) + 2) for c, d in zip(centre, deviations))
    offsets = np.moveaxis(np.indices(psf[box].shape), 0, -1) + [s.start for s in box] - centre
    model = np.exp(-0.5 * np.einsum("...i,ij,...j", offsets, np.linalg.inv(1.6**2 * covariance), offsets))
    correlation = np.corrcoef(model.ravel(), psf[box].ravel())[0, 1]
    return (centre, deviations) if correlation > _MIN_GAUSSIAN_CORRELATION else None


def _centre_beads(psf: np.ndarray, notes: list[str]) -> np.ndarray:
    """Centre a single bead, or average several. Return any other `psf` as it is."""
    from scipy import ndimage

    if not psf.max() > max(4 * psf.min(), 0) or (bead := _fit_bead(psf)) is None:
        return psf
    labels, count = ndimage.label(psf > _MIN_BEAD_PEAK * psf.max() / 2)
    peaks = [
        i + 1
        for i, top in enumerate(ndimage.maximum(psf, labels, range(1, count + 1)))
        if top > _MIN_BEAD_PEAK * psf.max()
    ]
    centres = np.array(ndimage.center_of_mass(psf**2, labels, peaks))
    gaps = np.abs(centres[:, None] - centres)[..., -2:].max(axis=-1)[np.triu_indices(len(centres), 1)]
    width = 2 * bead[1][-2:].max()
    sizes = ndimage.sum(psf > 0, labels, peaks)
    several_beads = (
        len(centres) > 1
        and gaps.min() > _MIN_BEAD_DISTANCE * width / 2
        and np.median(gaps) > _MIN_BEAD_DISTANCE * width
        and sizes.min() > sizes.max() / 8
    )
    middle = np.array(psf.shape) // 2
    if several_beads:
        reach = int(min(gaps.min() / 2, _MIN_BEAD_DISTANCE * width))
        radii = np.minimum(middle, [*middle[:-2], *[reach] * min(psf.ndim, 2)])
        notes.append(Caveat(f"the PSF's file shows {len(centres)} beads, which are averaged"))
    elif (
        len(centres) == 1
        and np.abs(bead[0] - middle).max() > 0.9
        and psf[labels == peaks[0]].sum() > 0.2 * psf.sum()
    ):
        centres = bead[0][None]
        radii = np.maximum(np.rint(bead[0]), np.array(psf.shape) - 1 - np.rint(bead[0])).astype(int)
        radii = np.minimum(radii, middle)
        offset_text = ", ".join(f"{distance:.1f}" for distance in bead[0] - middle)
        notes.append(Caveat(f"the PSF's bead was off-centre by {offset_text}, and is centred"))
    else:
        return psf
    shape = tuple(2 * radii + 1)
    pieces = [
        ndimage.affine_transform(psf, np.eye(psf.ndim), c - radii, shape, mode="grid-constant")
        for c in centres
    ]
    return np.sum(pieces, axis=0).clip(0)


def resample_psf(psf: np.ndarray, factors: Sequence[float]) -> np.ndarray:
    """Resample `psf` to voxels that are `factors` times as large, keeping its centre and total light."""
    for axis, factor in enumerate(factors):
        if abs(factor - 1) > 1e-3:
            n = psf.shape[axis]
            reach = int(np.ceil((n // 2 + 0.5) / factor - 0.5))
            edges = (np.arange(-reach, reach + 2) - 0.5) * factor + n // 2
            if factor > 1:  # Each new voxel gathers its share of the old ones.
                shares = np.diff((edges[:, None] - np.arange(n) + 0.5).clip(0, 1), axis=0)
            else:
                centres = (edges[1:, None] + edges[:-1, None]) / 2
                shares = factor * (1 - np.abs(centres - np.arange(n))).clip(0)
            psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return psf


def crop_to_stack(psf: np.ndarray, space: Sequence[int], notes: list[str]) -> np.ndarray:
    """Crop a volume's PSF to its middle planes, if it is deeper than the stack."""
    if psf.ndim != 3 or len(space) != 3 or len(psf) <= space[0]:
        return psf
    reach = (space[0] - 1) // 2
    kept = psf[len(psf) // 2 - reach : len(psf) // 2 + reach + 1]
    notes.append(
        Caveat(
            f"the PSF is deeper than the stack, so only its middle {len(kept)} planes count, "
            f"with {kept.sum() / psf.sum():.0%} of its light"
        )
    )
    return kept
