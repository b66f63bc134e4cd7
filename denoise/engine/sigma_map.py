"""A user's map of the noise's deviation: checking it, aligning it with the image, and reading it."""

from contextlib import suppress
from typing import Any

import numpy as np

from inverse._shared.checks import checked_real_array

from ..arrays.axes import mask_shape
from ..arrays.field import long_axes_of, spatial_shape
from ..arrays.header import Header
from ..noise.places import node_indices
from .chunked import is_chunked

# A plan carries its map, so a larger one is read only at the nodes of a grid of this size.
MAX_NODES = 1 << 24


def split_sigma(sigma: Any) -> tuple[Any, Any]:
    """Return the argument `sigma` as (a number or a model, a map), of which at least one is None."""
    is_map = isinstance(sigma, list | tuple) or getattr(sigma, "ndim", 0) > 0
    return (None, sigma) if is_map else (sigma, None)


def checked_map(values: Any) -> Any:
    """Return a map as an array after checking its values. A large Dask array is checked as it is read."""
    if is_chunked(values) and values.size > MAX_NODES:
        return values
    values = checked_real_array("sigma", values)
    distinct = _without_broadcasting(values)
    if not 0 <= distinct.min() <= distinct.max() < np.inf:
        raise ValueError("sigma must be finite and not negative at every pixel")
    return values


def _without_broadcasting(values: np.ndarray) -> np.ndarray:
    return values[tuple(slice(None if stride else 1) for stride in values.strides)]


def aligned_with_image(values: Any, shape: tuple[int, ...], channel_axis: int | None) -> Any:
    """Give a map all the axes of an image. It must broadcast against that, or have its axes of space."""
    if channel_axis is not None and values.shape == spatial_shape(shape, channel_axis):
        return np.expand_dims(values, channel_axis)
    aligned = (1,) * (len(shape) - values.ndim) + values.shape
    if len(aligned) > len(shape) or any(m not in (1, n) for m, n in zip(aligned, shape)):
        raise ValueError(f"sigma has the shape {values.shape}, but the image has {shape}")
    return values.reshape(aligned)


def aligned_with_stack(values: Any, header: Header) -> Any:
    """Give a map all the axes of a stack. It must broadcast against that, or cover a volume or a plane."""
    with suppress(ValueError):
        return values.reshape(mask_shape(values.shape, header))
    return aligned_with_image(values, header.shape, None)


def read_map(values: Any, shape: tuple[int, ...], channel_axis: int | None) -> np.ndarray:
    """Return an image's map as (channel, *nodes), for its long axes. An axis of length 1 is constant."""
    values = aligned_with_image(values, shape, channel_axis)
    values = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
    if isinstance(values, np.ndarray):
        values = _without_broadcasting(values)
    for axis, indices in enumerate(node_indices(values.shape[1:], MAX_NODES), 1):
        if len(indices) < values.shape[axis]:
            values = np.take(values, indices, axis)
    if is_chunked(values):  # This may itself be running in one of Dask's tasks.
        values = checked_map(values.compute(scheduler="synchronous"))
    nodes = [values.shape[1 + axis] for axis in long_axes_of(spatial_shape(shape, channel_axis))]
    return values.reshape(-1, *nodes).astype(np.result_type(values, np.float32), copy=False)
