"""The flags --psf and --save-psf. A PSF is a formula, or a file in any format that the commands read."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inverse._shared.safe_output import UserError, atomic_stream
from inverse.operators.blur import checked_psf

from ..arrays.axes import Spacing, channel_of, space_axes
from ..arrays.casting import full_scale
from ..arrays.header import Header, Pixels
from ..arrays.notes import Note
from ..deblurring.methods.base import DeblurOptions
from ..deblurring.psf.formulas import FORMULA_SYNTAX, Formula, axes_of_psf, match_axes_to_psf, psfs_by_channel
from ..deblurring.psf.measured import VOXEL_SIZE_TOLERANCE, clean_measured_psf, resample_psf
from ..deblurring.psf.optics import MICROSCOPE_KINDS
from ..deblurring.restorer import DeblurRestorer
from ..engine.part import Part
from ..engine.restorer import Restorer
from ..engine.stack import Stack
from ..files.convert import check_fits, fit_to_format
from ..files.formats import format_by_suffix
from ..files.source import Metadata, Picture, errors_named, open_as_it_stands
from .memory import MemoryPool

# Reading takes this many times a PSF's bytes: 8 to hold 8 bits as float64, and 2 to decode.
_FILE_COPIES = 10


class GivenPsf(NamedTuple):
    """A formula, or a file's kernel with its voxel's size along each axis in micrometres, where known."""

    psf: Pixels | str
    voxel: tuple[float | None, ...] = ()

    @property
    def is_optics(self) -> bool:
        return isinstance(self.psf, str) and self.psf.strip().lower().startswith(MICROSCOPE_KINDS)

    def resolve(
        self, header: Header, channel: int, spacing: Spacing, *, is_users_spacing: bool, notes: list[str]
    ) -> tuple[Pixels | str, Spacing]:
        """Return the arguments `psf` and `spacing` of `deblur` for one channel, using the metadata."""
        psf, voxel = self.psf, _voxel(header, space_axes(header))
        if isinstance(psf, str):
            if not self.is_optics:
                return psf, spacing
            if not is_users_spacing:  # The optics need micrometres, and not merely the voxel's proportions.
                spacing = (spacing or tuple(map(float, filter(None, voxel)))) if all(voxel) else None
            return _optics_from_metadata(psf, header, channel, notes), spacing
        factors = [new / old if new and old else 1.0 for new, old in zip(voxel, self.voxel)]
        if len(factors) == psf.ndim == len(voxel) and not np.allclose(factors, 1, rtol=VOXEL_SIZE_TOLERANCE):
            sizes = " x ".join(f"{size:.4g}" if size else "?" for size in self.voxel)
            notes.append(Note(f"the PSF's voxels of {sizes} micrometres are resampled to the image's"))
            psf = resample_psf(
                clean_measured_psf(psf.astype(float), notes),
                [f if abs(f - 1) > VOXEL_SIZE_TOLERANCE else 1 for f in factors],
            )
        return psf, spacing


class PsfFlagRestorer(DeblurRestorer):
    """Deblurs with the PSFs of --psf, which are completed from each stack's metadata."""

    _header: Header
    _is_users_spacing: bool

    def __init__(self, psfs: Sequence[GivenPsf], options: DeblurOptions) -> None:
        super().__init__(psfs, options)

    def adapt_header(self, header: Header) -> Header:
        first = self.psf[0]
        if len(self.psf) > 1:
            header = psfs_by_channel(header, ["a PSF"] * len(self.psf))[0]
        return match_axes_to_psf(
            header, 3 if first.is_optics and header.spacing.get("Z") else axes_of_psf(first.psf)
        )

    def for_stack(self, stack: Stack) -> Restorer:
        restorer = copy.copy(self)
        restorer._header, restorer._is_users_spacing = stack.header, stack.spacing is not None
        return restorer

    def psf_for(self, part: Part, notes: list[str]) -> tuple[Any, Spacing]:
        channel = channel_of(part.series)
        return self.psf[channel % len(self.psf)].resolve(
            self._header, channel, part.spacing, is_users_spacing=self._is_users_spacing, notes=notes
        )


def _voxel(header: Header, axes: str) -> tuple[float | None, ...]:
    return tuple(header.spacing.get(axis) if header.micrometres else None for axis in axes)


def _optics_from_metadata(text: str, header: Header, channel: int, notes: list[str]) -> str:
    """Complete a bare "widefield" or "confocal" with the numbers that the metadata give."""
    kind, _, numbers = text.strip().lower().partition(":")
    if numbers:
        return text
    emission = header.emission[min(channel, len(header.emission) - 1)] if header.emission else None
    if not (header.aperture and emission):
        absent = "the objective's NA" if not header.aperture else f"the emission of channel {channel + 1}"
        raise UserError(
            f"--psf {kind}: the file does not state {absent}; give them, as in {kind}:1.4,520,1.515"
        )
    text = f"{kind}:" + ",".join(f"{n:.4g}" for n in (header.aperture, emission, header.immersion) if n)
    notes.append(Note(f"the metadata give --psf {text}"))
    return text


def read_psf(text: str) -> GivenPsf:
    """Read one value of --psf. A file of that name takes precedence over a formula."""
    path = Path(text)
    if not path.exists():
        if not Formula.parse(text):
            raise UserError(f"--psf {text}: no such file; give a file, {FORMULA_SYNTAX}")
        return GivenPsf(text)
    with errors_named(f"--psf {text}", path):
        psf, header = _read_as_grey(path)
        checked_psf(psf, psf.shape)
    return GivenPsf(psf, _voxel(header, "ZYX"[-psf.ndim :]))


def save_psf(path: Path, psf: Pixels) -> None:
    """Write a PSF as floats that sum to 1; or, in a picture's format, with its peak as white."""
    format = format_by_suffix(path)
    assert format
    writer = format.load(format.writer)
    values = (psf / psf.max() if writer.capacity.bits else psf).astype(np.float32)
    picture = Picture(
        values, Header(values.shape, values.dtype, "ZYX"[-values.ndim :]), Metadata(), path.name
    )
    check_fits(picture.header, format.name, writer.capacity)
    with atomic_stream(path) as file:
        writer.write(file, fit_to_format(picture, format.name, writer.capacity)[0])


def _read_as_grey(path: Path) -> tuple[Pixels, Header]:
    source = open_as_it_stands(path)
    header = source.headers[0]
    with MemoryPool().reserve(_FILE_COPIES * header.nbytes):
        if (matrix := source.matrix()) is not None:
            return matrix, header  # Its shape is taken literally: 3 x 3 x 3 is not a colour picture.
        psf = source.read_upright().astype(float)
    if header.colour == "inverted":
        psf = full_scale(header.dtype) - psf
    if "S" in header.axes:
        samples = np.moveaxis(psf, header.axes.index("S"), 0)
        colours = len(samples) - header.extras
        psf = samples[:colours].mean(axis=0) * (samples[colours] if header.alpha == "straight" else 1)
    return psf.reshape([n for n in psf.shape[:-2] if n > 1] + list(psf.shape[-2:])), header
