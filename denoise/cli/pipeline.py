"""One file's way: header, checks, pixels, parts, solver, output."""

import threading
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from typing import Any

from inverse._compiled import in_threads, thread_count
from inverse._shell import notice, progress

from ..chunked import BLOCK
from ..diffusion.flow import one_off
from ..files import extras, parts
from ..files.memory import Budget
from ..files.output import Output
from ..files.parts import Part
from ..files.source import Header, Source, open_source
from ..files.stores import scratch_beside
from .plan import Job
from .tasks import Run, Task
from .workers import Cluster, Threads

# Smaller parts go one to a core; larger ones use all the cores by themselves.
_SMALL_PART = 1 << 22
_FEW_VALUES = 1 << 19
_TASK_BYTES = 500_000_000  # For a block, at most.


@dataclass
class Outcome:
    job: Job
    headers: Sequence[Header] = ()
    runs: Sequence[Run] = ()
    notes: list[str] = field(default_factory=list)
    notes_shown: int = 0
    seconds: float = 0.0
    error: str | None = None

    def show_notes(self) -> None:
        for note in dict.fromkeys(self.notes[self.notes_shown :]):
            notice(f"{self.job.input}: note: {note}")
        self.notes_shown = len(self.notes)


class Pipeline:
    def __init__(self, task: Task, args: Namespace, *, alone: bool) -> None:
        self._task, self._args, self._alone = task, args, alone
        self._budget = Budget()
        self.cluster: Cluster | None = None
        self.cancelled = threading.Event()
        """Ctrl-C reaches the main thread only; the others look here after each step."""

    def run(self, job: Job) -> Outcome:
        start, args = time.perf_counter(), self._args
        decimal = {"point": ".", "comma": ","}.get(args.decimal)
        source = open_source(job.input, columns=args.column, decimal=decimal)
        headers = [self._working_header(header, source.notes) for header in source.headers]
        output = Output(job.output, source, headers)
        outcome = Outcome(job, headers, notes=[*source.notes, *filter(None, map(_axes_note, headers))])
        if self._goes_by_chunks(source, output, headers):
            self._run_by_chunks(source, output, outcome)
        else:
            images = sum(map(parts.part_count, headers))
            counted = (images, "image") if images > 1 else ()
            with progress(job.input.name, *counted, show=self._alone) as count:
                self._run_in_memory(source, output, outcome, count)
        outcome.seconds = time.perf_counter() - start
        if args.plot and outcome.runs:
            from .plot import draw

            draw(args.plot, next(run for run in outcome.runs if run.pictures))
        return outcome

    def _working_header(self, header: Header, notes: list[str]) -> Header:
        if self._args.axes:
            header = parts.with_axes(header, self._args.axes)
        header = self._task.adapt(header, notes)
        spacing, space = self._args.spacing, parts.space_axes(header)
        if spacing and len(spacing) != len(space):
            raise ValueError(f"--spacing needs one number for each of the axes {space}; see also --axes")
        return header

    def _memory_needed(self, headers: Sequence[Header]) -> int:
        """The pixels, a decoder's or encoder's copy of them, and the solver's arrays for one part."""
        width = max(8 if h.dtype.itemsize >= (8 if h.dtype.kind == "f" else 4) else 4 for h in headers)
        work = self._task.copies * width * max(map(parts.part_size, headers))
        return 2 * sum(header.nbytes for header in headers) + work

    def _goes_by_chunks(self, source: Source, output: Output, headers: Sequence[Header]) -> bool:
        """Raises if it must, and cannot."""
        needed, free = self._memory_needed(headers), self._budget.total
        if source.format.is_store:
            copy = f"denoise {source.path} -o copy.tif --strength 0"
            self._check_chunkable(
                headers, f"a {source.format.name} store is read", f"use a copy that fits in memory ({copy})"
            )
        elif output.format.is_store:
            self._check_chunkable(headers, f"a {output.format.name} store is written", "write another format")
            output.format.load(output.format.writer)
        elif self._args.scheduler:
            self._check_chunkable(headers, "--scheduler works", "leave out --scheduler")
        elif needed > free / 2 and source.streams and output.streams:
            cause = (
                f"it needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:.1f} GB is free, so it goes"
            )
            try:
                self._check_chunkable(headers, cause, "crop the input")
            except ValueError:
                if needed > free:
                    raise
                return False  # It is tight, but it fits.
        else:
            return False
        return True

    def _check_chunkable(self, headers: Sequence[Header], cause: str, way_out: str) -> None:
        if what := self._task.needs_whole:
            advice = way_out if what == self._task.prog else f"leave out {what}, or {way_out}"
            raise ValueError(f"{cause} by chunks, and {what} cannot run by chunks; {advice}")
        if any(h.alpha == "premultiplied" and parts.part_size(h) > BLOCK for h in headers):
            raise ValueError(f"{cause} by chunks, which needs straight alpha, not premultiplied; {way_out}")
        extras.DASK.check(f"{cause} by chunks, which")

    def _run_by_chunks(self, source: Source, output: Output, outcome: Outcome) -> None:
        from .by_chunks import Stream

        job, headers, free = outcome.job, outcome.headers, self._budget.total
        count = int(max(min(thread_count(), free / _TASK_BYTES - 1), 1))
        threads = Threads(count, self.cancelled)
        whole = 0 if source.streams and output.streams else 2 * sum(header.nbytes for header in headers)

        def bar(what: str, total: int | None = None) -> Any:
            unit = "block" if total else ""
            return progress(f"{job.input.name}: {what}", total, unit, show=self._alone, log=True)

        with ExitStack() as stack:
            stack.enter_context(self._budget.reserve(max(whole, int(min(count * _TASK_BYTES, free)))))
            scratch = stack.enter_context(scratch_beside(job.output))
            with bar("preparing"):
                outputs = stack.enter_context(output.by_chunks(scratch, outcome.notes))
                if self._alone:  # A wrong guess at the axes should not come to light hours later.
                    outcome.show_notes()
                stores = source.stores(scratch)
            stream = Stream(self._task, self._args, threads, self.cluster or threads, scratch, bar)
            outcome.runs = [run for each in zip(stores, headers, outputs) for run in stream.restore(*each)]
            total = sum(map(parts.part_count, headers))
            _note_empty(len(outcome.runs), total, any(header.alpha for header in headers), outcome.notes)
            with bar("finishing"):
                stack.close()

    def _run_in_memory(
        self, source: Source, output: Output, outcome: Outcome, count: Callable[[], Any]
    ) -> None:
        with self._budget.reserve(self._memory_needed(outcome.headers)):
            arrays = source.read()
            pieces = [
                part
                for pixels, header in zip(arrays, outcome.headers, strict=True)
                for part in parts.split(pixels, header, source.metadata.orientation, self._args.spacing)
            ]
            outcome.runs = self._restore_all(pieces, outcome, count)
            outcome.notes += output.write(arrays, changed=any(run.changed for run in outcome.runs))

    def _restore_all(self, pieces: Sequence[Part], outcome: Outcome, count: Callable[[], Any]) -> list[Run]:
        usable = [part for part in pieces if part.has_data()]
        _note_empty(len(usable), len(pieces), any(part.alpha is not None for part in pieces), outcome.notes)
        several = len(pieces) > 1
        # The solver weighs one part against Numba's start-up; many parts would repay it.
        few = not several or sum(part.values.size for part in usable) <= _FEW_VALUES
        manner = one_off if self._alone and few else nullcontext

        def work(index: int) -> Run:
            keep = bool(self._args.plot) and index == len(usable) // 2
            with manner():
                run = self._task.apply(
                    usable[index], index, self._watcher(None if several else count), keep=keep
                )
            if several:
                count()
            return run

        if len(usable) >= thread_count() and max(part.values.size for part in usable) <= _SMALL_PART:
            return in_threads(work, range(len(usable)))
        return [work(index) for index in range(len(usable))]

    def _watcher(self, count: Callable[[], Any] | None) -> Callable[[Any], None]:
        def watch(_: Any) -> None:
            if self.cancelled.is_set():
                raise KeyboardInterrupt
            if count:
                count()

        return watch


