"""The runner, which takes any plan through an image: whole, tile by tile, or lazily on Dask."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inverse._shared.compiled import serial
from inverse._shared.progress import is_displayed, stage
from inverse.descent import State
from inverse.descent.loop import Callback

from ..arrays.boxes import Box, boxes, extent, on_axes, shifted, starts, whole, with_halo
from ..arrays.casting import casting_losses, input_clipping_losses
from ..arrays.field import Field, NoValidPixel, copy_as
from ..arrays.notes import Note
from ..arrays.sample import Sample
from . import tiles
from .callbacks import for_user
from .chunked import ChunkedImage, array_axes
from .footprint import USUAL_COPIES, Footprint
from .plan import Outcome, Plan

_FAINT_LEVELS = 16  # Rounding is harmless to an image with more grey levels than this between its quartiles.
_QUARTILE_STRIDE = 7


def run_plan(
    plan: Plan,
    image: Field | ChunkedImage,
    sample: Sample,
    callback: Callback | None = None,
    *,
    measure_misfit: bool = False,
    with_errors: Plan | None = None,
) -> tuple[Any, Outcome]:
    """Apply `plan` to `image`, and return the result in the image's shape and type, with the outcome.

    A chunked image gives a lazy Dask array. `measure_misfit` costs one more pass over an image in memory.
    `with_errors` is the same plan with a step that gives the outcome an `uncertainty`, if that is wanted.
    """
    if isinstance(image, ChunkedImage):
        result, outcome = _run_lazily(plan, image, sample)
        return result, replace(outcome, uncertainty=with_errors and _lazy_errors(with_errors, image, sample))

    if with_errors:
        values, outcome = _run_whole(with_errors, image, callback)
        errors = image.to_errors(outcome.uncertainty)
        outcome = replace(Outcome() if image.is_constant else outcome, uncertainty=errors)
    elif plan.would_alter(image, plan.outcome):
        values, outcome = _run_in_memory(plan, image, sample, callback)
    else:
        values, outcome = image.raw, Outcome() if image.is_constant else plan.outcome
    if not plan.would_alter(image, outcome):
        return image.unchanged(), outcome.with_notes(*image.casting_losses(image.raw))
    if measure_misfit:
        outcome = replace(outcome, misfit=image.distance(values))
    outcome = outcome.with_notes(*image.casting_losses(values))
    return image.to_result(values), outcome


def _run_in_memory(
    plan: Plan, image: Field, sample: Sample, callback: Callback | None
) -> tuple[np.ndarray, Outcome]:
    """Apply the plan whole, unless it needs far more memory than the image and tiles would do as well.

    None of the built-in methods needs tiles in memory, but one that a user adds may.
    """
    if plan.by_blocks and plan.seamless and plan.copies > USUAL_COPIES and callback is None:
        footprint = plan.footprint(sample)
        if not tiles.is_allowed(footprint, sample.shape):
            return _run_by_tiles(plan, footprint, image), plan.predict_outcome(sample)
    return _run_whole(plan, image, callback)


def _run_whole(plan: Plan, image: Field, callback: Callback | None) -> tuple[np.ndarray, Outcome]:
    show = None if callback is None else for_user(callback, image)
    with stage("restoring", plan.total_steps) as advance:

        def after_step(state: State) -> None:
            advance()
            if show:
                show(state)

        return plan.apply(image, after_step if show or is_displayed() else None)


def _run_by_tiles(plan: Plan, footprint: Footprint, image: Field) -> np.ndarray:
    raw, valid = image.squeezed()
    pixels = raw if valid is None else np.ma.MaskedArray(raw, np.broadcast_to(~valid, raw.shape))
    tile = tiles.choose_tile(footprint, [footprint.grid] * len(footprint.shape))
    tile_boxes = boxes(footprint.shape, tile)
    runner = _BlockRunner(plan, footprint, 0, range(len(tile)), image.dtype)
    with stage("restoring", len(tile_boxes)) as advance:
        return np.ma.getdata(runner.restore_tiles(pixels, (0,) * len(tile), tile_boxes, advance))


def _run_lazily(plan: Plan, image: ChunkedImage, sample: Sample) -> tuple[Any, Outcome]:
    if not plan.seamless:
        with stage("calibrating on a typical region", unit=""):
            plan = plan.calibrated(sample.typical_region(plan.padding), sample)
    outcome = plan.predict_outcome(sample).with_notes(*_predict_losses(plan, sample, image.result_type))
    footprint = plan.footprint(sample)
    runner = _BlockRunner(plan, footprint, image.channel_axis, image.long_axes, image.result_type)
    return image.map_blocks(runner.dask_task, footprint), outcome


def _lazy_errors(plan: Plan, image: ChunkedImage, sample: Sample) -> Any:
    footprint, errors = plan.footprint(sample), image.for_errors()
    runner = _ErrorRunner(plan, footprint, image.channel_axis, image.long_axes, errors.result_type)
    return errors.map_blocks(runner.dask_task, footprint)


def _predict_losses(plan: Plan, sample: Sample, dtype: np.dtype) -> tuple[Note, ...]:
    """Judge what a lazy result will lose in `dtype` on the sample, as one block says little of the rest."""
    finite = sample.noise_tiles[np.isfinite(sample.noise_tiles)]
    if dtype.kind in "fc" or not finite.size:
        return ()
    trial = Field(sample.noise_tiles, 0, long_axes=range(len(sample.shape)), boxes=sample.noise_boxes)
    is_faint = np.ptp(np.quantile(finite[::_QUARTILE_STRIDE], (0.25, 0.75))) < _FAINT_LEVELS
    worth_trying = is_faint and plan.seamless and plan.would_alter(trial, plan.outcome)
    return casting_losses(plan.apply(trial)[0] if worth_trying else trial.raw, trial.raw, dtype, trial.valid)


@dataclass(frozen=True)
class _BlockRunner:
    """Applies a plan to pieces of an image. The pieces are plain or masked arrays with the image's axes."""

    plan: Plan
    footprint: Footprint
    channel_axis: int | None
    long_axes: Sequence[int]
    result_type: np.dtype

    def dask_task(self, block: np.ndarray, block_box: Box, tile_box: Box) -> np.ndarray:
        """Restore one block of a chunked image. Only the result's `tile_box` will be kept."""
        self._warn_of_clipping(block)
        axes = array_axes(self.long_axes, self.channel_axis)
        origin, tile = tuple(block_box[a].start for a in axes), tuple(tile_box[a] for a in axes)
        # A tile is at least one of the store's chunks, and that may be more than fits in memory.
        pieces = boxes(extent(tile), tiles.split_tile(self.footprint, extent(tile)))
        with serial():  # Dask already runs a task on each core.
            if len(pieces) == 1:
                return self._restore_block(block, origin)
            return self.restore_tiles(block, origin, [shifted(piece, starts(tile)) for piece in pieces])

    def restore_tiles(
        self,
        pixels: np.ndarray,
        origin: tuple[int, ...],
        tile_boxes: Sequence[Box],
        advance: Callable[[], object] = lambda: None,
    ) -> np.ndarray:
        """Return a copy of `pixels`, which start at `origin` in the image, with these tiles restored."""
        axes, everything = array_axes(self.long_axes, self.channel_axis), whole(pixels.shape)
        shape, result = [pixels.shape[axis] for axis in axes], self._untouched(pixels)
        for box in tile_boxes:
            block_box, tile_in_block = with_halo(box, shape, self.footprint.halo, self.footprint.grid)
            block = pixels[on_axes(block_box, axes, everything)]
            restored = self._restore_block(block, starts(shifted(block_box, origin)))
            result[on_axes(box, axes, everything)] = restored[on_axes(tile_in_block, axes, everything)]
            advance()
        return result

    def _warn_of_clipping(self, block: np.ndarray) -> None:
        for loss in input_clipping_losses(block, self.result_type):
            warnings.warn(loss, stacklevel=1)

    def _untouched(self, pixels: np.ndarray) -> np.ndarray:
        """Return the result for pixels that are not restored."""
        return copy_as(pixels, self.result_type)

    def _field(
        self, block: np.ndarray, origin: tuple[int, ...], result_type: np.dtype | None
    ) -> Field | None:
        try:
            return Field(
                block, self.channel_axis, long_axes=self.long_axes, result_type=result_type, origin=origin
            )
        except NoValidPixel:
            return None

    def _restore_block(self, block: np.ndarray, origin: tuple[int, ...]) -> np.ndarray:
        if not (field := self._field(block, origin, self.result_type)):
            return self._untouched(block)
        if self.plan.would_alter(field, self.plan.outcome):
            return field.to_result(self.plan.apply(field)[0])
        return block if self.result_type == block.dtype else field.unchanged()


class _ErrorRunner(_BlockRunner):
    """Returns the `uncertainty` in each outcome, and not the result."""

    def _warn_of_clipping(self, block: np.ndarray) -> None:
        """The map's type clips nothing."""

    def _untouched(self, pixels: np.ndarray) -> np.ndarray:
        return np.full(pixels.shape, np.nan, self.result_type)

    def _restore_block(self, block: np.ndarray, origin: tuple[int, ...]) -> np.ndarray:
        field = self._field(block, origin, None)
        return field.to_errors(self.plan.apply(field)[1].uncertainty) if field else self._untouched(block)
