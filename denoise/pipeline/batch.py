"""Running the jobs: side by side, each fault kept to its own file, reported in the order given."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from inverse._compiled import in_threads
from inverse._safe_output import describe

from .jobs import Job, list_jobs
from .one_file import Pipeline
from .request import FileResult, Listener, Request
from .tasks import Task
from .workers import connect

_LARGE_BLOCK = 1 << 24  # bytes; within the 32 MB up to which glibc adapts


def run(
    request: Request, task: Task, listener: Listener | None = None, cancel: threading.Event | None = None
) -> list[FileResult]:
    """Restore each input. One that fails has an `error` in its result, and the rest go on.

    A request that cannot be met raises ValueError before any work. Setting `cancel` acts as Ctrl-C does:
    unfinished outputs are removed, and KeyboardInterrupt is raised.
    """
    # Once glibc has seen a block this large freed, it reuses smaller ones. Otherwise it hands each of
    # NumPy's temporaries back to the system, and page faults take a third of a small job's time.
    np.empty(_LARGE_BLOCK, np.uint8)
    listener, cancel = listener or Listener(), cancel or threading.Event()
    jobs = list_jobs(request, task, listener)
    pipeline = Pipeline(request, task, listener, cancel, alone=len(jobs) == 1)
    results: list[FileResult] = []
    early: dict[int, FileResult] = {}
    lock = threading.Lock()

    def work(index: int) -> None:
        result = _attempt(pipeline, jobs[index])
        with lock:
            count()
            early[index] = result
            while len(results) in early and not cancel.is_set():
                results.append(early.pop(len(results)))
                pipeline.tell_notes(results[-1])
                listener.finished(results[-1], len(jobs))
        if cancel.is_set():
            raise KeyboardInterrupt

    with (
        _warnings_as_notes(listener),
        connect(request.scheduler, cancel, listener) as pipeline.cluster,
        (listener if len(jobs) > 1 else Listener()).progress(task.name, len(jobs), "file") as count,
    ):
        try:
            in_threads(work, range(len(jobs)))
        except BaseException:
            cancel.set()  # Ctrl-C reaches the main thread only.
            raise
    return results


def _attempt(pipeline: Pipeline, job: Job) -> FileResult:
    if job.skip:
        return FileResult(job.input, job.output, skipped=True)
    try:
        return pipeline.run(job)
    except (ValueError, OSError, MemoryError) as error:
        cause = describe(error)
    except Exception as error:  # Our fault, but the other files should not suffer for it.
        cause = f"unexpected {type(error).__name__}: {describe(error)}"
    named = cause.startswith((f"{job.input}:", f"{job.output}:"))
    return FileResult(job.input, job.output, error=cause if named else f"{job.input}: {cause}")


@contextmanager
def _warnings_as_notes(listener: Listener) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The reports say what these would.
        warnings.showwarning = lambda message, *_: listener.note(str(message))  # type: ignore[assignment]
        yield