def _note_empty(usable: int, total: int, alpha: bool, notes: list[str]) -> None:
    if not usable and not alpha:
        raise ValueError("there is no valid pixel: all are NaN, infinite or marked as missing")
    if usable < total:
        what = f"{total - usable} of {total} parts" if usable else "the picture"
        notes.append(f"{what} had no visible, valid pixel, and stayed the same")


def _axes_note(header: Header) -> str | None:
    if header.colour != "channels" and header.extras > bool(header.alpha):
        return "the samples beyond colour and alpha are left as they are; C for S in --axes takes them all"
    if not header.guessed:
        return None
    start = f"the axes of {header.shape} are unlabelled"
    if "Q" in header.axes:
        letter = "Z" if "Z" not in header.axes else "C"
        other = letter.join(header.axes.rsplit("Q", 1)).replace("Q", "T")
        hint = f"--axes {other} makes it a volume" if letter == "Z" else "--axes overrides that"
        return f"{start}: taken as {header.axes.replace('Q', 'T')}, each T on its own; {hint}"
    if header.axes == "YX":
        return f"{start}: taken as an image; for a table, choose a signal with --column"
    kind = "colour" if "S" in header.axes else "a volume"
    other = header.axes.replace("S", "C") if "S" in header.axes else header.axes.replace("Z", "T")
    return f"{start}: taken as {header.axes}, {kind}; --axes overrides that (such as {other})"
