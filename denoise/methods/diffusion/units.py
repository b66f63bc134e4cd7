"""Between an image's own channels and units and those that diffusion works in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inverse._compiled import in_bands

from .grid import Grid, fill_gaps, inside

REACH = 3  # cells from which an image's value can affect the weight of a face
_BLOCK = 1 << 16


def combine(
    matrix: np.ndarray, source: np.ndarray, target: np.ndarray, before: float = 0, after: float = 0
) -> None:
    """target = matrix · (source − before) + after, for contiguous (channel, ...) arrays, which may be one."""
    matrix = matrix.astype(target.dtype)
    source, target = source.reshape(len(source), -1), target.reshape(len(target), -1)

    def band(start: int, stop: int) -> None:
        for first in range(start, stop, _BLOCK):
            block = slice(first, min(first + _BLOCK, stop))
            part, into = source[:, block], target[:, block]
            if matrix.size > 1:
                np.einsum("kc,ci->ki", matrix, part - before, out=into)
            else:
                np.multiply(np.subtract(part, before, out=into) if before else part, matrix[0, 0], out=into)
            if after:
                into += after

    in_bands(band, source.shape[1], source.size * len(matrix) // 32)


@dataclass(frozen=True)
class Units:
    """Working values are `mixing` · (image − `offset`): near 0, and near 1 in size, whatever the image's."""

    mixing: np.ndarray
    offset: float

    def enter(self, image: np.ndarray, valid: np.ndarray | None, grid: Grid, dtype: np.dtype) -> np.ndarray:
        work, used = grid.new(len(self.mixing), dtype), self.mixing.any(axis=0)
        for into, channel in zip(work, np.flatnonzero(used)):
            into[grid.inside] = image[channel]
        if valid is not None:
            fill_gaps(work[grid.inside], valid, REACH, self.offset)
        combine(self.mixing[:, used], grid.mirror(work), work, before=self.offset)
        return work

    @property
    def unit(self) -> float:
        """The RMS change of the image's channels that a change of 1 in each working channel makes."""
        return float(np.hypot.reduce(self.unmixing, axis=None) / len(self.mixing) ** 0.5)

    @cached_property
    def unmixing(self) -> np.ndarray:
        used = self.mixing.any(axis=0)
        inverse = np.zeros(self.mixing.shape[::-1])
        inverse[used] = np.linalg.inv(self.mixing[:, used]) if self.mixing.size > 1 else 1 / self.mixing
        return inverse

    def leave(self, work: np.ndarray, image: np.ndarray) -> np.ndarray:
        """`work` is used up. Channels that `mixing` leaves out are taken from `image`."""
        used = np.asarray(self.mixing.any(axis=0))
        combine(self.unmixing[used], work, work, after=self.offset)
        result, channels = np.empty(image.shape, work.dtype), iter(work[inside(work.ndim - 1)])
        for into, original, changed in zip(result, image, used):
            into[...] = next(channels) if changed else original
        return result
