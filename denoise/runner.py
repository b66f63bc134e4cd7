"""What a plan is, and how any plan is taken through an array: whole, by tiles, or lazily on Dask."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from inverse._compiled import serial
from inverse.descent.loop import Callback

from ._arrays import Field, NoValidPixel
from .blocks import USUAL_COPIES, Blocks, block_shape, block_size, boxes, widened
from .report import Outcome
from .sampling import Sample


class Plan(ABC):
    """What to do to an image, settled beforehand. It is small, and can be pickled for other processes.

    A plan that runs `by_blocks` gives the same result on a block as on the whole image, further than `halo`
    from the block's cut sides, provided that the block starts on a multiple of `grid`. It leaves a constant
    block as it is.
    """

    by_blocks = True
    halo = 0
    grid = 1
    copies = USUAL_COPIES  # of a block, in floats, that `apply` holds at once
    outcome = Outcome(iterations=1)  # as far as it is known beforehand

    @abstractmethod
    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        """New floats in the image's units, as (channel, *space), and how it went."""

    def foresee(self, sample: Sample) -> Outcome:
        """How it will go, for a lazy result."""
        return self.outcome


class Unchanged(Plan):
    """For an image that needs nothing done."""

    outcome = Outcome()

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        return np.empty(0), self.outcome  # after no steps, the values are not looked at


def run(
    plan: Plan,
    image: Field | Blocks,
    sample: Sample,
    callback: Callback | None = None,
    *,
    misfit: bool = False,
) -> tuple[Any, Outcome]:
    """The result in the image's shape and type, and how it went. The `misfit` costs a pass over it."""
    size = block_size(plan.copies)
    if isinstance(image, Blocks):
        work = partial(_lazy_block, plan, image.channel_axis, image.long_axes)
        outcome = plan.foresee(sample)
        misfits = outcome.history.get("misfit", [math.nan if outcome.iterations else 0.0])
        return image.map(work, plan.halo, plan.grid, size), replace(outcome, misfit=float(misfits[-1]))
    if image.is_constant:
        return image.unchanged(), Outcome()

    if plan.by_blocks and callback is None and plan.copies > USUAL_COPIES and image.raw.size > size:
        values, outcome = _by_tiles(plan, image, size), plan.outcome
    else:
        values, outcome = plan.apply(image, callback)
    if not outcome.iterations:
        return image.unchanged(), outcome
    if misfit:
        outcome = replace(outcome, misfit=image.distance(values))
    return image.cast(values), outcome


def _by_tiles(plan: Plan, image: Field, size: int) -> np.ndarray:
    """For a plan whose working arrays would dwarf the image."""
    raw, valid = image.squeezed()
    values, space = np.empty(raw.shape, image.dtype), range(raw.ndim - 1)
    tile = block_shape(raw.shape[1:], [plan.grid] * len(space), space, size // len(raw))
    for box in boxes(raw.shape[1:], tile):
        wider, inner = widened(box, raw.shape[1:], plan.halo, plan.grid)
        block, mask = raw[:, *wider].astype(image.dtype), None if valid is None else ~valid[wider]
        values[:, *box] = _block(plan, 0, space, block, mask)[:, *inner]
    return values


def _lazy_block(plan: Plan, channel_axis: int | None, axes: Sequence[int], block: np.ndarray) -> np.ndarray:
    with serial():  # Dask already has a task for each core
        return _block(plan, channel_axis, axes, block)


def _block(
    plan: Plan, channel_axis: int | None, axes: Sequence[int], block: np.ndarray, mask: Any = None
) -> np.ndarray:
    """`axes` are those along which the whole image is longer than 1, though this block may not be."""
    try:
        field = Field(block, channel_axis, mask, long_axes=axes)
    except NoValidPixel:
        return block
    return field.cast(plan.apply(field)[0]) if plan.outcome.iterations and not field.is_constant else block
