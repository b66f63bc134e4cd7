"""The statistics of each patch that the trained estimate sees. None depends on units or offset."""

from functools import cache
from typing import NamedTuple

import numpy as np

from inverse._shared.patches import blocked_matmul, cosine_transform, dct_matrix

from ..arrays.units import mix_channels
from .patches import MAX_PLANES, SIDE, Patches

_QUARTER = SIDE // 2
_GROUPS = 0, 1, 2, 3, 4, 4, 5, 5  # of a quarter's cosine coefficients, along each axis
_POWER_FLOOR = 1e-7  # of a patch's mean power; below it lies the rounding of float32
_LOG_LIMIT = 12
_UNIT_QUANTILE = 0.3  # of the patches' levels, which makes the unit of power about that of the flatter ones
_LARGE_PIXELS = 192**2  # the estimate is not told how much larger than this an image is
_RANK_STEPS = 16


@cache
def band_of_coefficient(groups: tuple[int, ...] = _GROUPS) -> np.ndarray:
    """Return the band of each of an 8×8 patch's cosine coefficients. The patch's mean has the band -1."""
    return (np.add.outer(np.multiply(groups, groups[-1] + 1), groups) - 1).ravel()


def band_means(bands: np.ndarray) -> np.ndarray:
    """Return the matrix that averages coefficients over their `bands`, leaving out the band -1."""
    members = (bands[:, None] == np.arange(bands.max() + 1)).astype(np.float32)
    return members / members.sum(axis=0)


class _Tables(NamedTuple):
    bands: np.ndarray  # averages a quarter's coefficients over rectangular bands
    shares: np.ndarray  # each band's share of the coefficients
    rings: np.ndarray  # averages them over rings of frequency
    wide_rings: np.ndarray  # the same for a whole patch, with two more for stripes along either axis
    zones: list[np.ndarray]  # the indices of a whole patch's coefficients, in three zones of frequency
    # The transposed DCT along one axis of a whole patch. Its taper keeps a strong pattern from leaking into
    # the other frequencies, where the noise can then be seen.
    cosines: np.ndarray


@cache
def _tables() -> _Tables:
    bands = band_of_coefficient()
    rings = np.digitize(np.hypot(*np.indices((_QUARTER, _QUARTER))), [0.5, 2.1, 3.7, 5.5, 7.5]) - 1
    down, across = np.indices((SIDE, SIDE))
    radius = np.hypot(down, across).ravel()
    wide_rings = np.digitize(radius.reshape(SIDE, SIDE), [0.5, 1.5, 2.5, 4]) - 1
    wide_rings[wide_rings == 3] = -1
    wide_rings[(across == 0) & (down >= 4)], wide_rings[(down == 0) & (across >= 4)] = 3, 4
    taper = np.hanning(SIDE + 2)[1:-1]
    return _Tables(
        band_means(bands),
        np.bincount(bands[1:]).astype(np.float32) / (len(bands) - 1),
        band_means(rings.ravel()),
        band_means(wide_rings.ravel()),
        [np.flatnonzero((radius >= low) & (radius < high)) for low, high in ((3, 9), (9, 14), (14, 22))],
        cosine_transform(np.diag(taper / np.sqrt(np.mean(taper**2))), (SIDE,)),
    )


class Features(NamedTuple):
    """The input of the network in network.py. In training, each array has a first axis for the examples."""

    common: np.ndarray  # (patch, feature): the statistics of the first component, and of the whole image
    spectra: np.ndarray  # (patch, component, feature): half the log power in each band, less that of `level`
    level: np.ndarray  # (patch,): the mean log power
    tone: np.ndarray  # (patch,): the brightness, from 0 to 1
    places: np.ndarray  # (patch, axis)


