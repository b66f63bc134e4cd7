"""Images that are not in memory: drawing their sample, and mapping a function over their blocks on Dask.

The sample does not depend on the chunks. Each tile is read with a halo, so that tiles meet without a seam.
"""

import copy
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from ..arrays.boxes import Box, boxes, on_axes, round_up, whole, with_halo
from ..arrays.field import (
    ChannelAxis,
    checked_image,
    long_axes_of,
    long_axis_spacing,
    nodata_limit,
    real_channels,
    resolve_channel_axis,
    spatial_shape,
    working_type,
)
from ..arrays.sample import Sample, draw_sample
from . import tiles
from .footprint import Footprint

BlockFunction = Callable[[np.ndarray, Box, Box], np.ndarray]
"""Takes a block, its box in the image, and its tile's box in the block. Returns an array of its shape."""


class StoredArray(ABC):
    """An array on disk, any box of which may be read by any thread or process, perhaps as a masked array.

    Its tiles are whole multiples of `chunks`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @abstractmethod
    def __getitem__(self, box: Box) -> np.ndarray: ...


def is_chunked(image: Any) -> bool:
    """Whether `image` is a Dask array or a `StoredArray`."""
    dask_array = sys.modules.get("dask.array")
    return isinstance(image, StoredArray) or (dask_array is not None and isinstance(image, dask_array.Array))


class ChunkedImage:
    """A checked Dask array or `StoredArray`: the counterpart of `Field` for an image not in memory."""

    def __init__(
        self,
        image: Any,
        channel_axis: ChannelAxis,
        mask: Any,
        spacing: Sequence[float] | None,
        result_type: np.dtype | None = None,
    ) -> None:
        if not all(map(math.isfinite, image.shape)):
            raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
        checked_image(np.broadcast_to(np.zeros((), image.dtype), image.shape), result_type)
        self.channel_axis = resolve_channel_axis(image.shape, channel_axis)
        self.result_type = result_type or image.dtype
        self._unmask_result = mask is not None and not np.ma.isMaskedArray(image._meta)
        self._image = image = image if mask is None else _masked(image, mask, self.channel_axis)
        self._store = image if isinstance(image, StoredArray) else _zarr_array_behind(image)
        self._space = spatial_shape(image.shape, self.channel_axis)
        self._spacing = long_axis_spacing(self._space, spacing)
        self.long_axes = long_axes_of(self._space)
        self._array_axes = array_axes(self.long_axes, self.channel_axis)

    def sample(self) -> Sample:
        import dask

        everything = whole(self._image.shape)
        convert = dask.delayed(partial(_as_sample_tile, channel_axis=self.channel_axis))
        fetch = (
            self._image.__getitem__ if self._store is None else dask.delayed(partial(getitem, self._store))
        )

        def read(boxes: Sequence[Box]) -> Sequence[np.ndarray]:
            return dask.compute(
                *(convert(fetch(on_axes(box, self._array_axes, everything))) for box in boxes)
            )

        return draw_sample(read, self._space, self._spacing)

    def for_errors(self) -> "ChunkedImage":
        """Return the same image, for a function that gives its error map: plain floats, with no mask."""
        other = copy.copy(self)
        other.result_type, other._unmask_result = working_type(self._image.dtype), True
        return other

    def map_blocks(self, function: BlockFunction, footprint: Footprint) -> Any:
        """Return the lazy result of `function` on each tile with its halo."""
        image, axes = self._image, self._array_axes
        if isinstance(image, StoredArray):
            chunk = [image.chunks[axis] for axis in axes]
        else:
            chunk = tiles.split_long_chunks(footprint, [image.chunksize[axis] for axis in axes])
        tile = on_axes(tiles.choose_tile(footprint, chunk), axes, image.shape)
        halo = on_axes(footprint.halo, axes, [0] * len(tile))
        result = (self._map_overlapping if self._store is None else self._map_from_store)(
            function, tile, halo, footprint.grid
        )
        return result if isinstance(image, StoredArray) else result.rechunk(image.chunks)

    def _map_overlapping(
        self, function: BlockFunction, tile: Sequence[int], halo: Sequence[int], grid: int
    ) -> Any:
        """Let Dask pass the halos between neighbouring tiles."""
        import dask.array as da

        image, halo = self._image, [round_up(width, grid) for width in halo]
        chunks = tuple(_aligned_chunks(*along_axis, grid) for along_axis in zip(image.shape, tile, halo))
        result = image.rechunk(chunks).map_overlap(
            partial(_call_on_overlap, function, chunks, halo),
            {axis: width if len(chunks[axis]) > 1 else 0 for axis, width in enumerate(halo)},
            boundary="none",
            meta=image._meta.real.astype(self.result_type),
        )
        return da.ma.getdata(result) if self._unmask_result else result

    def _map_from_store(
        self, function: BlockFunction, tile: Sequence[int], halo: Sequence[int], grid: int
    ) -> Any:
        """Let each task read its own block.

        Through Dask, tasks would share chunks, and a whole slab of those would wait in memory.
        """
        import dask.array as da
        from dask.base import tokenize

        shape = self._image.shape
        chunks = da.core.normalize_chunks(tile, shape)
        name, tasks = f"denoise-{tokenize(self._store, function, chunks)}", {}
        for index, box in zip(np.ndindex(*map(len, chunks)), boxes(shape, tile)):
            block_box, tile_box = with_halo(box, shape, halo, grid)
            tasks[(name, *index)] = (partial(_call_on_store, function, self._store, block_box, tile_box),)
        return da.Array(tasks, name, chunks, meta=np.empty((0,) * len(chunks), self.result_type))


def array_axes(spatial_axes: Sequence[int], channel_axis: int | None) -> list[int]:
    """Convert the numbers of axes of space to their numbers in an array that also has a colour axis."""
    return [axis + (channel_axis is not None and axis >= channel_axis) for axis in spatial_axes]


def _aligned_chunks(length: int, side: int, halo: int, grid: int) -> tuple[int, ...]:
    """Cut `length` into chunks of about `side`, on the grid.

    None is thinner than `halo`, because Dask would resize such a chunk without regard to the grid.
    """
    from dask.array.overlap import ensure_minimum_chunksize

    side = round_up(side, grid)
    if length <= max(side, halo):
        return (length,)
    cells = [(s.stop - s.start) // grid for (s,) in boxes([length], [side]) if s.stop - s.start >= grid]
    *first, last = (grid * n for n in ensure_minimum_chunksize(halo // grid, cells))
    return (*first, last + length % grid)


def _zarr_array_behind(array: Any) -> Any:
    """Return the Zarr array of which a Dask array is a plain reading, or None."""
    zarr, layers = sys.modules.get("zarr"), array.dask.layers
    original = layers.get(f"original-{array.name}")
    if zarr is None or original is None or len(layers) != 2:
        return None
    source = original[f"original-{array.name}"]
    source = getattr(source, "value", source)
    if not isinstance(source, zarr.Array) or (source.shape, source.dtype) != (array.shape, array.dtype):
        return None
    from dask.array import core

    # `from_array` may have been given a function of the user's, which could scale or mask what it reads.
    reader = getattr(getattr(layers[array.name], "task", None), "func", None)
    return source if reader in (getitem, core.getter, core.getter_nofancy, core.getter_inline) else None


def _masked(image: Any, mask: Any, channel_axis: int | None) -> Any:
    import dask.array as da

    mask = da.asarray(mask).astype(bool)
    if mask.shape != image.shape:
        if mask.shape != spatial_shape(image.shape, channel_axis):
            raise ValueError(f"mask has the shape {mask.shape}, but the image has {image.shape}")
        mask = da.broadcast_to(da.expand_dims(mask, channel_axis), image.shape)
    return da.ma.masked_array(image, mask.rechunk(image.chunks))


def _call_on_store(function: BlockFunction, store: Any, block_box: Box, tile_box: Box) -> np.ndarray:
    return function(store[block_box], block_box, tile_box)[tile_box].copy()


def _call_on_overlap(
    function: BlockFunction,
    chunks: Sequence[Sequence[int]],
    halo: Sequence[int],
    block: np.ndarray,
    block_id: Sequence[int] = (),
) -> np.ndarray:
    box = tuple(slice(sum(sides[:i]), sum(sides[: i + 1])) for sides, i in zip(chunks, block_id))
    return function(block, *with_halo(box, list(map(sum, chunks)), halo, 1))


def _as_sample_tile(pixels: np.ndarray, channel_axis: int | None) -> np.ndarray:
    """Convert pixels to squeezed (channel, *space) floats, with NaN where they are invalid."""
    floats = np.promote_types(working_type(pixels.dtype), np.complex64 if pixels.dtype.kind == "c" else "f4")
    values = np.ma.filled(pixels.astype(floats), np.nan)
    values = real_channels(values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0))
    values[np.abs(values) >= nodata_limit(pixels.dtype)] = np.nan
    return values.reshape(len(values), *[n for n in values.shape[1:] if n > 1] or [1])
