"""Choose the combinations of an image's channels whose noise is measured and removed independently."""

import numpy as np

from inverse._shared.patches import dct_matrix

from ..arrays.units import mix_channels

_NEGLIGIBLE_SHARE = 0.01  # of the power
_MIN_VARYING_SHARE = 0.25  # a channel must vary in this share of the patches to take part
# Channels are kept apart if mixing them makes the detail less sparse by this much, in the logarithm of its
# power.
_MIN_SEPARATE_ADVANTAGE = 0.04
_DETAIL_QUANTILE = 0.85  # of a patch's differences; a hot pixel or two do not reach down to it


def principal_colours(detail: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal axes of `rows` · `detail`, as rows that combine the channels, and their powers.

    `detail` is (channel, ...), and `rows` scale its channels to be equally noisy. The strongest axis comes
    first. In a photograph it is brightness, and the others are colour differences, which can be smoothed
    far more.
    """
    values = detail.reshape(len(detail), -1)
    powers, vectors = np.linalg.eigh(rows @ np.einsum("ci,di->cd", values, values, dtype=float) @ rows.T)
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(vectors))])
    return (vectors.T @ rows)[::-1], powers[::-1]


def colour_mixing(patches: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the matrix that mixes the channels into principal colours, and whether they share nothing.

    `patches` is (channel, patch, row, column). A channel with no detail takes no part.
    """
    if len(patches) == 1:
        return np.ones((1, 1)), False
    rows = _equalising_rows(patches)
    if not len(rows):
        return np.eye(len(patches)), False
    # Every patch counts alike, so that a camera's noise in brightness outweighs a few colourful edges.
    detail = _detail(patches)
    size = np.sqrt(np.square(mix_channels(rows, detail)).mean(axis=(0, 2)))
    mixing = principal_colours(detail / (size + 1e-6)[:, None], rows)[0]
    return mixing, len(mixing) > 1 and _share_nothing(detail, mixing)


def _equalising_rows(patches: np.ndarray) -> np.ndarray:
    """Return a row for each channel that has detail, which scales it to be about as noisy as the others."""
    cells = patches[..., ::2, :] - patches[..., 1::2, :]
    finest = np.square(cells[..., ::2] - cells[..., 1::2]).mean(axis=(2, 3)).astype(float)
    lower_quartile = np.sort(finest)[:, finest.shape[1] // 4]
    levels = np.sqrt(lower_quartile + _NEGLIGIBLE_SHARE * finest.mean(axis=1))
    # Alpha or a label map has edges, but is constant in most places where the others are not.
    used = (finest > 0).mean(axis=1) > _MIN_VARYING_SHARE
    # Alpha that fades smoothly varies everywhere, but has far less fine detail than the colours.
    if len(used) == 4 and lower_quartile[3] < _NEGLIGIBLE_SHARE * lower_quartile[:3].min():
        used[3] = False
    return np.diag(levels[used].max(initial=0) / np.where(used, levels, np.inf))[used]


def _share_nothing(detail: np.ndarray, mixing: np.ndarray) -> bool:
    """Return whether the channels show different things, as the stains of a specimen do.

    Detail is then sparser in the channels themselves than in their mean and differences, and the principal
    colours in `mixing` make it no sparser. In a blank picture, all three are alike.
    """
    scales = np.hypot.reduce(mixing)
    channels = np.diag(scales)[scales > 0]
    opponents = dct_matrix(len(channels)) @ channels
    sizes = np.sort([np.abs(mix_channels(rows, detail)) for rows in (channels, opponents, mixing)])
    powers = np.square(sizes[..., int(_DETAIL_QUANTILE * detail.shape[2])])
    floor = _NEGLIGIBLE_SHARE * powers[0].mean(axis=0) + 1e-30
    apart, opposed, principal = np.log(powers + floor).mean(axis=(1, 2))
    return bool(apart + _MIN_SEPARATE_ADVANTAGE < opposed and apart < principal + _MIN_SEPARATE_ADVANTAGE)


def _detail(patches: np.ndarray) -> np.ndarray:
    """Return each patch's differences across a few pixels, in which the scene outweighs the noise."""
    cells = patches[..., ::2, :] + patches[..., 1::2, :]
    cells = cells[..., ::2] + cells[..., 1::2]
    return (cells[..., 1:, 1:] - cells[..., :-1, :-1]).reshape(*cells.shape[:2], -1)
