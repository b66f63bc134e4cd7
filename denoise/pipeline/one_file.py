"""One file's way: header, checks, pixels, parts, solver, output."""

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path

from inverse._compiled import in_threads, one_off, thread_count

from ..blocks import block_size
from ..files import extras, parts
from ..files.output import Output
from ..files.parts import Part
from ..files.source import Header, Pixels, Source, open_source
from ..files.stores import scratch_beside
from . import memory
from .request import Count, Job, Listener, Request, Stage
from .tasks import Run, Task
from .workers import Cluster, Threads

_SMALL_PART = 1 << 22  # values; smaller parts go one to a core, and larger ones use all the cores themselves
_FEW_VALUES = 1 << 19  # in all parts together; more would repay Numba's start-up
_TASK_BYTES = 500_000_000  # for a block, at most
_COMFORTABLE = 0.5  # of the free memory; the need is only an estimate, and other programs grow too


class Pipeline:
    """What the jobs of one request share. A job that is `alone` tells its own progress."""

    def __init__(
        self, request: Request, task: Task, listener: Listener, cancel: threading.Event, *, alone: bool
    ) -> None:
        self._request, self._task, self._listener = request, task, listener
        self._cancel, self._alone = cancel, alone
        self._progress = (listener if alone else Listener()).progress
        self._budget, self._notes_told = memory.Budget(), 0
        self.cluster: Cluster | None = None

    def run(self, job: Job) -> None:
        start, request = time.perf_counter(), self._request
        decimal = {"point": ".", "comma": ",", None: None}[request.decimal]
        source = open_source(job.input, columns=request.column, decimal=decimal)
        job.headers = [self._working_header(header, source.notes) for header in source.headers]
        output = Output(job.output, source, job.headers)
        job.notes = [*source.notes, *filter(None, map(parts.axes_note, job.headers))]
        if self._goes_by_chunks(source, output, job.headers):
            self._run_by_chunks(source, output, job)
        else:
            self._run_in_memory(source, output, job)
        job.notes += dict.fromkeys(note for run in job.runs for note in run.report.notes)
        job.seconds = time.perf_counter() - start
        if request.plot and job.runs:
            from .plot import draw

            draw(Path(request.plot), next(run for run in job.runs if run.pictures))

    def _working_header(self, header: Header, notes: list[str]) -> Header:
        if self._request.axes:
            header = parts.with_axes(header, parts.check_letters(self._request.axes))
        header = self._task.adapt(header, notes)
        spacing, space = self._request.spacing, parts.space_axes(header)
        if spacing and len(spacing) != len(space):
            raise ValueError(f"--spacing needs one number for each of the axes {space}; see also --axes")
        return header

    def _goes_by_chunks(self, source: Source, output: Output, headers: Sequence[Header]) -> bool:
        """Raises if it must, and cannot."""
        needed, free = memory.needed(headers, self._task.copies), self._budget.total
        if source.format.is_store:
            way_out = f"use a copy that fits in memory (denoise {source.path} -o copy.tif --strength 0)"
            self._check_chunkable(headers, f"a {source.format.name} store is read", way_out)
        elif output.format.is_store:
            self._check_chunkable(headers, f"a {output.format.name} store is written", "write another format")
        elif self._request.scheduler:
            self._check_chunkable(headers, "--scheduler works", "leave out --scheduler")
        elif needed > _COMFORTABLE * free and source.streams and output.streams:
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
        if what := self._task.needs_whole or (self._request.plot and "--plot"):
            advice = way_out if what == self._task.name else f"leave out {what}, or {way_out}"
            raise ValueError(f"{cause} by chunks, and {what} cannot run by chunks; {advice}")
        block = block_size(self._task.copies)
        if any(h.alpha == "premultiplied" and parts.part_size(h) > block for h in headers):
            raise ValueError(f"{cause} by chunks, which needs straight alpha, not premultiplied; {way_out}")
        extras.DASK.check(f"{cause} by chunks, which")

    def _run_in_memory(self, source: Source, output: Output, job: Job) -> None:
        images = sum(map(parts.part_count, job.headers))
        counted = (images, "image") if images > 1 else ()
        with (
            self._progress(job.input.name, *counted) as count,
            self._budget.reserve(memory.needed(job.headers, self._task.copies)),
        ):
            arrays = source.read()
            usable = [
                each
                for pixels, header in zip(arrays, job.headers, strict=True)
                for each in self._parts(pixels, header, source.metadata.orientation)
            ]
            _note_empty(len(usable), job)
            job.runs = self._restore_all(usable, count, several=images > 1)
            job.notes += output.write(arrays, changed=any(run.changed for run in job.runs))

    def _parts(self, pixels: Pixels, header: Header, orientation: int) -> list[tuple[Part, Task]]:
        """Those that have data, each with its task."""
        task = self._task.for_array(
            header, lambda box: next(parts.split(pixels[box], header, orientation)).frame()
        )
        pieces = parts.split(pixels, header, orientation, self._request.spacing)
        return [(part, task) for part in pieces if part.has_data()]

    def _restore_all(self, usable: Sequence[tuple[Part, Task]], count: Count, *, several: bool) -> list[Run]:
        """Count each of `several` parts, or else each step of the one."""
        few = not several or sum(part.values.size for part, _ in usable) <= _FEW_VALUES
        manner = one_off if self._alone and few else nullcontext

        def after_step(_: object) -> None:
            if self._cancel.is_set():
                raise KeyboardInterrupt
            if not several:
                count()

        def work(index: int) -> Run:
            keep = bool(self._request.plot) and index == len(usable) // 2
            with manner():
                part, task = usable[index]
                run = task.apply(part, index, after_step, keep=keep)
            if several:
                count()
            return run

        if len(usable) >= thread_count() and max(part.values.size for part, _ in usable) <= _SMALL_PART:
            return in_threads(work, range(len(usable)))
        return [work(index) for index in range(len(usable))]

    def _run_by_chunks(self, source: Source, output: Output, job: Job) -> None:
        from .by_chunks import Stream

        headers, free = job.headers, self._budget.total
        count = int(max(min(thread_count(), free / _TASK_BYTES - 1), 1))
        threads = Threads(count, self._cancel)
        whole = 0 if output.streams and source.streams else memory.needed(headers)

        def bar(what: str, total: int | None = None) -> Stage:
            return self._progress(f"{job.input.name}: {what}", total, "block" if total else "")

        with ExitStack() as stack:
            stack.enter_context(self._budget.reserve(max(whole, int(min(count * _TASK_BYTES, free)))))
            scratch = stack.enter_context(scratch_beside(job.output))
            with bar("preparing"):
                outputs = stack.enter_context(output.by_chunks(scratch, job.notes))
                if self._alone:  # A wrong guess at the axes should not come to light hours later.
                    self.tell_notes(job)
                    self._notes_told = len(job.notes)
                stores = source.stores(scratch)
            stream = Stream(self._task, self._request.spacing, threads, self.cluster or threads, scratch, bar)
            job.runs = [run for each in zip(stores, headers, outputs) for run in stream.restore(*each)]
            _note_empty(len(job.runs), job)
            with bar("finishing"):
                stack.close()

    def tell_notes(self, job: Job) -> None:
        for note in dict.fromkeys(job.notes[self._notes_told :]):
            self._listener.note(note, job.input)


def _note_empty(usable: int, job: Job) -> None:
    total = sum(map(parts.part_count, job.headers))
    if not usable and not any(header.alpha for header in job.headers):
        raise ValueError("there is no valid pixel: all are NaN, infinite or marked as missing")
    if usable < total:
        what = f"{total - usable} of {total} parts" if usable else "the picture"
        job.notes.append(f"{what} had no visible, valid pixel, and stayed the same")
