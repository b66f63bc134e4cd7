"""What differs between the two commands: the function that restores one image, and its options."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse.descent.loop import Callback

from .. import deblur, denoise
from ..files.parts import Part, space_axes
from ..files.source import Header, Pixels
from ..report import Report
from .experiment import Scores, add_noise, in_type, score


@dataclass
class Run:
    """What happened to one part."""

    label: str
    size: int
    header: Header
    report: Report
    scores: Scores | None = None
    changed: bool = True
    pictures: tuple[Pixels, Pixels] | None = None
    """The solver's input and its result, kept for a plot."""


class Task(ABC):
    name: str
    suffix: str
    copies: int
    """About how many floating-point copies of a part the solver needs."""
    files: Sequence[Path] = ()
    """Files that it reads besides the inputs."""
    needs_whole: str | None
    """What keeps it from running by chunks."""

    def __init__(self, noise: float | None = None, **options: Any) -> None:
        """`options` are those of the function. `noise` asks for the experiment of that name."""
        self.options: dict[str, Any] = {"rng": 0} | options
        self._noise = noise

    def adapt(self, header: Header, notes: list[str]) -> Header:
        """The header with the axes that this task will treat as space."""
        return header

    @abstractmethod
    def restore(self, image: Any, **arguments: Any) -> tuple[Any, Report]: ...

    def apply(self, part: Part, index: int, callback: Callback | None, *, keep: bool = False) -> Run:
        """Restore the part in place."""
        mask, clean = part.mask(), part.straight()
        data, added = clean, 0.0
        if self._noise:
            data, added = add_noise(clean, mask, self._noise, (self.options["rng"], index))
        result, report = self.restore(
            data, channel_axis=part.channel_axis, spacing=part.spacing, mask=mask, callback=callback
        )
        run = Run(part.label, clean.size, part.header, report)
        if self._noise:
            result = in_type(result, clean.dtype)
            run.scores = score(clean, data, result, added, mask, part.channel_axis)
        if keep:
            run.pictures = (data.copy(), result)
        run.changed = part.update(result)
        return run


class Denoising(Task):
    name, suffix = "denoise", "_denoised"

    def __init__(self, noise: float | None = None, **options: Any) -> None:
        super().__init__(noise, **options)
        method = options.get("method", "diffusion")
        self.copies = (4 if method == "diffusion" else 18) + (10 if noise else 0)
        flags = {f"--method {method}": method != "diffusion", "--tol": options.get("tol"), "--noise": noise}
        self.needs_whole = next(filter(flags.get, flags), None)
        self.restore(np.zeros(2))  # Flags that clash are one error now, not one for each file.

    def restore(self, image: Any, **arguments: Any) -> tuple[Any, Report]:
        return denoise(image, full_output=True, **self.options, **arguments)


class Deblurring(Task):
    name, suffix, copies = "deblur", "_deblurred", 28
    needs_whole = "deblur"

    def __init__(self, psf: str | Path, **options: Any) -> None:
        from .psf import read_psf

        super().__init__(**options)
        self._psf, self._axes = read_psf(str(psf))
        deblur(np.zeros(2), [1.0], **self.options)
        self.files = [] if isinstance(self._psf, str) else [Path(psf)]

    def adapt(self, header: Header, notes: list[str]) -> Header:
        """A flat PSF works on each slice, and a 3D one makes a volume of an unlabelled stack."""
        space = space_axes(header)
        if self._axes == 2 and len(space) == 3:
            notes.append("the PSF is flat, so each slice is deblurred on its own")
            return replace(header, axes=header.axes.replace("Z", "T"), guessed=False)
        if self._axes == 3 and len(space) == 2 and "Q" in header.axes and "Z" not in header.axes:
            return replace(header, axes="Z".join(header.axes.rsplit("Q", 1)))
        return header

    def restore(self, image: Any, **arguments: Any) -> tuple[Any, Report]:
        return deblur(image, self._psf, full_output=True, **self.options, **arguments)
