"""What an array means: its axes, colours and calibration, and which way up it is displayed."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .boxes import Box
from .casting import can_hold

Pixels = NDArray[Any]
# "inverted" is grey with 0 for white; "channels" means that the samples of a pixel are unrelated.
Colour = Literal["grey", "inverted", "RGB", "CMYK", "Lab", "YCbCr", "channels"]

# The axes to mirror to stand a picture upright, for each EXIF orientation. From 5 on, it is then transposed.
_MIRRORED = {2: "X", 3: "YX", 4: "Y", 5: "", 6: "Y", 7: "YX", 8: "X"}
_IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "glycerol": 1.47, "oil": 1.515}
_PREFIXES = {"p": 1e-6, "n": 1e-3, "u": 1.0, "m": 1e3, "c": 1e4, "": 1e6, "k": 1e9}
_SPELLED = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "": "", "kilo": "k"}
_MICROMETRES = {f"{prefix}m": size for prefix, size in _PREFIXES.items()}
_MICROMETRES |= {
    word + metre: _PREFIXES[prefix] for word, prefix in _SPELLED.items() for metre in ("meter", "metre")
}
_MICROMETRES |= dict.fromkeys(("µm", "μm", "micron", "\\u00b5m"), 1.0)
_MICROMETRES |= {"å": 1e-4, "angstrom": 1e-4, "inch": 25400.0}


def micrometres_in(unit: object) -> float | None:
    """Return the length of a named unit in micrometres, or None if it is not a known unit of length."""
    name = str(unit).lower()
    return _MICROMETRES.get(name.removesuffix("s") if len(name) > 4 else name)


@dataclass(frozen=True)
class Header:
    """The meaning of one array, known without decoding it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: str
    """A letter for each axis: Z, Y and X are space, S a pixel's samples, T time, C channels, Q unlabelled."""
    colour: Colour = "grey"
    extras: int = 0
    """How many samples at the end of S are not colour: alpha first, if there is one."""
    alpha: Literal["straight", "premultiplied"] | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    """The voxel's size along those axes that are calibrated, in one unit."""
    nodata: tuple[float, ...] = ()
    """The values that stand for a missing pixel."""
    guessed: bool = False
    """Whether `axes` is a guess, because the file does not label them."""
    micrometres: bool = False
    """Whether `spacing` is in micrometres."""
    joint_time_axis: str = ""
    """The letter of the time axis, if frames are to be restored together with their neighbours in time."""
    white: int | None = None
    """The largest value, where that is less than the type's, as with 12 bits in a word of 16."""
    name: str = ""
    """The name of the scene or series."""
    channels: tuple[str, ...] = ()
    """The names of the channels."""
    seconds: float | None = None
    """The interval between time points."""
    aperture: float | None = None
    """The objective's numerical aperture."""
    immersion: float | None = None
    """The refractive index of the immersion medium."""
    emission: tuple[float | None, ...] = ()
    """Each channel's wavelength, in nanometres."""

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def with_nodata(self, values: Iterable[Any]) -> "Header":
        """Add no-data values, apart from those that the type cannot hold. NaN and infinity are implied."""
        nodata = (np.array(v, self.dtype).item() for v in values if v is not None and can_hold(self.dtype, v))
        return replace(self, nodata=tuple(dict.fromkeys((*self.nodata, *nodata))))

    def with_optics(self, aperture: Any, immersion: Any, emission: Iterable[Any]) -> "Header":
        """Add the optics, ignoring what is not a positive number. The immersion may be given by name."""

        def positive(value: Any) -> float | None:
            try:
                return float(value) if 0 < float(value) < math.inf else None
            except (TypeError, ValueError):
                return None

        index = positive(immersion) or _IMMERSIONS.get(str(immersion).lower())
        return replace(
            self, aperture=positive(aperture), immersion=index, emission=tuple(map(positive, emission))
        )

    def with_spacing(self, sizes: Mapping[str, Any], unit: float | None) -> "Header":
        """Add the voxel sizes that are positive. `unit` is their unit in micrometres, if that is known."""
        scaled = {axis: abs(float(size or 0)) * (unit or 1) for axis, size in sizes.items()}
        # Headers hold single precision, which would turn 0.1 into 0.10000000149.
        spacing = {
            a: float(f"{size:.7g}") for a, size in scaled.items() if a in self.axes and 0 < size < math.inf
        }
        return replace(self, spacing=spacing, micrometres=bool(unit and spacing))


def upright(pixels: Pixels, axes: str, orientation: int) -> Pixels:
    """Return a view of the pixels as a viewer displays them."""
    if orientation not in _MIRRORED or not {"Y", "X"} <= set(axes):
        return pixels
    view = np.flip(pixels, tuple(map(axes.index, _MIRRORED[orientation])))
    return view.swapaxes(axes.index("Y"), axes.index("X")) if is_sideways(orientation) else view


def upright_box(box: Box, header: Header, orientation: int) -> Box:
    """Return where a box of the stored array lies in the `upright` one."""
    axes, spans = header.axes, list(box)
    if orientation in _MIRRORED and {"Y", "X"} <= set(axes):
        for axis in map(axes.index, _MIRRORED[orientation]):
            spans[axis] = slice(header.shape[axis] - box[axis].stop, header.shape[axis] - box[axis].start)
        if is_sideways(orientation):
            y, x = axes.index("Y"), axes.index("X")
            spans[y], spans[x] = spans[x], spans[y]
    return tuple(spans)


def as_stored(pixels: Pixels, axes: str, orientation: int) -> Pixels:
    """Undo `upright`. Every orientation is its own inverse, except for the two quarter turns."""
    return upright(pixels, axes, {6: 8, 8: 6}.get(orientation, orientation))


def is_sideways(orientation: int) -> bool:
    return 5 <= orientation <= 8
