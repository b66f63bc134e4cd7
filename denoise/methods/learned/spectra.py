"""The noise spectrum as the network sees it: the power of a patch's cosine coefficients."""

from functools import cache, reduce

import numpy as np

from inverse._shared.patches import dct_matrix

from ...arrays.units import Units

# Brightness, red against blue, and green against both.
OPPONENT_COLOURS = dct_matrix(3)


def separable(matrix: np.ndarray, axes: int) -> np.ndarray:
    """Return the matrix that applies `matrix` along every axis of a flattened patch."""
    return reduce(np.kron, [matrix] * axes)


@cache
def resampling_matrix(size: int, new_size: int, scale: int = 1) -> np.ndarray:
    """Return the matrix from the powers of `size` coefficients to those of `new_size`.

    The new coefficients are those of the array after it is shrunk by `scale`.
    """
    frequencies = np.arange(new_size) / (new_size * scale)
    return np.array([np.interp(frequencies, np.arange(size) / size, unit) for unit in np.eye(size)]).T


def resample_spectra(spectra: np.ndarray, size: int) -> np.ndarray:
    """Resample (channel, *patch) powers to (channel, coefficient), for a patch of `size` along every axis."""
    for _ in spectra.shape[1:]:
        spectra = np.einsum("ck...,fk->c...f", spectra, resampling_matrix(spectra.shape[1], size))
    return spectra.reshape(len(spectra), -1)


def spectra_in_colours(colours: np.ndarray, mixing: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Convert the `spectra` of the channel combinations `mixing` to those of the combinations `colours`."""
    return np.einsum("kc,c...->k...", (colours @ Units(mixing).unmixing) ** 2, spectra)


@cache
def _octave_means(axes: int) -> np.ndarray:
    """Return the matrix that averages a patch's 64 cosine coefficients over each octave along each axis."""
    octave = np.frexp(np.arange(round(64 ** (1 / axes))))[1]
    members = np.eye(octave.max() + 1)[octave]
    return separable(members / members.sum(axis=0), axes)


def noise_features(
    spectra: np.ndarray, axes: int, elongation: float = 1.0, is_even: bool = True
) -> np.ndarray:
    """Return the network's inputs for the whole array, all 0 for white, even noise in square pixels.

    They are the logarithm of the relative power in each octave of the (channel, coefficient) `spectra`, that
    of the voxels' elongation, and whether the level varies. A level that varies is less well known.
    """
    bands = spectra @ _octave_means(axes) / spectra.mean()
    if len(bands) > 1:  # the two colour differences are alike, so they are averaged
        bands = np.array([bands[0], bands[1:].mean(axis=0)])
    # Powers under a hundredth of the mean make no difference to the result. The factor 0.3 brings the rest
    # within ±1.5.
    return np.append(0.3 * np.log(0.99 * bands + 0.01), [np.log(elongation), not is_even])
