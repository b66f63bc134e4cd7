"""Point-spread functions: from a formula or an array to a checked kernel that sums to 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from inverse._shared.checks import checked_real_array
from inverse._shared.memory import check_memory
from inverse.operators.blur import checked_psf

from ...arrays.axes import space_axes
from ...arrays.header import Header
from .measured import clean_measured_psf, crop_to_stack
from .optics import MICROSCOPE_KINDS, Lens, Optics

_NAMES = ("gaussian", "disk", "motion", *MICROSCOPE_KINDS)
FORMULA_SYNTAX = (
    "gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES, widefield:NA,NM[,INDEX] or confocal:NA,NM[,INDEX]"
)
_SUBSAMPLES = 16  # along a pixel's side, to find the share of it that a shape covers
# A pixel that is finer or coarser than the resolution by these factors must have been given in another unit.
_MAX_OVERSAMPLING = 40
_MAX_UNDERSAMPLING = 100
_BYTES_PER_VALUE = 32  # the memory that a kernel needs while it is checked and trimmed
_TRUNCATE = 4  # a Gaussian ends at this many deviations, as in SciPy's filter
_MAX_SIZES = {"disk": 1000, "motion": 5000}  # beyond them, drawing the kernel alone takes a gigabyte
_NEGLIGIBLE_SHARE = 1e-5  # of a PSF's mass: far below one level of an 8-bit picture


def _gaussian(widths: list[float], space: tuple[int, ...]) -> np.ndarray:
    """Return an unnormalised Gaussian with these deviations, no larger than the shape `space`."""
    lines = []
    for width, n in zip(widths, space):
        radius = min(int(_TRUNCATE * width + 0.5), (n - 1) // 2)
        lines.append(np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(width, 1e-3)) ** 2))
    return reduce(np.multiply.outer, lines)


def _disk(radius: float) -> np.ndarray:
    """Return an unnormalised disk, in which each pixel counts by the area that is covered."""
    reach = math.ceil(radius - 0.5)
    columns = (np.arange((2 * reach + 1) * _SUBSAMPLES) + 0.5) / _SUBSAMPLES - reach - 0.5
    half_height = np.sqrt(np.maximum(max(radius, 0.5) ** 2 - columns**2, 0))
    rows = np.arange(-reach, reach + 1)[:, None]
    covered = (np.minimum(rows + 0.5, half_height) - np.maximum(rows - 0.5, -half_height)).clip(0)
    cover = covered.reshape(len(rows), -1, _SUBSAMPLES).mean(axis=2)
    return cover + cover.T


def _motion(length: float, degrees: float) -> np.ndarray:
    """Return how much of each pixel a stroke one pixel wide covers, unnormalised.

    Angles run counter-clockwise from the right, as displayed.
    """
    count = 2 * math.ceil(length * _SUBSAMPLES / 2)
    along = ((np.arange(count) + 0.5) / count - 0.5) * length
    across = (np.arange(_SUBSAMPLES) + 0.5) / _SUBSAMPLES - 0.5
    points = ((along[:, None] + 1j * across) * np.exp(1j * math.radians(degrees))).ravel()
    places = np.rint([-points.imag, points.real]).astype(int)
    reach = np.abs(places).max(axis=1)
    cover = np.zeros(2 * reach + 1)
    np.add.at(cover, tuple(places + reach[:, None]), 1)
    return cover


class Formula(NamedTuple):
    """A parsed PSF formula, such as "gaussian:3,1,1". A parameter that is not a number is NaN."""

    name: str
    numbers: list[float]

    @classmethod
    def parse(cls, text: str) -> "Formula | None":
        """Return the formula in `text`, or None if `text` does not start with a formula's name."""
        name, _, listed = text.strip().lower().partition(":")
        return cls(name, list(map(_float_or_nan, listed.split(",")))) if name in _NAMES else None

    @property
    def axes(self) -> int | None:
        """The number of spatial axes that the formula is for, or None if it suits any."""
        return len(self.numbers) if self.name == "gaussian" and len(self.numbers) > 1 else None


@dataclass(frozen=True)
class EstimatedKernel:
    """A kernel from the blind estimate, which needs none of the clean-up that a measured one gets."""

    kernel: np.ndarray


def lens_for(psf: Any, space: Sequence[int], spacing: Sequence[float] | None) -> Lens | None:
    """Return the microscope that `psf` names, or None if it names none.

    The result's voxel has only those axes of `space` that are longer than 1.
    """
    formula = Formula.parse(psf) if isinstance(psf, str) else None
    if formula is None or formula.name not in MICROSCOPE_KINDS:
        return None
    if len(formula.numbers) not in (2, 3) or not all(map(math.isfinite, formula.numbers)):
        raise ValueError(
            f"psf {psf!r} needs the NA and the emission's wavelength in nm, as in {formula.name}:1.4,520"
        )
    try:
        optics = Optics.checked(formula.name, *formula.numbers)
    except ValueError as error:
        raise ValueError(f"psf {psf!r}: {error}") from None
    if len(space) < 2 or min(space[-2:]) < 2:
        raise ValueError(f"psf {psf!r} is for an image or a stack of them, not for the shape {tuple(space)}")
    if spacing is None:
        raise ValueError(
            f"psf {psf!r} needs the voxel's size in micrometres; give --spacing, or spacing= in Python"
        )
    lateral = optics.resolution[1]
    if not all(lateral / _MAX_OVERSAMPLING < size < lateral * _MAX_UNDERSAMPLING for size in spacing[-2:]):
        raise ValueError(
            f"psf {psf!r} resolves {lateral:.2g} micrometres, so pixels of {spacing[-1]:g} cannot be right; "
            "give the spacing in micrometres"
        )
    return Lens(optics, tuple(float(size) for size, n in zip(spacing, space) if n > 1))


