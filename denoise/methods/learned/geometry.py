"""Where a stage's patches lie along one axis. Training, the reference and the kernels share this.

A stage works on the array shrunk by `scale`, in patches two strides wide. Patch j is centred on the pixel
edge j · stride · scale − shift, and the array is mirrored where a patch overhangs it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Lattice(NamedTuple):
    """The positions of one stage's patches along an axis."""

    stride: int
    scale: int
    shift: int  # in pixels, at most half a stride; staggered stages hide each other's grid

    @property
    def lead(self) -> int:
        """The number of mirrored pixels that the patches cover before the array starts."""
        return self.stride * self.scale + self.shift

    def count(self, length: int) -> int:
        """Return the number of patches. It ignores the shift, so that stages of one scale share a grid."""
        return -(-(length + self.stride // 2) // (self.stride * self.scale)) + 1

    def pixels(self, length: int) -> np.ndarray:
        """Return the pixel's index for each position that the patches cover, mirrored at the array's ends."""
        places = self._positions(length) % (2 * length)
        return np.minimum(places, 2 * length - 1 - places)

    def weights(self, length: int) -> np.ndarray:
        """Return the share of each patch that lies inside the array.

        What a patch adds to the mirror image is folded back, which keeps the mean. Without these weights
        the border would be stepped twice.
        """
        places, step = self._positions(length), self.stride * self.scale
        inside = ((places >= 0) & (places < length)).reshape(-1, step)
        first, second = hann_window(2 * step).reshape(2, step)
        return inside[:-1] @ first + inside[1:] @ second

    def _positions(self, length: int) -> np.ndarray:
        """Return the positions that the patches cover, including those beyond the array's ends."""
        step = self.stride * self.scale
        return np.arange(-step, self.count(length) * step) - self.shift


def stream_axis_first(values: Sequence[Any]) -> list[Any]:
    """Reorder `values`, which has one item for each axis, so that the kernels' streamed axis comes first."""
    return [values[-2], *values[:-2], values[-1]]


def hann_window(size: int) -> np.ndarray:
    """Return a Hann window that sums to 1."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 * (2 / size)


def nearest_patches(count: int, scale: int, other_count: int, other_scale: int) -> np.ndarray:
    """Return, for each patch of one stage, the patch of another stage whose state it takes over."""
    return np.minimum(np.arange(count) * scale // other_scale, other_count - 1)


def patch_means(array: np.ndarray, stride: int) -> np.ndarray:
    """Return the windowed mean of each patch of the finest lattice."""
    lattice, window = Lattice(stride, 1, 0), hann_window(2 * stride).astype(array.dtype)
    for length in array.shape:  # each pass reduces the first axis, and moves it to the end
        mirrored = array.take(lattice.pixels(length), 0)
        shape, step = (lattice.count(length), 2 * stride, *array.shape[1:]), mirrored.strides[0]
        patches = np.lib.stride_tricks.as_strided(mirrored, shape, (stride * step, *mirrored.strides))
        array = np.moveaxis(np.einsum("s,js...->j...", window, patches), 0, -1)
    return array


def reach(lattices: Sequence[Lattice]) -> int:
    """Return how many pixels in from a cut the stages' result can change, if it lies on all their strides."""

    def spread(direction: int) -> int:
        edge = 0
        for stride, scale, shift in lattices:
            # Go to the end of the last patch that sees the edge, and one stride more for its neighbour.
            edge += -(edge + direction * shift) % (stride * scale) + 2 * stride * scale
        return edge

    return max(spread(1), spread(-1))
