"""`Restorer`: a checked request to denoise or deblur, and its way through any array that the API takes."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from inverse._shared.compiled import serial
from inverse.descent import Reason, State
from inverse.descent.loop import Callback

from ..arrays import xarray
from ..arrays.axes import Spacing, header_for, mask_shape, part_axes, part_size, part_spacing
from ..arrays.boxes import Box
from ..arrays.casting import checked_type
from ..arrays.field import (
    ChannelAxis,
    NoValidPixel,
    checked_image,
    copy_as,
    resolve_channel_axis,
    working_type,
)
from ..arrays.header import Header
from ..report import Report, combine_reports
from . import tiles
from .chunked import is_chunked
from .part import Part
from .sigma_map import aligned_with_stack, checked_map
from .stack import Stack, for_each_part


class Restorer(ABC):
    """The checked arguments of `denoise` or `deblur`. It makes and runs a plan for each part it is given.

    The API and the commands both work through one.

    Attributes
    ----------
    typical_copies, typical_halo, typical_padding
        What its plans need, for callers that must budget memory before reading any pixel.
    sequential
        Whether parts must be restored one after another, because they share a random generator or a prior.
    uncertainty
        Whether each part's report gets an error map.
    """

    typical_copies: int
    typical_halo: int
    typical_padding = 0
    sequential = uncertainty = False

    @abstractmethod
    def restore(self, part: Part, callback: Callback | None = None) -> tuple[Any, Report]:
        """Return the restored part and its report. A chunked part gives a lazy result."""

    def restore_unless_empty(self, part: Part) -> tuple[Any, Report] | None:
        """Restore a chunked part, or return None if planning finds that it has no valid pixel."""
        try:
            return self.restore(part)
        except NoValidPixel:
            return None

    def options(self) -> dict[str, Any]:
        """Return the arguments that it was made from, by their names in the API, with defaults filled in."""
        return {}

    def with_uncertainty(self, wanted: bool) -> Self:
        other = copy.copy(self)
        other.uncertainty = wanted
        return other

    def check_plain_array(self, shape: tuple[int, ...], channel_axis: int | None) -> None:  # noqa: B027
        """Raise ValueError if an option does not fit an array whose axes have no letters."""

    def whole_image_option(self) -> tuple[str, ...] | None:
        """Return an option that needs the whole image in memory, if one does: its name, and perhaps value."""
        return None

    def adapt_header(self, header: Header) -> Header:
        """Return the header with the axes as this restorer needs them divided into parts."""
        return header

    def for_stack(self, stack: Stack) -> "Restorer":
        """Return the restorer for the parts of this stack. It may look at some of them first."""
        return self


def check_chunkable(image: Any, whole_image_option: tuple[str, ...] | None) -> None:
    """Raise ValueError if `image` is chunked, but an option that needs the whole image was given."""
    if whole_image_option and is_chunked(image):
        option = " ".join(whole_image_option)
        raise ValueError(f"{option} cannot run by chunks; leave it out, or pass a part that fits in memory")


def restore_array(
    restorer: Restorer,
    image: Any,
    *,
    axes: str | None,
    channel_axis: ChannelAxis,
    spacing: Spacing,
    mask: Any,
    dtype: DTypeLike | None,
    callback: Callback | None,
    sigma_map: Any = None,
) -> tuple[Any, Report]:
    """Restore a NumPy, Dask or xarray array. The arguments are as for `denoise`; see also `split_sigma`."""
    given = {"mask": mask} | ({} if sigma_map is None else {"sigma": sigma_map})
    if sigma_map is not None:
        sigma_map = checked_map(xarray.broadcast_by_name("sigma", sigma_map, image))
    result_type, labelled = checked_type(dtype), image if xarray.is_data_array(image) else None
    if labelled is not None:
        image, axes, spacing, mask = xarray.unlabel(labelled, axes, channel_axis, spacing, mask, result_type)
    check_chunkable(image, restorer.whole_image_option() or (callback and ("callback",)))
    if not (is_chunked(image) or np.ma.isMaskedArray(image)):
        image = checked_image(image)
    checked_image(np.zeros(1, image.dtype), result_type)

    if axes is None:
        channel_axis = resolve_channel_axis(image.shape, channel_axis)
        restorer.check_plain_array(image.shape, channel_axis)
        part = Part(image, channel_axis, mask, spacing, result_type, sigma_map=sigma_map)
        result, report = restorer.restore(part, callback)
    elif channel_axis != "auto":
        raise ValueError("give axes or channel_axis, not both; in axes, S is the colour axis")
    else:
        header = header_for(image.shape, image.dtype, axes)
        mask, header = _broadcast_mask(mask, header), restorer.adapt_header(header)
        sigma_map = None if sigma_map is None else aligned_with_stack(sigma_map, header)
        stack = Stack(
            image, header, mask, part_spacing(header, axes, spacing), result_type, sigma_map=sigma_map
        )
        result, report = _restore_stack(restorer.for_stack(stack), stack, callback)

    layout = {
        "axes": axes,
        "channel_axis": channel_axis,
        "spacing": spacing,
        "dtype": result_type and result_type.name,
    }
    report = replace(report, options={**report.options, **layout, **given})
    if labelled is None:
        return result, report
    errors = None if report.uncertainty is None else xarray.labelled_like(labelled, report.uncertainty)
    return xarray.relabel(labelled, result, result_type), replace(report, uncertainty=errors)


def _broadcast_mask(mask: Any, header: Header) -> Any:
    if mask is None:
        return None
    mask = mask.astype(bool) if is_chunked(mask) else np.asarray(mask, bool)
    return np.broadcast_to(mask.reshape(mask_shape(mask.shape, header)), header.shape)


class _Restored(NamedTuple):
    """A stack's result, its error map if that is wanted, and the report of each part that has data."""

    result: Any
    errors: Any
    reports: list[Report]


