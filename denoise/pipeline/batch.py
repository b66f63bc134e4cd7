"""Running the jobs side by side. A failure stays with its own file, and jobs are reported in order."""

import threading
import warnings
from contextlib import nullcontext

import numpy as np

from inverse._shared.compiled import in_threads
from inverse._shared.progress import checkpoint, reporting, stage
from inverse._shared.safe_output import describe_error
from inverse._shared.signals import uninterrupted

from .job_runner import JobRunner
from .jobs import list_jobs
from .request import Job, Listener, Request
from .tasks import Task
from .workers import connect

_LARGE_ALLOCATION = 1 << 24  # bytes; glibc adapts to allocations of up to 32 MB


def run(
    request: Request, task: Task, listener: Listener | None = None, cancel: threading.Event | None = None
) -> list[Job]:
    """Restore each input of a request. One that fails gets an `error`, and the others go on.

    Parameters
    ----------
    request : Request
        The files.
    task : Denoising or Deblurring
        What to do to them.
    listener : Listener, optional
        Receives notes, progress, and each finished job.
    cancel : threading.Event, optional
        Setting it acts as Ctrl-C does: unfinished outputs are removed, and `KeyboardInterrupt` is raised.

    Returns
    -------
    list of Job
        What happened to each input.

    Raises
    ------
    ValueError
        Before any work, if the request cannot be met.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise.pipeline import Denoising, Request, run
    >>> np.save("scan.npy", np.random.default_rng(0).normal(100, 10, (64, 64)))
    >>> [job] = run(Request(["scan.npy"]), Denoising())
    >>> print(job.output, job.error)
    scan_denoised.npy None
    """
    # Once glibc has seen a block this large freed, it reuses smaller ones. Otherwise it hands each of
    # NumPy's temporaries back to the system, and page faults take a third of a small job's time.
    np.empty(_LARGE_ALLOCATION, np.uint8)
    listener, cancel = listener or Listener(), cancel or threading.Event()
    with warnings.catch_warnings(action="ignore"):  # Libraries would print these, with text from the files.
        jobs = list_jobs(request, task, listener)
        runner = JobRunner(request, task, listener, jobs)
    done: set[int] = set()
    reported, lock = 0, threading.Lock()

    def work(index: int) -> None:
        nonlocal reported
        if not jobs[index].skipped:
            _attempt(runner, jobs[index])
        with lock:
            done.add(index)
            advance()
            while reported in done:
                runner.report_notes(jobs[reported])
                listener.finished(jobs[reported], len(jobs))
                reported += 1

    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),  # The reports say what these would.
        reporting(listener.progress, cancel),
        connect(request.scheduler, listener) as runner.cluster,
        # The stage of a batch hides those of its jobs. A lone job shows its own.
        stage(task.name, len(jobs), "file") if len(jobs) > 1 else nullcontext(checkpoint) as advance,
    ):
        warnings.showwarning = lambda message, *_: listener.note(describe_error(message))  # type: ignore[assignment]
        try:
            in_threads(work, range(len(jobs)))
        except BaseException:
            cancel.set()  # Ctrl-C reaches the main thread only.
            with uninterrupted():  # Wait for any thread that is halfway through renaming a series.
                raise
    return jobs


def _attempt(runner: JobRunner, job: Job) -> None:
    """Run a job, and record any failure as its `error`."""
    try:
        return runner.run(job)
    except (ValueError, OSError, MemoryError) as error:
        cause = describe_error(error)
    except Exception as error:  # This is a bug, but the other files should not suffer for it.
        cause = f"unexpected {type(error).__name__}: {describe_error(error)}"
    names_file = cause.startswith((f"{job.input}:", f"{job.output}:"))
    job.error, job.runs, job.notes = cause if names_file else f"{job.input}: {cause}", (), []