def to_components(values: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Return the (component, patch, row, column) values of `Patches`, mixed across the channels or planes.

    The components of a volume are the cosine coefficients along its depth, for each row of `mixing` in turn.
    """
    channels, planes, *shape = values.shape
    if channels * planes == 1:
        return values[0]
    matrix = mixing if planes == 1 else np.kron(mixing, dct_matrix(planes))
    return mix_channels(matrix, values.reshape(-1, *shape))


def quarter_coefficients(components: np.ndarray) -> np.ndarray:
    """Return the cosine coefficients of the four quarters of each patch, as (..., quarter, coefficient)."""
    quarters = components.reshape(-1, 2, _QUARTER, 2, _QUARTER).swapaxes(2, 3)
    coefficients = cosine_transform(quarters.reshape(-1, _QUARTER**2), (_QUARTER, _QUARTER))
    return coefficients.reshape(*components.shape[:-2], 4, -1)


class _Statistics(NamedTuple):
    """What each patch shows by itself. The first axis counts the patches."""

    bands: np.ndarray  # (patch, component, band): the powers
    variances: np.ndarray  # (patch, component)
    # The rest is of the first component.
    powers: np.ndarray
    histogram: np.ndarray
    spike_moments: np.ndarray  # the mean square and mean cube of the second differences down the columns


def _patch_statistics(components: np.ndarray) -> _Statistics:
    tables, count = _tables(), components.shape[1]
    centred = components - np.einsum("cpyx->cp", components)[..., None, None] / SIDE**2
    quarters = np.square(quarter_coefficients(centred))
    spectra = np.einsum("cpqk->cpk", quarters) / 4
    bands = blocked_matmul(spectra, tables.bands)
    rows = blocked_matmul(centred, tables.cosines).swapaxes(2, 3)
    wide = np.square(blocked_matmul(rows, tables.cosines)).reshape(len(components), count, -1)

    # Noise is as strong in all four quarters, at all frequencies and in all pixels, and detail is not.
    first, rings = centred[0], blocked_matmul(quarters[0], tables.rings).swapaxes(0, 1).copy()
    down = (first[:, 1::2] - first[:, ::2]).reshape(count, -1)
    across, mixed = (d[:, 1::2] - d[:, ::2] for d in (first.reshape(count, -1), down))
    # Spots and strokes lie to one side of their background, and drawings have a few narrow tones.
    histogram = _quantiles(first, (0, 0.04, 0.16, 0.35, 0.5, 0.65, 0.84, 0.96, 0.999))
    powers = [
        rings.min(axis=0),
        rings.max(axis=0),
        *(_quantiles(wide[0].take(band, 1), (0.25, 0.5, 0.8, 0.99)) for band in tables.zones),
        *(_quantiles(np.square(d), (0.1, 0.25, 0.5, 0.9, 0.995)) for d in (down, across, mixed)),
        np.square(4 * np.diff(histogram)),
    ]
    spikes = down[:, :-SIDE] - (first[:, 2::2] - first[:, 1:-1:2]).reshape(count, -1)
    squares = np.square(spikes)
    moments = np.einsum("pi->p", squares), np.einsum("pi,pi->p", squares, spikes)
    return _Statistics(
        np.concatenate([bands, blocked_matmul(wide, tables.wide_rings)], 2).swapaxes(0, 1),
        np.einsum("cpb,b->pc", bands, tables.shares) + spectra[..., 0].T / _QUARTER**2,
        np.concatenate(powers, 1),
        histogram,
        np.transpose(moments) / spikes.shape[1],
    )


def measure_features(
    components: np.ndarray, patches: Patches, brightness: np.ndarray
) -> tuple[Features, float]:
    """Return the features of (component, patch, row, column) values, and the unit of power that they are in.

    `components` and `brightness` are in the unit of `patches`, which gives the rest.
    """
    shares, count = _tables().shares, components.shape[1]
    bands, variances, powers, histogram, spike_moments = _patch_statistics(components)
    power = variances.mean(axis=1)
    floor = (_POWER_FLOOR * (power + _POWER_FLOOR * np.sort(power)[-count // 8]))[:, None]
    log_bands, log_powers = np.log(bands + floor[:, None]), np.log(powers + floor)
    level = np.einsum("pcb,b->p", log_bands[..., : len(shares)], shares) / len(components)
    log_unit = float(np.sort(level)[int(_UNIT_QUANTILE * count)])
    deviation = np.sqrt(variances[:, :1] + floor)
    second, third = spike_moments.T / deviation.T.astype(float) ** [[2], [3]]
    skew = third / (second + 1e-6) ** 1.5

    height = (brightness - brightness.min()) / np.exp(log_unit / 2)
    tone = _tone(height)
    columns = np.arcsinh(level - log_unit), np.arcsinh(2 * skew), np.arcsinh(height) / 2, tone
    whole = [
        min(np.log(patches.pixels / _LARGE_PIXELS), 0) / 2,
        patches.constant_share,
        patches.places.shape[1] == 3,
        *(len(components) > np.arange(1, MAX_PLANES)),
    ]

    def relative(logarithms: np.ndarray) -> np.ndarray:
        return (logarithms.T - level).T.clip(-_LOG_LIMIT, _LOG_LIMIT) / 2

    common = [
        relative(log_powers),
        histogram[:, ::2] / deviation / 2,
        np.transpose(columns),
        np.full((count, len(whole)), whole, np.float32),
    ]
    arrays = (
        np.concatenate(common, 1, dtype=np.float32),
        relative(log_bands),
        level - log_unit,
        tone,
        patches.places,
    )
    return Features(*(np.ascontiguousarray(array, np.float32) for array in arrays)), float(np.exp(log_unit))


def _quantiles(values: np.ndarray, fractions: tuple[float, ...]) -> np.ndarray:
    """Return some quantiles of each patch's `values`."""
    values = np.sort(values.reshape(len(values), -1))
    return values.take([int(fraction * values.shape[1]) for fraction in fractions], 1)


def _tone(height: np.ndarray) -> np.ndarray:
    """Return a scale of brightness from 0 to 1: the mean of its rank, its value and its logarithm.

    Even steps on it give knots to the commonest tones, to a few bright cells, and to each of several decades.
    """
    ranks = np.arange(_RANK_STEPS + 1) / _RANK_STEPS
    rank = np.interp(height, np.sort(height)[(ranks * (len(height) - 1)).astype(int)], ranks)
    highest = height.max() + 1e-6
    return (rank + height / highest + np.log1p(height) / np.log1p(highest)) / 3
