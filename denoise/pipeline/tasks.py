"""What differs between the two commands: their restorer, and what they do around it."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import DTypeLike

from ..arrays.axes import part_size, space_axes, with_joint_channels
from ..arrays.boxes import Box
from ..arrays.casting import checked_type, to_type
from ..arrays.header import Header, Pixels
from ..engine import tiles
from ..engine.footprint import Footprint
from ..engine.restorer import Restorer
from ..engine.sigma_map import checked_map, split_sigma
from ..engine.stack import Stack
from ..methods.error_map import ERROR_MAP_COPIES
from ..methods.restorer import DenoiseRestorer
from ..noise.level import coarsened
from ..report import Report
from .experiment import Scores, add_noise, score

_REPORTED_NODES = 1024
_SCORING_COPIES = 10  # further floating-point copies that the experiment holds, mostly for SSIM


def _solver_options(options: dict[str, Any]) -> dict[str, Any]:
    """Drop the arguments that each part sets for itself. Programs for earlier releases may pass them."""
    return {name: value for name, value in options.items() if name not in ("channel_axis", "spacing", "mask")}


def _pop_sigma_map(options: dict[str, Any]) -> Any:
    """Take `sigma` out of `options` and return it, if it is an array or the name of a file."""
    if isinstance(options.get("sigma"), str | Path):
        return Path(options.pop("sigma"))
    options["sigma"], sigma_map = split_sigma(options.get("sigma"))
    return None if sigma_map is None else checked_map(sigma_map)


@dataclass
class PartRun:
    """What happened to one part."""

    label: str
    size: int
    header: Header
    report: Report
    scores: Scores | None = None
    changed: bool = True
    pictures: tuple[Pixels, Pixels] | None = None
    """The solver's input and its result, kept for a plot."""
    spacing: tuple[float, ...] | None = None


class Task:
    """What is to be done to every part of every input.

    Attributes
    ----------
    name, suffix, activity
        The command's name, the default end of its outputs' names, and its word in a progress bar.
    files
        The files that it reads besides the inputs.
    sigma_map
        The deviation at each pixel, as an array or a file, if `sigma` was given as one.
    noise
        The relative level of noise to add first, for an experiment.
    estimates_errors
        Whether it can make an error map.
    takes_mosaics
        Whether it is given a camera raw file's mosaic, and not the picture developed from that.
    """

    name: str
    suffix: str
    activity: str
    files: Sequence[Path] = ()
    noise: float | None = None
    takes_mosaics = estimates_errors = False

    def __init__(self, restorer: Restorer, seed: int, dtype: DTypeLike | None, sigma_map: Any = None) -> None:
        self.restorer, self.seed, self.dtype = restorer, seed, checked_type(dtype)
        self.sigma_map = sigma_map
        if isinstance(sigma_map, Path):
            self.files = [*self.files, sigma_map]

    @property
    def copies(self) -> int:
        """About how many floating-point copies of a part it needs."""
        more = _SCORING_COPIES * bool(self.noise) + ERROR_MAP_COPIES * self.restorer.uncertainty
        return self.restorer.typical_copies + more

    def options(self) -> dict[str, Any]:
        """Return its arguments by the names of their flags, with the defaults filled in."""
        options = {
            name: value for name, value in self.restorer.options().items() if name not in ("rng", "prior")
        }
        options |= {} if self.sigma_map is None else {"sigma": self.sigma_map}
        return (
            options | {"seed": self.seed, "dtype": self.dtype} | ({"noise": self.noise} if self.noise else {})
        )

    def with_uncertainty(self) -> Task:
        """Return the same task, with an error map in each part's report."""
        task = copy.copy(self)
        task.restorer = self.restorer.with_uncertainty(True)
        return task

    def typical_footprint(self, header: Header) -> Footprint:
        """Estimate the memory for tiles of an array's parts, before any plan has been made."""
        shape = [header.length(letter) for letter in space_axes(header)]
        channels, restorer = part_size(header) // math.prod(shape), self.restorer
        return Footprint.uniform(
            shape,
            channels,
            4 * self.copies * channels,
            restorer.typical_halo,
            padding=restorer.typical_padding,
        )

    def whole_image_flag(self) -> str | None:
        """Return a flag that was given and cannot run by chunks, if there is one."""
        words = self.restorer.whole_image_option() or (("noise",) if self.noise else None)
        return "--" + " ".join(words) if words else None

    def adapt_header(self, header: Header, notes: list[str]) -> Header:
        """Return the header with the axes that this task treats as space. It may add to `notes`."""
        return self.restorer.adapt_header(header)

    def for_stack(self, stack: Stack) -> Task:
        """Return the task for the parts of one stack. It may look at some of them first."""
        task = copy.copy(self)
        if not self.noise:  # In an experiment, the stack does not yet hold the noise that is to be measured.
            task.restorer = self.restorer.for_stack(stack)
        return task

    def apply(
        self, stack: Stack, box: Box, result: Pixels, index: int = 0, *, keep_pictures: bool = False
    ) -> PartRun:
        """Restore the part of `stack` in `box`, and write it into `result`. `index` seeds any added noise."""
        part = original = stack.part(box)
        if self.noise:
            if part.is_complex:
                raise ValueError("--noise is for real images, and this one is complex")
            noisy, sigma = add_noise(part.image, part.mask, self.noise, (self.seed, index))
            part = replace(part, image=noisy, result_type=None)  # The floats are rounded only at the end.
        # A plot shows the error map unasked, unless the part is so large that the user would wait for it.
        shows_errors = keep_pictures and self.estimates_errors and tiles.is_one_tile(part.image.size)
        restorer = self.restorer.with_uncertainty(True) if shows_errors else self.restorer
        values, report = restorer.restore(part)
        report = replace(report, notes=(*report.notes, *stack.clipping_losses(box, values)))
        # The report of each frame must not hold its whole map.
        if part.sigma_map is not None and report.noise:
            report = replace(report, noise=coarsened(report.noise, _REPORTED_NODES))
        run = PartRun(stack.label(box), values.size, stack.header, report, spacing=stack.voxel_sizes())
        if self.noise:
            values = to_type(values, original.result_type or original.image.dtype)
            run.scores = score(original.image, part.image, values, sigma, part.mask, stack.channel_axis)
        if keep_pictures:
            run.pictures = part.image.copy(), values
        run.changed = stack.write(result, box, values)
        return run


