"""`Stack`: cuts an array with time points and channels into parts, and puts their results back."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from inverse._shared.compiled import in_threads, thread_count
from inverse._shared.progress import stage

from ..arrays.axes import Spacing, channel_letter, part_axes, series_of, space_axes
from ..arrays.boxes import Box, boxes, shifted, starts
from ..arrays.casting import avoid_nodata_values, casting_losses, full_scale, to_type
from ..arrays.field import copy_as, working_type
from ..arrays.header import Header, Pixels, is_sideways, upright
from ..arrays.notes import Note
from .part import Part

T = TypeVar("T")
_ISOTROPIC = 1e-3  # Voxel sizes that agree this closely differ only by the file's rounding.
_SMALL_PART = 1 << 22  # values; smaller parts run one to a core, and larger ones use all cores themselves


@dataclass(frozen=True)
class Stack:
    """An array whose `header` says which axes separate its parts. Each part is addressed by its box.

    Attributes
    ----------
    pixels
        A NumPy or Dask array.
    mask
        True at the values to leave alone, in the shape of `pixels`; or None.
    spacing
        The user's spacing for the axes of a part, which overrides the header's.
    result_type
        The type of the results, if it is not that of `pixels`.
    orientation
        The EXIF orientation. Parts are restored upright, so that a PSF's direction is as displayed.
    origin
        Where `pixels` starts in the array that the header describes, if it is only a piece of that.
    sigma_map
        The user's deviations, which broadcast against the whole array that the header describes; or None.
    """

    pixels: Any
    header: Header
    mask: Any = None
    spacing: Spacing = None
    result_type: np.dtype | None = None
    orientation: int = 1
    origin: Sequence[int] | None = None
    sigma_map: Any = None

    @staticmethod
    def of_masked(pixels: Pixels, header: Header, *arguments: Any, **keywords: Any) -> "Stack":
        """Return a stack whose `mask` is that of `pixels`, which may be a masked array."""
        mask = np.ma.getmask(pixels)
        return Stack(
            np.ma.getdata(pixels), header, None if mask is np.ma.nomask else mask, *arguments, **keywords
        )

    def part_boxes(self) -> list[Box]:
        """Return the box of each part, in C order."""
        part_letters, shape = part_axes(self.header), self.pixels.shape
        return boxes(
            shape, [n if letter in part_letters else 1 for letter, n in zip(self.header.axes, shape)]
        )

    def boxes_with_data(self) -> list[Box]:
        """Return the boxes of those parts of a stack in memory that have a valid pixel."""
        return [box for box in self.part_boxes() if self.part(box).has_data()]

    def part(self, box: Box) -> Part:
        """Return the part in `box`, with the axes (*space, [colour]), and without any alpha."""
        values, opacity = self.view(self.pixels, box), self._opacity(box)
        return Part(
            # Alpha is divided out first, or smoothing would blur the outline. `write` multiplies it back.
            values if opacity is None else values / opacity,
            self.channel_axis,
            self._mask_of(box),
            self.part_spacing(),
            self.result_type if opacity is None else None,
            series_of(self.header, self._index_of(box)),
            self.sigma_map_of(box),
            self.header.bayer,
        )

    def sigma_map_of(self, box: Box) -> Any:
        """Return the user's deviations for the part in `box`, with the part's axes; or None."""
        if self.sigma_map is None:
            return None
        everywhere = np.broadcast_to(self.sigma_map, self.header.shape)
        return self.view(everywhere, shifted(box, self.origin) if self.origin else box)

    def label(self, box: Box) -> str:
        """Return a name for the part in `box`, such as "T3 C1". It is empty if there is only one part."""
        header, part_letters = self.header, part_axes(self.header)
        positions = zip(header.axes, header.shape, self._index_of(box))
        label = " ".join(
            f"{letter}{i + 1}" for letter, n, i in positions if letter not in part_letters and n > 1
        )
        return label.replace("S", "C").replace("Q", "T")

    @property
    def channel_axis(self) -> int | None:
        """The colour axis of each part."""
        return -1 if self._colours > 1 else None

    def part_spacing(self) -> Spacing:
        """Return the user's spacing, or else the header's, or None if the voxels are cubes."""
        space, sizes = space_axes(self.header), self.header.spacing
        if self.spacing is not None and len(space) == 2 and np.shape(self.spacing) == (3,):
            return self.spacing[1:]  # A flat PSF has made the slices separate parts.
        if self.spacing is not None or not set(space) <= set(sizes):
            return self.spacing
        turned = dict(zip("YX", "XY")) if is_sideways(self.orientation) else {}
        spacing = tuple(sizes.get(turned.get(letter, letter), 1.0) for letter in space)
        return None if math.isclose(min(spacing), max(spacing), rel_tol=_ISOTROPIC) else spacing

    def voxel_sizes(self) -> tuple[float, ...] | None:
        """Return the spacing that a part is restored with, also for cubes; or None if none is known."""
        space, sizes = space_axes(self.header), self.header.spacing
        if (spacing := self.part_spacing()) is not None:
            return tuple(spacing)
        return (sizes[space[-1]],) * len(space) if set(space) <= set(sizes) else None

    def view(self, array: Any, box: Box) -> Any:
        """Return the part in `box` of any array shaped like `pixels`, as a view with the part's axes."""
        samples = self._all_samples(array, box)
        return samples[..., 0 if self._colours == 1 else slice(self._colours)] if self._colours else samples

    def new_result(self, *, in_place: bool = False) -> Pixels:
        """Return a copy of `pixels` in the result's type, for the parts' results to be written into.

        The units stay the same. Only alpha is rescaled, because opaque is each type's full scale. With
        `in_place`, return `pixels` itself if it has that type.
        """
        header, pixels = self.header, self.pixels
        if in_place and self._keeps_type:
            return pixels
        result = copy_as(pixels, self.result_type or pixels.dtype)
        if header.alpha and not self._keeps_type:
            old, new = (np.moveaxis(array, header.axes.index("S"), 0) for array in (pixels, result))
            scale = full_scale(result.dtype) / (header.white or full_scale(pixels.dtype))
            new[-header.extras] = to_type(old[-header.extras] * scale, result.dtype)
        return result

    def write(self, result: Pixels, box: Box, values: Pixels) -> bool:
        """Store a part's restored `values` in `result`, and return whether that changed anything.

        They are premultiplied again if need be, clipped at the header's white, and kept off no-data values,
        for which `values` may be overwritten.
        """
        data, target = self.view(self.pixels, box), self.view(np.ma.getdata(result), box)
        if (opacity := self._opacity(box)) is not None:
            if target.dtype.kind != "f":
                values = np.clip(values, 0, np.maximum(full_scale(target.dtype), data / opacity))
            values = to_type(values * opacity, target.dtype)
        if self._white:
            values = np.minimum(values, np.maximum(data, self._white))
        values = avoid_nodata_values(np.ma.getdata(values), data, self.header.nodata)
        # The first row nearly always settles it, which saves a pass over the rest.
        pairs = (target[:1], values[:1]), (target, values)
        changed = not all(np.array_equal(*pair, equal_nan=target.dtype.kind in "fc") for pair in pairs)
        target[...] = values
        return changed

    def new_errors(self) -> np.ndarray:
        """Return an array for the parts' error maps. What is not restored, such as alpha, stays NaN."""
        return np.full(self.pixels.shape, np.nan, working_type(self.pixels.dtype))

    def write_errors(self, errors: np.ndarray, box: Box, values: np.ndarray) -> np.ndarray:
        """Store a part's error map in `errors`, and return it as a view of that."""
        view, opacity = self.view(errors, box), self._opacity(box)
        view[...] = values if opacity is None else values * opacity
        return np.asarray(view)

    def clipping_losses(self, box: Box, values: Pixels) -> tuple[Note, ...]:
        """Return warnings of the signal that `write` cuts off at the header's white."""
        if not self._white:
            return ()
        return casting_losses(values, self.view(self.pixels, box), values.dtype, white=self._white)

    @property
    def _keeps_type(self) -> bool:
        return self.result_type is None or self.result_type.name == self.pixels.dtype.name

    @property
    def _white(self) -> int | None:
        """The header's white, which binds only a result of the input's own type."""
        return self.header.white if self._keeps_type else None

    @property
    def _colours(self) -> int:
        """The number of colours in a part, or 0 if it has no axis of samples."""
        letter = channel_letter(self.header)
        return self.header.length(letter) - self.header.extras * (letter == "S") if letter else 0

    def _index_of(self, box: Box) -> tuple[int, ...]:
        return starts(shifted(box, self.origin) if self.origin else box)

    def _all_samples(self, array: Any, box: Box) -> Any:
        """Return the part in `box` upright, with its colours and any alpha or other extra samples."""
        axes, part_letters = self.header.axes, part_axes(self.header)
        kept = "".join(letter for letter in axes if letter in part_letters)
        part = array[tuple(s if letter in part_letters else s.start for letter, s in zip(axes, box))]
        return upright(part, kept, self.orientation).transpose(
            [kept.index(letter) for letter in part_letters]
        )

    def _alpha(self, box: Box) -> Pixels | None:
        has_alpha = channel_letter(self.header) == "S" and self.header.alpha
        return self._all_samples(self.pixels, box)[..., self._colours] if has_alpha else None

    def _opacity(self, box: Box) -> Pixels | None:
        """Return the factor by which the colours have been premultiplied, or None if they have not."""
        if self.header.alpha != "premultiplied" or (alpha := self._alpha(box)) is None:
            return None
        opacity = np.where(alpha > 0, alpha / (self.header.white or full_scale(alpha.dtype)), 1)
        return opacity if self.channel_axis is None else opacity[..., None]

    def _mask_of(self, box: Box) -> Any:
        """Return True at a part's pixels that are masked, transparent or marked as missing; or None."""
        masks = [] if (alpha := self._alpha(box)) is None else [alpha == 0]
        has_colour = self.channel_axis is not None
        if self.mask is not None:
            masked = self.view(self.mask, box)
            masks.append(masked.any(axis=-1) if has_colour else masked)
        for value in self.header.nodata:
            equal = self.view(self.pixels, box) == value
            # A value that a colour could have, such as 0, must fill every channel. For -9999, one will do.
            combine = np.all if self.pixels.dtype.kind == "u" or 0 <= value <= 1 else np.any
            masks.append(combine(equal, axis=-1) if has_colour else equal)
        mask = reduce(operator.or_, masks) if masks else None
        return None if isinstance(mask, np.ndarray) and not mask.any() else mask


def for_each_part(
    work: Callable[[Any], T], items: Sequence[Any], size: int, sequential: bool = False
) -> list[T]:
    """Return `work` of each item, which stands for a part of up to `size` values, and count the parts.

    Small parts run side by side, unless they must be `sequential`.
    """
    if len(items) == 1:  # The progress of a lone part is counted in steps.
        return [work(items[0])]
    with stage("restoring", len(items), "image") as advance:

        def counted(item: Any) -> T:
            result = work(item)
            advance()
            return result

        if len(items) >= thread_count() and size <= _SMALL_PART and not sequential:
            return in_threads(counted, items)
        return [counted(item) for item in items]
