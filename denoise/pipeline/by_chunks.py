"""Restoring an array that is never in memory whole: from a store, task by task, to another store."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from inverse._shared.compiled import serial
from inverse._shared.progress import Advance, stage

from ..arrays.axes import Spacing, part_axes, space_axes
from ..arrays.boxes import Box, box_shape, boxes, extent, on_axes
from ..arrays.header import Header, Pixels, inverse_orientation, upright
from ..engine import tiles
from ..files.pyramid import downsample_box
from ..files.source import Levels
from ..files.stores import Masked, PixelMask, Scratch, Store, Upright
from .noise_files import MapFile
from .stored_stack import StoredPart, StoredStack
from .tasks import PartRun, Task
from .workers import Cluster, Graph, Threads

_TILE_STEP = 32  # Tiles grow by this much along an axis, if the output has no files for them to follow.
_MAX_DECODINGS = 8  # If each chunk would be decoded more often, it pays to unpack the whole array first.


class _Layout(NamedTuple):
    """How an array is divided among tasks.

    A task's box has the shape `tile`, or a multiple of that. It holds whole parts if `cut_axes` is empty, and
    otherwise a piece of one part, cut along those axes.
    """

    shape: tuple[int, ...]
    tile: tuple[int, ...]
    cut_axes: Sequence[int] = ()
    halo: int = 0

    def values_read(self, chunks: Sequence[int] | None = None) -> int:
        """Return how many values a task decodes, with its halo, from a store that has these chunks."""
        axes = enumerate(zip(self.shape, self.tile, chunks or [1] * len(self.tile)))
        return math.prod(
            min(n, c * (math.ceil(m / c) + 2 * math.ceil(self.halo / c) * (axis in self.cut_axes)))
            for axis, (n, m, c) in axes
        )


def _layout_for(header: Header, task: Task, file_shape: Sequence[int] | None) -> _Layout:
    """Lay tasks out on whole files of the output, so that no two of them write to one."""
    shape, footprint = header.shape, task.typical_footprint(header)
    within = [header.axes.index(letter) for letter in part_axes(header)]
    unit = file_shape or [_TILE_STEP if axis in within else 1 for axis in range(len(shape))]
    if tiles.is_allowed(footprint, footprint.shape):
        return _Layout(
            shape, tuple(n if axis in within else min(n, unit[axis]) for axis, n in enumerate(shape))
        )
    space = [header.axes.index(letter) for letter in space_axes(header)]
    tile = tiles.choose_tile(footprint, [unit[axis] for axis in space])
    one_part = [n if axis in within else 1 for axis, n in enumerate(shape)]
    return _Layout(shape, on_axes(tile, space, one_part), space, task.restorer.typical_halo)


class _Finished(NamedTuple):
    """What a task sends back: its box, its pixels unless it has written them, and its runs that had data."""

    box: Box
    pixels: Pixels | None
    runs: list[PartRun]
    errors: Pixels | None = None  # the box's error map, if one is wanted


def _deliver(target: Store | None, box: Box, pixels: Pixels, runs: list[PartRun]) -> _Finished:
    if target is None:
        return _Finished(box, pixels, runs)
    target[box] = pixels
    return _Finished(box, None, runs)


def _restore_whole_parts(task: Task, stored: StoredStack, target: Store | None, box: Box) -> _Finished:
    """Restore the small parts in `box`, exactly as they would be in memory."""
    stack = stored.load(box)
    result = stack.new_result(in_place=True)
    errors, runs = stack.new_errors() if task.restorer.uncertainty else None, []
    with serial():
        for part_box in stack.boxes_with_data():
            runs.append(run := task.apply(stack, part_box, result))
            if errors is not None:
                stack.write_errors(errors, part_box, run.report.uncertainty)
                run.report = replace(run.report, uncertainty=None)
    return _deliver(target, box, result, runs)._replace(errors=errors)


def _pass_through(task: Task, stored: StoredStack, target: Store | None, box: Box) -> _Finished:
    stack = stored.load(box)
    errors = stack.new_errors() if task.restorer.uncertainty else None
    return _deliver(target, box, stack.new_result(in_place=True), [])._replace(errors=errors)


def _deliver_tile(
    part: StoredPart,
    target: Store | None,
    run: PartRun,
    box: Box,
    values: Pixels,
    errors: Pixels | None = None,
) -> _Finished:
    pixels, has_data, losses = part.to_output(box, values)
    if losses:
        run = replace(run, report=replace(run.report, notes=(*run.report.notes, *losses)))
    finished = _deliver(target, part.box_in_stack(box), pixels, [run] if has_data else [])
    return finished if errors is None else finished._replace(errors=part.to_errors(box, errors))


def _tile_graph(task: Task, stack: StoredStack, box: Box, target: Store | None) -> tuple[Graph, list[Any]]:
    """Plan a large part from its sample, and return the tasks that restore and deliver each of its tiles."""
    part = stack.part(box)
    if not (restored := task.restorer.restore_unless_empty(part)):
        pieces = map(part.image.box_in_stack, boxes(part.image.shape, part.image.chunks))
        return _box_graph(partial(_pass_through, task, stack, target), list(pieces))
    lazy, report = restored
    # The error map needs a wider halo, and so may have smaller tiles.
    arrays = [lazy] if report.uncertainty is None else [lazy, report.uncertainty.rechunk(lazy.chunks)]
    report = replace(report, uncertainty=None)
    run = PartRun(stack.label(box), lazy.size, stack.header, report, spacing=stack.voxel_sizes())
    deliver = partial(_deliver_tile, part.image, target, run)
    deliveries = {
        (f"write-{lazy.name}", *index): (partial(deliver, tile), *((a.name, *index) for a in arrays))
        for index, tile in zip(np.ndindex(lazy.numblocks), boxes(lazy.shape, lazy.chunksize), strict=True)
    }
    return {key: work for array in arrays for key, work in array.dask.items()} | deliveries, list(deliveries)


def _box_graph(work: Callable[[Box], Any], pieces: Sequence[Box]) -> tuple[Graph, list[Any]]:
    name = f"denoise-{os.urandom(8).hex()}"
    graph = {(name, index): (partial(work, box),) for index, box in enumerate(pieces)}
    return graph, list(graph)


def _copy_or_downsample(source: Masked, target: Store, nodata: Sequence[float], box: Box) -> None:
    if source.shape == target.shape:
        target[box] = source.source[box]
    else:
        target[box] = downsample_box(source, target.shape, box, nodata, target.strided)


@dataclass
class ChunkedJob:
    """Restores the arrays of the input `name` from store to store.

    `workers` do the restoring. Copies to or from a working file stay on this machine's `threads`.
    """

    name: str
    task: Task
    spacing: Spacing
    threads: Threads
    workers: Threads | Cluster
    scratch: Scratch
    errors: MapFile | None = None

    def restore(
        self,
        source: Store,
        header: Header,
        levels: Levels,
        file_masks: Sequence[PixelMask] = (),
        user_masks: Sequence[PixelMask] = (),
        sigma_map: Any = None,
        orientation: int = 1,
    ) -> list[PartRun]:
        """Fill the levels of the output's pyramid: the first by restoring `source`, and the others from that.

        Downsampling skips what the file's masks hide, which is missing data. It does not skip the user's.
        All the arrays lie in the EXIF `orientation`. They are restored upright, as they are in memory.
        """
        turned = partial(Upright.of, header=header, orientation=orientation)
        source, finest, header = turned(source), turned(levels[0]), header.displayed(orientation)
        sigma_map = None if sigma_map is None else upright(sigma_map, header.axes, orientation)
        target, layout = finest, _layout_for(header, self.task, finest.file_chunks)
        if layout.values_read() > tiles.MAX_BLOCK_VALUES:  # Files of whole planes, say, make wasteful tiles.
            target = self.scratch.array(header.shape, self.task.dtype or header.dtype)
            layout = _layout_for(header, self.task, None)
        decodes_often = layout.values_read(source.chunks) > _MAX_DECODINGS * math.prod(layout.tile)
        may_unpack = not self.workers.remote and self.scratch.has_room(2 * header.nbytes)
        if source.chunks and decodes_often and may_unpack:
            packed, source = source, self.scratch.array(header.shape, header.dtype)
            self._copy("unpacking", packed, source, packed.chunks)

        pixels = Masked(source, [turned(mask) for mask in (*file_masks, *user_masks)])
        tile = layout.tile if layout.cut_axes else None
        stack = StoredStack(
            pixels, header, spacing=self.spacing, result_type=self.task.dtype, sigma_map=sigma_map, tile=tile
        )
        with self._stage(self.task.activity, len(boxes(header.shape, layout.tile))) as advance:
            runs = self._restore_stack(stack, target, layout, advance)

        if target is not finest:
            self._copy("packing", target, finest, finest.file_chunks)
        filled = [Upright.of(target, header, inverse_orientation(orientation))]
        for number, level in enumerate(levels[1:], 1):
            finer = [other for other in filled if np.greater_equal(other.shape, level.shape).all()]
            fine = filled[0] if file_masks or level.strided else finer[-1]
            self._copy(f"level {number}", fine, level, level.file_chunks, header.nodata, file_masks)
            filled.append(level)
        return runs

    def _stage(self, activity: str, total: int) -> AbstractContextManager[Advance]:
        return stage(f"{self.name}: {activity}", total, "block")

    def _copy(
        self,
        activity: str,
        source: Store,
        target: Store,
        unit: Sequence[int] | None,
        nodata: Sequence[float] = (),
        masks: Sequence[PixelMask] = (),
    ) -> None:
        """Fill `target` from `source`, which may be finer, in boxes that are whole multiples of `unit`."""
        shape = target.shape
        size = tiles.TILE_VALUES * math.prod(shape) // math.prod(source.shape)
        pieces = boxes(shape, box_shape(shape, unit or [1] * len(shape), range(len(shape)), size))
        tasks = _box_graph(partial(_copy_or_downsample, Masked(source, masks), target, nodata), pieces)
        with self._stage(activity, len(pieces)) as advance:
            (self.workers if source.file_chunks and target.file_chunks else self.threads).run(*tasks, advance)

    def _restore_stack(
        self, stack: StoredStack, target: Store, layout: _Layout, advance: Advance
    ) -> list[PartRun]:
        runs_by_position: dict[tuple[int, ...], list[PartRun]] = {}
        # Several machines cannot safely write to one file, so in that case the results come back here.
        workers_target = None if self.workers.remote and not target.file_chunks else target

        def receive(finished: _Finished) -> None:
            box, pixels, runs, errors = finished
            if self.errors and errors is not None:
                self.errors.write(box, errors)
            if pixels is not None:
                target[box] = pixels
            if runs:  # The tiles of one part have the same run, except that some add a warning to it.
                position = tuple(s.start for axis, s in enumerate(box) if axis not in layout.cut_axes)
                earlier = runs_by_position.get(position, runs)
                runs_by_position[position] = max(runs, earlier, key=lambda runs: len(runs[0].report.notes))
            for _ in boxes(extent(box), layout.tile):
                advance()

        task = self.task.for_stack(stack)
        if layout.cut_axes:
            for box in stack.part_boxes():  # They go in turn, as two parts may share a file.
                self.workers.run(*_tile_graph(task, stack, box, workers_target), receive)
        else:
            work = partial(_restore_whole_parts, task, stack, workers_target)
            self.workers.run(*_box_graph(work, boxes(layout.shape, layout.tile)), receive)
        return [run for position in sorted(runs_by_position) for run in runs_by_position[position]]