class Denoising(Task):
    """The task of the `denoise` command.

    Parameters
    ----------
    noise : float, optional
        For an experiment: first add Gaussian noise of this fraction of mean|image|, and score the result.
    across_time : bool, optional
        Take a time-lapse as a volume, so that each frame gains from its neighbours.
    seed : int, optional
        The seed for the added noise and for random step rules.
    dtype : dtype, optional
        The type of the results.
    **options
        The solver's arguments of `denoise.denoise`, such as `strength` or `method`. `sigma` may also be the
        name of a file that holds a map.

    Examples
    --------
    >>> from denoise.pipeline import Denoising
    >>> Denoising(method="diffusion", strength=1.5).suffix
    '_denoised'
    """

    name, suffix, activity, takes_mosaics = "denoise", "_denoised", "denoising", True
    estimates_errors = True

    def __init__(
        self,
        *,
        noise: float | None = None,
        across_time: bool = False,
        seed: int = 0,
        dtype: DTypeLike | None = None,
        **options: Any,
    ) -> None:
        sigma_map = _pop_sigma_map(options)
        restorer = DenoiseRestorer(rng=seed, across_time=across_time, **_solver_options(options))
        super().__init__(restorer, seed, dtype, sigma_map)
        self.noise, self._across_time = noise, across_time

    def adapt_header(self, header: Header, notes: list[str]) -> Header:
        if self._across_time and header.length("T") == header.length("Q") == 1:  # as in a mixed folder
            notes.append("there is no axis of time, so --across-time does nothing; see --axes")
            return with_joint_channels(header) if self.options()["across_channels"] else header
        if self._across_time and header.length("Z") > 1:
            notes.append("each slice is denoised with its neighbours in time, not in depth")
        return super().adapt_header(header, notes)


class Deblurring(Task):
    """The task of the `deblur` command.

    Parameters
    ----------
    psf : str, Path or a sequence of those, optional
        A file or a formula, or one for each channel. Without it, the PSF is estimated.
    seed : int, optional
        The seed for random step rules.
    dtype : dtype, optional
        The type of the results.
    **options
        The solver's arguments of `denoise.deblur`, such as `strength` or `prior`. `sigma` may also be the
        name of a file that holds a map.

    Examples
    --------
    >>> from denoise.pipeline import Deblurring
    >>> Deblurring("motion:15,30", nonnegative=True).suffix
    '_deblurred'
    """

    name, suffix, activity = "deblur", "_deblurred", "deblurring"

    def __init__(
        self,
        psf: str | Path | Sequence[str | Path] | None = None,
        *,
        seed: int = 0,
        dtype: DTypeLike | None = None,
        **options: Any,
    ) -> None:
        # These are imported late, so that the `denoise` command does not wait for them.
        from ..deblurring.methods import checked_options
        from ..deblurring.restorer import DeblurRestorer
        from .psf import PsfFlagRestorer, read_psf

        names = [psf] if isinstance(psf, str | Path) else psf or []
        self._psf_names = list(map(str, names))
        psfs = [read_psf(str(name)) for name in names]
        self.files = [Path(name) for name, given in zip(names, psfs) if not isinstance(given.psf, str)]
        options.pop("callback", None)  # A task reports to a `Listener`, and does not call this.
        sigma_map = _pop_sigma_map(options)
        checked = checked_options(rng=seed, **_solver_options(options))
        super().__init__(
            PsfFlagRestorer(psfs, checked) if psfs else DeblurRestorer(None, checked), seed, dtype, sigma_map
        )

    def options(self) -> dict[str, Any]:
        names = self._psf_names
        return super().options() | {"psf": names if len(names) > 1 else next(iter(names), None)}

    def adapt_header(self, header: Header, notes: list[str]) -> Header:
        if header.dtype.kind == "c":
            raise ValueError("it holds complex values; deblur their real and imaginary parts, or magnitude")
        if header.bayer:
            raise ValueError("it is a Bayer mosaic, whose colours deblurring would mix; demosaic it first")
        adapted = super().adapt_header(header, notes)
        if len(space_axes(adapted)) < len(space_axes(header)):
            notes.append("the PSF is flat, so each slice is deblurred on its own")
        return adapted