def psfs_by_channel(header: Header, psf: Any) -> tuple[Header, list[Any]]:
    """Return the header and a list of PSFs: either a single one, or one for each channel.

    If there are several, the returned header treats colours as separate channels.
    """
    spatial_axes = len(space_axes(header))
    if not isinstance(psf, list | tuple) or not psf:
        return header, [psf]
    if not all(
        isinstance(item, str) or (isinstance(item, np.ndarray) and item.ndim >= min(spatial_axes, 2))
        for item in psf
    ):
        return header, [psf]
    if len(psf) > 1 and "C" not in header.axes and "S" in header.axes:
        header = replace(header, colour="channels")
    channels = header.length("C" if "C" in header.axes else "S")
    if len(psf) not in (1, channels):
        raise ValueError(f"there are {len(psf)} PSFs for {channels} channel{'s' * (channels > 1)}")
    return header, list(psf)


def axes_of_psf(psf: Any) -> int | None:
    """Return the number of spatial axes that `psf` is for, or None if it suits any."""
    if psf is None:
        return None
    if not isinstance(psf, str):
        return np.ndim(psf)
    return formula.axes if (formula := Formula.parse(psf)) else None


def match_axes_to_psf(header: Header, axes: int | None) -> Header:
    """Relabel the header's axes to suit a PSF with this many `axes`.

    A 2D PSF is applied to each slice of a volume, and a 3D one makes a volume of an unlabelled stack.
    """
    space = space_axes(header)
    if axes == 2 and len(space) == 3:
        return replace(header, axes=header.axes.replace("Z", "T"), guessed=False)
    if axes == 3 and len(space) == 2 and "Q" in header.axes and "Z" not in header.axes:
        return replace(header, axes="Z".join(header.axes.rsplit("Q", 1)))
    return header


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _from_formula(text: str, space: tuple[int, ...]) -> np.ndarray:
    """Return the unnormalised kernel of a Gaussian, disk or motion formula, for an image of shape `space`."""
    if (formula := Formula.parse(text)) is None:
        raise ValueError(f"unknown psf {text!r}; give an array, {FORMULA_SYNTAX}")
    name, numbers = formula
    max_numbers = len(space) if name == "gaussian" else 2 if name == "motion" else 1
    if len(numbers) not in (1, max_numbers) or not all(map(math.isfinite, numbers)):
        raise ValueError(
            f"psf {text!r} is not of the form {FORMULA_SYNTAX}; a Gaussian may have a width for each axis"
        )
    sizes = numbers if name == "gaussian" else numbers[:1]
    if min(sizes) < 0 or max(sizes) == 0:
        raise ValueError(f"psf {text!r}: the size must be positive")

    if name == "gaussian":
        widths = numbers * (len(space) // len(numbers))
        # A stack may well be thinner than its PSF is deep.
        if all(_TRUNCATE * width <= n or n == 1 for width, n in zip(widths[-2:], space[-2:])):
            size = math.prod(min(2 * _TRUNCATE * width + 1, n) for width, n in zip(widths, space))
            check_memory(f"psf {text!r}", _BYTES_PER_VALUE * size, "use a narrower one")
            return _gaussian(widths, space)
    # A rough test, to avoid building a huge kernel; the exact one comes later.
    elif numbers[0] <= 2 * max(space):
        if numbers[0] > _MAX_SIZES[name]:
            raise ValueError(f"psf {text!r}: the limit for its size is {_MAX_SIZES[name]:,} pixels")
        plane = _disk(numbers[0]) if name == "disk" else _motion(numbers[0], sum(numbers[1:]))
        return plane.sum(axis=0) if len(space) == 1 else plane.reshape((1,) * (len(space) - 2) + plane.shape)
    raise ValueError(f"psf {text!r} is larger than the image, of shape {space}")


def _trim_margins(psf: np.ndarray) -> np.ndarray:
    """Return `psf` without its nearly empty outer layers, which would only widen the unknown margin."""
    for axis, n in enumerate(psf.shape):
        mass = np.abs(np.moveaxis(psf, axis, 0)).reshape(n, -1).sum(axis=1)
        outside = np.cumsum((mass + mass[::-1])[: (n - 1) // 2])
        cut = int(np.count_nonzero(outside <= _NEGLIGIBLE_SHARE * mass.sum()))
        psf = psf.take(range(cut, n - cut), axis)
    return psf


def kernel_for(psf: Any, space: tuple[int, ...], notes: list[str], *, tidy: bool = True) -> np.ndarray:
    """Return the normalised kernel that `psf` stands for, in an image whose spatial shape is `space`.

    If `tidy`, an array is cleaned up as a measured PSF, and what was changed is appended to `notes`.
    """
    if isinstance(psf, str):
        psf = _from_formula(psf, space)
    elif isinstance(psf, EstimatedKernel):
        psf = psf.kernel
    elif tidy:
        psf = original = checked_real_array("psf", psf).astype(float)
        psf = clean_measured_psf(psf, notes) if psf.ndim == len(space) else psf
        too_large = psf.ndim == len(space) and np.greater(psf.shape, space).any()
        if (too_large or psf is not original) and np.isfinite(psf).all():
            psf = crop_to_stack(_trim_margins(psf), space, notes)
    kernel = _trim_margins(checked_psf(psf, space))
    return kernel / kernel.sum()
