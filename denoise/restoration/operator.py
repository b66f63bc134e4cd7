"""A user's operator, checked against the data's shape, and repeated for each colour if it is a grey one."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from inverse.operators import Operator, as_operator
from inverse.operators.adapters import operator_for_data
from inverse.operators.base import Array, Shape, as_shape

from ..arrays.field import ChannelAxis, resolve_channel_axis


class _ForEachChannel(Operator):
    """Applies `inner` to each of `count` channels, which lie along `axis` of the input and of the output."""

    def __init__(self, inner: Operator, count: int, axis: int) -> None:
        self._inner, self._axis, self.is_complex = inner, axis, inner.is_complex
        self.input_shape, self.output_shape = (
            _with_axis(shape, axis, count) for shape in (inner.input_shape, inner.output_shape)
        )

    def _map(self, apply: Any, array: Array) -> Array:
        channels = np.moveaxis(array, self._axis, 0)
        return np.stack([apply(np.ascontiguousarray(channel)) for channel in channels], self._axis)

    def forward(self, x: Array) -> Array:
        return self._map(self._inner.forward, x)

    def adjoint(self, y: Array) -> Array:
        return self._map(self._inner.adjoint, y)


def _with_axis(shape: Shape, axis: int, length: int) -> Shape:
    """Return `shape` with a new axis, which is `axis` of the result."""
    place = axis % (len(shape) + 1)
    return (*shape[:place], length, *shape[place:])


def _without_axis(shape: Shape, axis: int) -> Shape:
    return tuple(n for index, n in enumerate(shape) if index != axis % len(shape))


def _data_colour_axis(data_shape: Shape, rows: int, channel_axis: ChannelAxis) -> int | None:
    """Return the axis along which the data hold several sets of `rows` values, or None if there is none."""
    if len(data_shape) < 2 or math.prod(data_shape) == rows:
        return None
    axis = (-1 if data_shape[-1] in (3, 4) else None) if channel_axis == "auto" else channel_axis
    if not isinstance(axis, int | np.integer) or not -len(data_shape) <= axis < len(data_shape):
        return None
    return int(axis) if math.prod(data_shape) == rows * data_shape[axis] else None


def _fitted(operator: Any, shape: Shape | None, data_shape: Shape) -> Operator:
    """Return `operator` as an `Operator` from `shape` to `data_shape`, which says if it is complex."""
    checked = operator_for_data(operator, shape, data_shape)
    if not checked.is_complex and np.iscomplexobj(checked.forward(np.ones(checked.input_shape, np.float32))):
        checked = copy.copy(checked)  # It does not say that it is complex, but it is.
        checked.is_complex = True
    return checked


def checked_operator(
    operator: Any, data_shape: Shape, shape: Sequence[int] | None, channel_axis: ChannelAxis
) -> tuple[Operator, int | None]:
    """Return the operator from the whole image to the whole data, and the image's colour axis, if any."""
    image_shape = None if shape is None else as_shape(shape)
    plain = as_operator(operator, allow_complex=True)
    axis = _data_colour_axis(data_shape, math.prod(plain.output_shape), channel_axis)
    if axis is None:
        whole = _fitted(operator, image_shape, data_shape)
        return whole, resolve_channel_axis(whole.input_shape, channel_axis)
    if image_shape and math.prod(image_shape) == math.prod(plain.input_shape) * data_shape[axis]:
        image_shape = _without_axis(image_shape, axis)
    grey = _fitted(operator, image_shape, _without_axis(data_shape, axis))
    whole = _ForEachChannel(grey, data_shape[axis], axis)
    return whole, resolve_channel_axis(whole.input_shape, axis)
