"""Converting between an image's own channels and units, and those that solvers work in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inverse._shared.compiled import in_bands

_BATCH = 1 << 16  # pixels; a temporary array of this size stays in the processor's cache


def affine_map(
    matrix: np.ndarray, source: np.ndarray, target: np.ndarray, before: float = 0, after: float = 0
) -> None:
    """Set target = matrix · (source − before) + after. Both are contiguous (channel, ...), and may be one."""
    matrix = matrix.astype(target.dtype)
    source, target = source.reshape(len(source), -1), target.reshape(len(target), -1)

    def band(start: int, stop: int) -> None:
        for first in range(start, stop, _BATCH):
            batch = slice(first, min(first + _BATCH, stop))
            part, into = source[:, batch], target[:, batch]
            if matrix.size > 1:
                np.einsum("kc,ci->ki", matrix, part - before, out=into)
            else:
                np.multiply(np.subtract(part, before, out=into) if before else part, matrix[0, 0], out=into)
            if after:
                into += after

    in_bands(band, source.shape[1], source.size * len(matrix) // 32)


def mix_channels(matrix: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Return `matrix` applied across the channels of a (channel, *space) array."""
    if matrix.size == 1:
        return channels * channels.dtype.type(matrix[0, 0])
    return np.einsum("kc,c...->k...", matrix.astype(channels.dtype), channels)


@dataclass(frozen=True)
class Units:
    """A change of units: working values are `mixing` · (image − `offset`), and are of about size 1.

    Arrays are (channel, *space). A channel whose column of `mixing` is 0 takes no part.
    """

    mixing: np.ndarray
    offset: float = 0.0

    @cached_property
    def used(self) -> np.ndarray:
        """True for each of the image's channels that takes part."""
        return np.asarray(self.mixing.any(axis=0))

    @cached_property
    def unmixing(self) -> np.ndarray:
        inverse, matrix = np.zeros(self.mixing.shape[::-1]), self.mixing[:, self.used]
        invert = np.linalg.inv if len(matrix) == self.used.sum() else np.linalg.pinv
        inverse[self.used] = invert(matrix) if self.mixing.size > 1 else 1 / matrix
        return inverse

    @property
    def unit(self) -> float:
        """The RMS change of the image's channels that a change of 1 in each working channel makes."""
        return float(np.hypot.reduce(self.unmixing, axis=None) / len(self.mixing) ** 0.5)

    def working(self, image: np.ndarray, valid: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
        """Return a new contiguous array of working values, with 0 where the image is not valid."""
        work = np.array(image if self.used.all() else image[self.used], dtype, order="C")
        if valid is not None:
            work[:, ~valid] = self.offset
        affine_map(self.mixing[:, self.used], work, work, before=self.offset)
        return work

    def working_strip(self, strip: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
        """Do as `working` for a strip of floats. This takes fewer passes, but more temporary arrays."""
        values = strip if self.used.all() else strip[self.used]
        if valid is not None:
            values = np.where(valid, values, strip.dtype.type(self.offset))
        return mix_channels(self.mixing[:, self.used], values - self.offset if self.offset else values)

    def to_image(self, work: np.ndarray) -> np.ndarray:
        """Turn contiguous working values back into the image's units, in place."""
        affine_map(self.unmixing[self.used], work, work, after=self.offset)
        return work
