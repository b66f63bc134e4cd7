"""Taking one job from its input file to its output: headers, checks, pixels, restoring and writing."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from inverse._shared.compiled import prefer_numpy, thread_count
from inverse._shared.progress import stage

from ..arrays.axes import axes_note, check_letters, part_count, space_axes, with_axes
from ..arrays.boxes import whole
from ..arrays.casting import can_hold
from ..arrays.header import Header, Pixels
from ..engine import tiles
from ..engine.sigma_map import aligned_with_stack
from ..engine.stack import Stack, for_each_part
from ..files import extras
from ..files.formats import format_by_suffix
from ..files.masks import MaskFile, apply_gdal_sidecars, parse_missing_values
from ..files.output import Output
from ..files.source import Source, open_source
from ..files.stores import Masked, PixelMask, Scratch, scratch_beside
from ..noise.places import rms
from ..report import Report
from . import memory
from .jobs import output_for
from .noise_files import SigmaFile, new_map, save_errors, save_noise, writer_for_map
from .record import history_line, requested_options, resolved_options
from .request import Job, Listener, Request
from .tasks import PartRun, Task
from .workers import Cluster, Threads

_MAX_PARTS = 10**6  # in one file; each leaves a report of some kilobytes
_MAX_NUMPY_VALUES = 1 << 19  # in all of a stack's parts together; more would repay Numba's start-up
# A file that needs more than this fraction of the free memory goes by chunks if it can. The need is only an
# estimate, and other programs grow too.
_COMFORTABLE_FRACTION = 0.5


class JobRunner:
    """Runs the jobs of one request, and holds what they share."""

    def __init__(self, request: Request, task: Task, listener: Listener, jobs: Sequence[Job]) -> None:
        task = task.with_uncertainty() if request.save_uncertainty else task
        self._request, self._task, self._listener = request, task, listener
        self._options = requested_options(request, task)
        self._has_one_job, self._spacing = len(jobs) == 1, request.spacing or None
        self._outputs = {old.resolve(): new for job in jobs for old, new in job.pairs().items()}
        self._nodata, self._uses_files_nodata = parse_missing_values(request.missing)
        self._mask = MaskFile(Path(request.mask), f"--mask {request.mask}") if request.mask else None
        self._sigma_file = SigmaFile(task.sigma_map) if isinstance(task.sigma_map, Path) else None
        self._memory, self._notes_reported = memory.MemoryPool(), 0
        self.cluster: Cluster | None = None

    def run(self, job: Job) -> None:
        start, request = time.perf_counter(), self._request
        decimal = {"point": ".", "comma": ",", None: None}[request.decimal]
        task, members = self._task, list(job.members)
        is_raw_output = bool((format := format_by_suffix(job.output)) and format.rewrites)
        if is_raw_output and not task.takes_mosaics:
            raise ValueError(f"{task.name} works on developed pictures, which DNG does not hold; write .tif")
        source = open_source(
            job.input,
            columns=request.column,
            decimal=decimal,
            members=members,
            developed=not task.takes_mosaics,
            undeveloped=is_raw_output,
        )
        self._mark_missing(source)
        job.headers = [self._working_header(header, source.notes) for header in source.headers]
        if (images := sum(map(part_count, job.headers))) > _MAX_PARTS:
            raise ValueError(
                f"it has {images:,} separate images, and the limit is {_MAX_PARTS:,}; see --axes"
            )
        output_of = partial(output_for, self._outputs, job.output, task.suffix)
        output = Output(
            job.output, source, job.headers, task.dtype, output_of, history_line(task.name, self._options)
        )
        job.dtype = None if task.dtype is None else task.dtype.name
        job.notes = source.notes  # The source may add to them as it decodes.
        job.notes += filter(None, map(axes_note, job.headers))
        for path in filter(None, (request.save_noise, request.save_uncertainty)):
            writer_for_map(Path(path), job.headers)
        if by_chunks := self._goes_by_chunks(source, output, job.headers):
            self._run_by_chunks(source, output, job)
        else:
            self._run_in_memory(source, output, job)
        if request.save_noise:
            self._save_noise(Path(request.save_noise), source, job, by_chunks=by_chunks)
        job.notes += dict.fromkeys(note for run in job.runs for note in run.report.notes)
        job.options = resolved_options(self._options, job.headers, job.runs)
        job.seconds = time.perf_counter() - start
        if request.save_psf and job.runs and (psf := job.runs[len(job.runs) // 2].report.psf) is not None:
            from .psf import save_psf

            save_psf(Path(request.save_psf), psf)
        if request.plot and job.runs:
            from .plot import draw

            draw(Path(request.plot), next(run for run in job.runs if run.pictures))

    def _mark_missing(self, source: Source) -> None:
        """Put into the headers the no-data values of the file, and of --missing."""
        if self._uses_files_nodata:
            source.notes += apply_gdal_sidecars(source)
            if any(0 in header.nodata for header in source.headers) and 0 not in self._nodata:
                source.notes.append("the file marks 0 as missing data; --missing none takes it as a value")
        else:
            source.headers, source.masks = [replace(header, nodata=()) for header in source.headers], {}
        source.headers = [header.with_nodata(self._nodata) for header in source.headers]
        for value in filter(math.isfinite, self._nodata):
            if not any(can_hold(header.dtype, value) for header in source.headers):
                source.notes.append(
                    f"--missing {value:g} marks nothing, as the file holds {source.headers[0].dtype}"
                )

    def _masks(
        self, source: Source, index: int, header: Header, scratch: Scratch | None = None
    ) -> tuple[list[PixelMask], list[PixelMask]]:
        """Return the file's own masks for one of its arrays, and the user's."""
        file_masks = [source.masks[index]] if self._uses_files_nodata and index in source.masks else []
        if self._mask is None:
            return file_masks, []
        return file_masks, [self._mask.aligned_with(header, source.metadata.orientation, scratch)]

    def _sigma_map(self, source: Source, header: Header, scratch: Scratch | None = None) -> Any:
        """Return the user's deviations for one of the file's arrays, if they were given as a map."""
        if self._sigma_file:
            return self._sigma_file.aligned_with(header, source.metadata.orientation, scratch)
        return None if self._task.sigma_map is None else aligned_with_stack(self._task.sigma_map, header)

    def _save_noise(self, path: Path, source: Source, job: Job, *, by_chunks: bool) -> None:
        """Write the map of the noise. The input is read again, as the result may have overwritten it."""
        [header] = job.headers
        with scratch_beside(path) as scratch:
            file_masks, user_masks = self._masks(source, 0, header, scratch if by_chunks else None)
            values = source.stores(scratch)[0] if by_chunks else source.read()[0]
            pixels = Masked(values, file_masks + user_masks)
            save_noise(path, source, pixels, header, _reports_by_label(job), scratch, by_chunks=by_chunks)

    def _working_header(self, header: Header, notes: list[str]) -> Header:
        """Return an array's header as --axes and the task interpret it."""
        if self._request.axes:
            header = with_axes(header, check_letters(self._request.axes))
        declared, header = space_axes(header), self._task.adapt_header(header, notes)
        spacing, space = self._request.spacing, space_axes(header)
        if spacing and len(spacing) not in (len(space), len(declared)):
            raise ValueError(f"--spacing needs one number for each of the axes {space}; see also --axes")
        return header

    def _goes_by_chunks(self, source: Source, output: Output, headers: Sequence[Header]) -> bool:
        """Decide whether the job goes by chunks. Raise ValueError if it must, but cannot."""
        needed, free = memory.bytes_needed(headers, self._task.copies, self._task.dtype), self._memory.total
        if source.holds_mosaic:
            if output.format.is_store or self._request.scheduler:
                raise ValueError(f"a {source.format.name} file cannot go by chunks; write it as a TIFF first")
            return False
        if source.format.is_store:
            way_out = f"use a copy that fits in memory (denoise {source.path} -o copy.tif --strength 0)"
            self._check_chunkable(headers, f"a {source.format.name} store is read", way_out)
        elif output.format.is_store:
            self._check_chunkable(headers, f"a {output.format.name} store is written", "write another format")
        elif self._request.scheduler:
            self._check_chunkable(headers, "--scheduler works", "leave out --scheduler")
        elif needed > _COMFORTABLE_FRACTION * free and source.streams and output.streams:
            cause = f"it needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:.1f} GB is free"
            try:
                self._check_chunkable(headers, f"{cause}, so it goes", "crop the input")
            except ValueError:
                if needed > free:
                    raise
                return False  # It is tight, but it fits.
        else:
            return False
        return True

    def _check_chunkable(self, headers: Sequence[Header], cause: str, way_out: str) -> None:
        if what := self._task.whole_image_flag() or (self._request.plot and "--plot"):
            raise ValueError(
                f"{cause} by chunks, and {what} cannot run by chunks; leave out {what}, or {way_out}"
            )
        premultiplied = [self._task.typical_footprint(h) for h in headers if h.alpha == "premultiplied"]
        if not all(tiles.is_allowed(footprint, footprint.shape) for footprint in premultiplied):
            raise ValueError(f"{cause} by chunks, which needs straight alpha, not premultiplied; {way_out}")
        extras.DASK.check(f"{cause} by chunks, which")

    def _run_in_memory(self, source: Source, output: Output, job: Job) -> None:
        task, images = self._task, sum(map(part_count, job.headers))
        with (
            stage(job.input.name, images, "image") if images > 1 else stage(job.input.name),
            self._memory.reserve(memory.bytes_needed(job.headers, task.copies, task.dtype)),
        ):
            stacks, result_type = [], None if source.holds_mosaic else task.dtype
            for index, (pixels, header) in enumerate(zip(source.read(), job.headers, strict=True)):
                file_masks, user_masks = self._masks(source, index, header)
                pixels = Masked(pixels, file_masks + user_masks)[whole(pixels.shape)]
                stack = Stack.of_masked(
                    pixels, header, self._spacing, result_type, source.metadata.orientation
                )
                stacks.append(replace(stack, sigma_map=self._sigma_map(source, header)))
            results = [stack.new_result(in_place=True) for stack in stacks]
            job.runs = self._restore_stacks(stacks, results)
            _note_empty(len(job.runs), job)
            job.notes += output.write(results, changed=any(run.changed for run in job.runs))
            self._keep_errors(source, stacks[0], job)

    def _keep_errors(self, source: Source, stack: Stack, job: Job) -> None:
        """Write the error map of a stack in memory, if that was asked for, and note its RMS."""
        maps = [run.report.uncertainty for run in job.runs]
        if path := self._request.save_uncertainty:
            job.uncertainty = save_errors(Path(path), source, stack, _reports_by_label(job))
        elif len(maps) == 1 and maps[0] is not None and (known := maps[0][maps[0] > 0]).size:
            job.uncertainty = float(rms(known))

    def _restore_stacks(self, stacks: Sequence[Stack], results: Sequence[Pixels]) -> list[PartRun]:
        """Restore every part that has data, into its stack's result."""
        parts = [
            (task, stack, box, result)
            for task, stack, result in zip(map(self._task.for_stack, stacks), stacks, results)
            for box in stack.boxes_with_data()
        ]

        def restore(index: int) -> PartRun:
            task, stack, box, result = parts[index]
            is_plotted = bool(self._request.plot) and index == len(parts) // 2
            return task.apply(stack, box, result, index, keep_pictures=is_plotted)

        sizes = [stack.view(result, box).size for _, stack, box, result in parts]
        is_one_image = sum(part_count(stack.header) for stack in stacks) == 1
        is_brief = self._has_one_job and (is_one_image or sum(sizes) <= _MAX_NUMPY_VALUES)
        with prefer_numpy() if is_brief else nullcontext():
            return for_each_part(
                restore, range(len(parts)), max(sizes, default=0), self._task.restorer.sequential
            )

    def _run_by_chunks(self, source: Source, output: Output, job: Job) -> None:
        from .by_chunks import ChunkedJob

        name, headers, free = job.input.name, job.headers, self._memory.total
        tile_bytes = tiles.tile_bytes(self._task.copies)
        count = int(max(min(thread_count(), free / tile_bytes - 1), 1))
        threads = Threads(count)
        # A format that cannot be streamed is held whole, even though the solver goes by chunks.
        held = 0 if output.streams and source.streams else memory.bytes_needed(headers)

        with ExitStack() as contexts:
            contexts.enter_context(self._memory.reserve(max(held, int(min(count * tile_bytes, free)))))
            scratch = contexts.enter_context(scratch_beside(job.output))
            errors, orientation = None, source.metadata.orientation
            if path := self._request.save_uncertainty:
                errors = contexts.enter_context(new_map(Path(path), source, headers[0], scratch))
            with stage(f"{name}: preparing", unit=""):
                outputs = contexts.enter_context(output.by_chunks(scratch, job.notes))
                if self._has_one_job:  # A wrong guess at the axes should not come to light hours later.
                    self.report_notes(job)
                    self._notes_reported = len(job.notes)
                stores = source.stores(scratch)
            chunked = ChunkedJob(
                name, self._task, self._spacing, threads, self.cluster or threads, scratch, errors
            )
            job.runs = [
                run
                for index, (store, header, levels) in enumerate(zip(stores, headers, outputs))
                for run in chunked.restore(
                    store,
                    header,
                    levels,
                    *self._masks(source, index, header, scratch),
                    self._sigma_map(source, header, scratch),
                    orientation,
                )
            ]
            job.uncertainty = errors.rms if errors else None
            _note_empty(len(job.runs), job)
            with stage(f"{name}: finishing", unit=""):
                contexts.close()

    def report_notes(self, job: Job) -> None:
        """Pass to the listener those of the job's notes that it has not had yet."""
        for note in dict.fromkeys(job.notes[self._notes_reported :]):
            self._listener.note(note, job.input)


def _reports_by_label(job: Job) -> dict[str, Report]:
    return {run.label: run.report for run in job.runs}


def _note_empty(usable: int, job: Job) -> None:
    """Note how many parts had no data. Raise ValueError if none had any, unless alpha explains that."""
    total = sum(map(part_count, job.headers))
    if not usable and not any(header.alpha for header in job.headers):
        raise ValueError("there is no valid pixel: all are NaN, infinite or marked as missing")
    if usable < total:
        what = f"{total - usable} of {total} parts" if usable else "the picture"
        job.notes.append(f"{what} had no visible, valid pixel, and stayed the same")