def _restore_stack(restorer: Restorer, stack: Stack, callback: Callback | None) -> tuple[Any, Report]:
    if not is_chunked(stack.pixels):
        result, errors, reports = _restore_in_memory(restorer, stack, callback)
    elif tiles.is_one_tile(part_size(stack.header)):
        result, errors, reports = _restore_small_parts_lazily(restorer, stack)
    else:
        result, errors, reports = _restore_large_parts_lazily(restorer, stack)
    if not reports:
        raise NoValidPixel
    return result, replace(combine_reports(reports), uncertainty=errors)


def _restore_in_memory(restorer: Restorer, stack: Stack, callback: Callback | None = None) -> _Restored:
    """Restore every part that has data. The callback sees the whole stack, and can stop all of the work."""
    result, steps, stopped = stack.new_result(), 0, False
    errors = stack.new_errors() if restorer.uncertainty else None

    def show_step(callback: Callback, box: Box, state: State) -> None:
        nonlocal steps, stopped
        steps += 1
        stack.write(result, box, state.x)
        try:
            callback(State(result, steps, state.values))
        except StopIteration:
            stopped = True
            raise

    def restore_part(box: Box) -> Report | None:
        if stopped:
            return None
        show = None if callback is None else partial(show_step, callback, box)
        values, report = restorer.restore(stack.part(box), show)
        stack.write(result, box, values)
        if errors is None:
            return report
        return replace(report, uncertainty=stack.write_errors(errors, box, report.uncertainty))

    sequential = restorer.sequential or callback is not None
    all_reports = for_each_part(restore_part, stack.boxes_with_data(), part_size(stack.header), sequential)
    reports = list(filter(None, all_reports))
    if len(reports) < len(all_reports):  # The callback may have stopped it just as a part was finished.
        reports[-1] = replace(reports[-1], reason=Reason.CALLBACK, converged=False)
    return _Restored(result, errors, reports)


def _restore_small_parts_lazily(restorer: Restorer, stack: Stack) -> _Restored:
    """Let each Dask task plan and restore whole parts, and report on the middle part alone.

    Planning all of them now would read the whole array, since a small part is its own sample.
    """
    import dask.array as da

    image, letters = stack.pixels, part_axes(stack.header)
    in_parts = image.rechunk({axis: -1 for axis, letter in enumerate(stack.header.axes) if letter in letters})
    masks = [] if stack.mask is None else [da.asarray(stack.mask).rechunk(in_parts.chunks)]

    def lazily(uncertainty: bool, meta: np.ndarray) -> Any:
        task = partial(
            _dask_task, restorer.with_uncertainty(uncertainty), replace(stack, pixels=None, mask=None)
        )
        return da.map_blocks(task, in_parts, *masks, meta=meta).rechunk(image.chunks)

    result = lazily(False, image._meta.astype(stack.result_type or image.dtype))
    errors = (
        lazily(True, np.empty((0,) * image.ndim, working_type(image.dtype))) if restorer.uncertainty else None
    )
    part_boxes = stack.part_boxes()
    middle = len(part_boxes) // 2
    for box in part_boxes[middle:] + part_boxes[:middle]:
        if restored := restorer.restore_unless_empty(stack.part(box)):
            return _Restored(result, errors, [restored[1]])
    return _Restored(result, errors, [])


def _dask_task(
    restorer: Restorer, template: Stack, pixels: np.ndarray, mask: Any = None, block_info: Any = None
) -> np.ndarray:
    origin: Sequence[int] = [start for start, _ in block_info[0]["array-location"]]
    with serial():  # Dask already runs a task on each core.
        restored = _restore_in_memory(restorer, replace(template, pixels=pixels, mask=mask, origin=origin))
    return restored.errors if restorer.uncertainty else restored.result


def _restore_large_parts_lazily(restorer: Restorer, stack: Stack) -> _Restored:
    """Plan each part now, from its sample, and join their lazy results."""
    import dask.array as da

    header, dtype = stack.header, stack.result_type or stack.pixels.dtype
    results, errors, reports = [], [], []
    for part in map(stack.part, stack.part_boxes()):
        if restored := restorer.restore_unless_empty(part):
            results.append(restored[0])
            errors.append(restored[1].uncertainty)
            reports.append(restored[1])
        else:
            results.append(part.image.map_blocks(copy_as, dtype, dtype=dtype))
            errors.append(da.full(part.image.shape, np.nan, dtype=working_type(part.image.dtype)))
    within = [header.axes.index(letter) for letter in part_axes(header)]
    separate = [axis for axis in range(len(header.axes)) if axis not in within]

    def joined(parts: list[Any]) -> Any:
        stacked = da.stack(parts).reshape(*(header.shape[axis] for axis in separate), *parts[0].shape)
        return stacked.transpose(np.argsort(separate + within).tolist()).rechunk(stack.pixels.chunks)

    return _Restored(joined(results), joined(errors) if restorer.uncertainty else None, reports)
