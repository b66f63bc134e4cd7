"""A stack that stays on disk, and is read and written a box at a time."""

from dataclasses import dataclass

import numpy as np

from ..arrays.axes import series_of, space_axes
from ..arrays.boxes import Box, extent, on_axes, starts, whole
from ..arrays.casting import input_clipping_losses
from ..arrays.header import Pixels
from ..arrays.notes import Note
from ..engine.chunked import StoredArray
from ..engine.part import Part
from ..engine.stack import Stack
from ..files.stores import Masked


@dataclass(frozen=True)
class StoredStack(Stack):
    """`pixels` is a store. Parts are read whole, unless they are to be cut into multiples of `tile`."""

    pixels: Masked
    tile: tuple[int, ...] | None = None

    def load(self, box: Box) -> Stack:
        """Read a box of the store, as a stack in memory."""
        return self.holding(self.pixels[box], box)

    def holding(self, pixels: Pixels, box: Box) -> Stack:
        """Return a stack in memory that holds these `pixels` for a box of this one."""
        return Stack.of_masked(
            pixels, self.header, self.spacing, self.result_type, origin=starts(box), sigma_map=self.sigma_map
        )

    def part(self, box: Box) -> Part:
        if self.tile is None:
            return self.load(box).part(whole(extent(box)))
        series = series_of(self.header, starts(box))
        return Part(
            StoredPart(self, box),
            self.channel_axis,
            None,
            self.part_spacing(),
            self.result_type,
            series,
            self.sigma_map_of(box),
            self.header.bayer,
        )


class StoredPart(StoredArray):
    """The part of a stored stack in `box`, with the axes (*space, [colour])."""

    def __init__(self, stack: StoredStack, box: Box) -> None:
        assert stack.tile
        header = stack.header
        self._stack, self._box = stack, box
        self._axes = [header.axes.index(letter) for letter in space_axes(header)]
        self.shape, self.dtype = stack.view(np.broadcast_to(0, header.shape), box).shape, header.dtype
        self.chunks = (*(stack.tile[axis] for axis in self._axes), *self.shape[len(self._axes) :])

    def box_in_stack(self, box: Box) -> Box:
        return on_axes(box, self._axes, self._box)

    def __getitem__(self, box: Box) -> np.ndarray:
        box = self.box_in_stack(box)
        return _with_mask(self._stack.load(box).part(whole(extent(box))))

    def to_output(self, box: Box, values: Pixels) -> tuple[Pixels, bool, tuple[Note, ...]]:
        """Turn the restored `values` of a box into what the output should hold there.

        Returns those pixels with the stack's axes, whether they hold any data, and warnings of clipping.
        """
        stack, box, header = self._stack, self.box_in_stack(box), self._stack.header
        keeps_type, everything = values.dtype == self.dtype, whole(extent(box))
        needs_input = header.extras or header.nodata or header.white or stack.pixels.masks or not keeps_type
        piece = stack.load(box) if needs_input else stack.holding(np.empty(extent(box), self.dtype), box)
        losses = () if keeps_type else input_clipping_losses(_with_mask(piece.part(everything)), values.dtype)
        result = piece.new_result(in_place=True)
        piece.write(result, everything, np.array(values) if header.nodata else np.ma.getdata(values))
        return result, piece.part(everything).has_data(), losses

    def to_errors(self, box: Box, values: Pixels) -> Pixels:
        """Give the error map of a box the stack's axes."""
        box = self.box_in_stack(box)
        piece = self._stack.holding(np.empty(extent(box), self.dtype), box)
        errors = piece.new_errors()
        piece.view(errors, whole(extent(box)))[...] = values
        return errors


def _with_mask(part: Part) -> np.ndarray:
    if part.mask is None:
        return part.image
    mask = part.mask if part.channel_axis is None else part.mask[..., None]
    return np.ma.MaskedArray(part.image, np.broadcast_to(mask, part.image.shape))
