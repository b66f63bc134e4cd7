"""The pipeline's interface: the request, the listener that follows the work, and the jobs that it returns."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from inverse._shared.checks import checked_choice
from inverse._shared.progress import Advance

from ..arrays.axes import Spacing
from ..arrays.header import Header
from .tasks import PartRun


@dataclass(frozen=True)
class Request:
    """Which files to restore, how to read them, and where to write the results.

    Parameters
    ----------
    inputs : sequence of str or Path
        Files, folders or Zarr stores.
    output : str or Path, optional
        A file or a folder. By default, each output is written beside its input.
    format, recursive, skip_existing, axes, spacing, column, decimal, mask, missing : optional
        As the commands' flags of those names.
    plot, save_psf, save_noise, save_uncertainty, scheduler : optional
        As the commands' flags of those names.

    Examples
    --------
    >>> from denoise.pipeline import Request
    >>> Request(["scans/"], "clean/", recursive=True).recursive
    True
    """

    inputs: Sequence[str | Path]
    output: str | Path | None = None
    _: KW_ONLY
    format: str | None = None
    recursive: bool = False
    skip_existing: bool = False
    axes: str | None = None
    spacing: Spacing = None
    column: Sequence[str] = ()
    decimal: str | None = None
    mask: str | Path | None = None
    missing: Sequence[float | str] = ()
    plot: str | Path | None = None
    save_psf: str | Path | None = None
    save_noise: str | Path | None = None
    save_uncertainty: str | Path | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.inputs, str | Path) or isinstance(self.column, str):
            raise TypeError("inputs and column take lists")
        checked_choice("decimal", self.decimal or "point", ("point", "comma"))


@dataclass
class Job:
    """One input and its output. Once it has run, it also says what happened.

    Attributes
    ----------
    input, output : Path
        The files.
    skipped : bool
        Whether it was left out because its output exists.
    error : str or None
        Why it failed, if it did.
    headers : sequence of Header
        The shape, type and axes of each array in the input.
    runs : sequence of PartRun
        The `label` and the `report` of each time point and channel.
    notes : list of str
        What the user should know.
    seconds : float
        The time that it took.
    members : dict of Path to Path
        For an array that is spread over several files, the output of each. If the format changes, they all
        have the same one.
    dtype : str or None
        The type of the result, if one was asked for.
    options : dict
        Every option that affects the values, as it was resolved, by the name of its flag.
    uncertainty : float or None
        The RMS of the error map, if one was made for the whole input.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise.pipeline import Denoising, Request, run
    >>> np.save("film.npy", np.random.default_rng(0).normal(100, 10, (2, 32, 32)))
    >>> [job] = run(Request(["film.npy"], axes="TYX"), Denoising())
    >>> [part.label for part in job.runs]
    ['T1', 'T2']
    """

    input: Path
    output: Path
    skipped: bool = False
    error: str | None = None
    headers: Sequence[Header] = ()
    runs: Sequence[PartRun] = ()
    notes: list[str] = field(default_factory=list)
    seconds: float = 0.0
    members: dict[Path, Path] = field(default_factory=dict)
    dtype: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    uncertainty: float | None = None

    def pairs(self) -> dict[Path, Path]:
        """Return the output of each of its input files."""
        return self.members or {self.input: self.output}


class Listener:
    """Follows the work of `run`. Override its methods as needed; they may be called from any thread.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise.pipeline import Denoising, Listener, Request, run
    >>> class Printer(Listener):
    ...     def finished(self, job, total):
    ...         print(job.output)
    >>> np.save("frame.npy", np.random.default_rng(0).normal(100, 10, (32, 32)))
    >>> jobs = run(Request(["frame.npy"]), Denoising(), Printer())
    frame_denoised.npy
    """

    def note(self, text: str, path: Path | None = None) -> None:
        """Receive something that the user should know, perhaps about one input."""

    def progress(
        self, label: str, total: int | None = None, unit: str = "step"
    ) -> AbstractContextManager[Advance]:
        """Return a context for one stage of the work. The function it yields is called after each unit."""
        return nullcontext(lambda *_: None)

    def finished(self, job: Job, total: int) -> None:
        """Receive one of `total` jobs when it is done, skipped or has failed. They come in order."""
