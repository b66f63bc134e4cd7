"""The grid that diffusion runs on, and how well its faces conduct."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays.units import Units, mix_channels
from ..surroundings import map_strips

WEIGHT_REACH = 3  # the distance in cells over which an image's value can affect the weight of a face
# The byte that stands for 1. Weights and levels are bytes, so that a sweep reads little besides the image.
BYTE_ONE = 255


def inside(axes: int) -> tuple[Any, ...]:
    """Return the index that leaves out the ghost cells."""
    return (..., *(slice(1, -1),) * axes)


class Grid:
    """The layout of the arrays that diffuse, and the weights of the faces between their cells.

    Arrays on a grid have a ghost cell at both ends of each axis, which repeats its neighbour.
    In such an array, flattened, the neighbour along an axis is always one stride away, so one loop
    serves signals, images and volumes. `weights[axis]` belongs to the face between a cell and the next,
    and is 0 where either is a ghost or is masked. `level` is the local noise deviation, relative to the
    largest. `gains` weigh the channels in |∇w|², which is only the difference across a face unless
    `isotropic`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        spacing: Sequence[float],
        gains: np.ndarray,
        valid: np.ndarray | None,
        *,
        isotropic: bool,
    ) -> None:
        self.shape, self.spacing, self.gains = shape, tuple(spacing), gains
        self.isotropic, self.level_varies = isotropic, False
        self.padded = tuple(n + 2 for n in shape)
        self.strides = tuple(math.prod(self.padded[axis + 1 :]) for axis in range(len(shape)))
        self.inside = inside(len(shape))
        self.cells = math.prod(shape) if valid is None else int(np.count_nonzero(valid))
        # By Gershgorin's theorem this is at most 2 / λ_max, where the diffusivity is 1.
        self.stability_limit = 1 / (2 * sum(1 / h**2 for h in self.spacing))
        self.level = np.full(self.padded, BYTE_ONE, np.uint8)
        self._valid = valid

    @cached_property
    def weights(self) -> np.ndarray:
        """The faces' weights, as (axis, *padded).

        They are built on first use, which keeps them out of memory while the levels are fitted.
        """
        all_weights = np.full((len(self.shape), *self.padded), BYTE_ONE, np.uint8)
        for axis, weights in enumerate(all_weights):
            ghosts = all_weights.swapaxes(0, axis + 1)
            ghosts[0] = ghosts[-1] = weights.swapaxes(0, axis)[-2] = 0
            if self._valid is not None:
                valid = self._valid.swapaxes(0, axis)
                weights[self.inside].swapaxes(0, axis)[:-1] *= valid[:-1] & valid[1:]
        return all_weights

    def new(self, channels: int, dtype: np.dtype) -> np.ndarray:
        """Return an uninitialised array on the grid.

        Only the ghost cells before the first cell and after the last are set, to 0, as no kernel writes
        them.
        """
        array = np.empty((channels, *self.padded), dtype)
        flat, ends = array.reshape(channels, -1), sum(self.strides)
        flat[:, :ends] = flat[:, -ends:] = 0
        return array

    def mirror(self, array: np.ndarray) -> np.ndarray:
        """Fill the ghost cells of `array` in place, and return it."""
        for axis in range(1, array.ndim):
            line = array.swapaxes(0, axis)
            line[0], line[-1] = line[1], line[-2]
        return array

    def working(self, units: Units, image: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return `image` in working units, as an array on the grid."""
        work = self.new(len(units.mixing), dtype)
        cells = work[self.inside]

        def convert(rows: slice) -> None:
            cells[:, rows] = units.working_strip(np.ascontiguousarray(image[:, rows], dtype))

        map_strips(convert, image.shape)
        if self._valid is not None:
            _fill_gaps(cells, self._valid)
        return self.mirror(work)


def from_grid(units: Units, work: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Undo `Grid.working`, and return the image. The channels that were not used are copied from `image`."""
    result, cells = np.empty(image.shape, work.dtype), work[inside(work.ndim - 1)]

    def convert(rows: slice) -> None:
        np.add(mix_channels(units.unmixing, cells[:, rows]), units.offset, out=result[:, rows])

    map_strips(convert, image.shape)
    result[~units.used] = image[~units.used]
    return result


def _fill_gaps(image: np.ndarray, valid: np.ndarray) -> None:
    """Extend a (channel, *space) image into its gaps, so that they do not look like edges.

    Beyond `WEIGHT_REACH` cells, a gap is set to 0.
    """
    np.copyto(image, 0, where=~valid)
    known = valid.copy()
    for _ in range(WEIGHT_REACH):
        for axis in range(known.ndim):
            values, has_value = image.swapaxes(1, axis + 1), known.swapaxes(0, axis)
            for source, target in ((slice(-1), slice(1, None)), (slice(1, None), slice(-1))):
                newly_filled = has_value[source] & ~has_value[target]
                values[:, target][:, newly_filled] = values[:, source][:, newly_filled]
                has_value[target] |= newly_filled
