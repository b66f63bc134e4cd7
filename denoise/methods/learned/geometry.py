"""Where a stage's patches lie along one axis. Training, the definition and the kernels all ask here.

A stage works on the array shrunk by `scale`, in patches two strides wide. Patch j is centred on the pixel
edge j · stride · scale − shift, and the array is mirrored where a patch overhangs it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Lattice(NamedTuple):
    stride: int
    scale: int
    shift: int  # in pixels, at most half a stride: staggered stages hide each other's grid

    def count(self, length: int) -> int:
        """The number of patches. It ignores the shift, so that stages of one scale share a grid."""
        return -(-(length + self.stride // 2) // (self.stride * self.scale)) + 1

    def pixels(self, length: int) -> np.ndarray:
        """The pixel behind each place that the patches cover."""
        places = self._places(length) % (2 * length)
        return np.minimum(places, 2 * length - 1 - places)

    def weights(self, length: int) -> np.ndarray:
        """The share of each patch that lies inside.

        What a patch gives to the mirror image is folded back, which keeps the mean. Without these weights
        the border would be stepped twice.
        """
        places, step = self._places(length), self.stride * self.scale
        inside = ((places >= 0) & (places < length)).reshape(-1, step)
        first, second = window(2 * step).reshape(2, step)
        return inside[:-1] @ first + inside[1:] @ second

    def _places(self, length: int) -> np.ndarray:
        step = self.stride * self.scale
        return np.arange(-step, self.count(length) * step) - self.shift


def window(size: int) -> np.ndarray:
    """Hann's, with a sum of 1."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 * (2 / size)


def nearest_patches(count: int, scale: int, other_count: int, other_scale: int) -> np.ndarray:
    """For each patch of one stage, the patch of another whose state it takes over."""
    return np.minimum(np.arange(count) * scale // other_scale, other_count - 1)


def patch_means(array: np.ndarray, stride: int) -> np.ndarray:
    """The windowed mean of each patch of the finest lattice."""
    lattice = Lattice(stride, 1, 0)
    first, second = window(2 * stride).astype(array.dtype).reshape(2, stride)
    for length in array.shape:  # each turn takes the first axis, and leaves it last
        cells = array[lattice.pixels(length)].reshape(-1, stride, *array.shape[1:])
        array = np.einsum("s,js...->...j", first, cells[:-1]) + np.einsum("s,js...->...j", second, cells[1:])
    return array


def reach(lattices: Sequence[Lattice]) -> int:
    """How far in from a cut the stages can tell that it was made, if it lies on all their strides."""

    def spread(way: int) -> int:
        edge = 0
        for stride, scale, shift in lattices:
            # To the end of the last patch that sees the edge, and one more for its neighbour.
            edge += -(edge + way * shift) % (stride * scale) + 2 * stride * scale
        return edge

    return max(spread(1), spread(-1))
