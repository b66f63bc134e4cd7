"""`Fault`: damage that is not noise, and is removed before the noise is measured."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays.boxes import Box, extent
from ..arrays.notes import Note
from ..arrays.sample import Sample


class Fault(ABC):
    """Stripes or impulses that were found in one image.

    `halo` is how far their removal reads, and `remaining_error` is the RMS of what it typically leaves.
    """

    halo = 1
    remaining_error = 0.0

    @property
    @abstractmethod
    def note(self) -> Note: ...

    @abstractmethod
    def remove(self, values: np.ndarray, box: Box) -> np.ndarray:
        """Return a corrected copy of the (channel, *space) floats in `box`. NaN marks an invalid pixel."""

    def count(self, before: np.ndarray, after: np.ndarray) -> int:
        """Return how many pixels to report as repaired, given values before and after the removal."""
        return 0

    def remove_from_tiles(self, values: np.ndarray, boxes: Sequence[Box]) -> np.ndarray:
        """Do as `remove`, for tiles that lie side by side as those of a sample do."""
        with np.errstate(over="ignore", invalid="ignore"):
            if len(boxes) == 1:
                return self.remove(values, boxes[0])
            axis = 1 + int(np.argmax(np.divide(values.shape[1:], extent(boxes[0]))))
            tiles = np.split(values, len(boxes), axis)
            return np.concatenate([self.remove(tile, box) for tile, box in zip(tiles, boxes)], axis)


def without(fault: Fault, sample: Sample) -> Sample:
    """Return the sample of the image from which `fault` has been removed."""
    return replace(
        sample,
        noise_tiles=fault.remove_from_tiles(sample.noise_tiles, sample.noise_boxes),
        trial_tiles=fault.remove_from_tiles(sample.trial_tiles, sample.trial_boxes),
        read=lambda boxes: [fault.remove_from_tiles(v, [box]) for v, box in zip(sample.read(boxes), boxes)],
    )
