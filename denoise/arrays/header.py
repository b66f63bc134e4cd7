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
# OME also lists "Multi" and "Other", which do not say what the medium is.
_IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "waterdipping": 1.333, "glycerol": 1.47, "oil": 1.515}
_PREFIXES = {"p": 1e-6, "n": 1e-3, "u": 1.0, "m": 1e3, "c": 1e4, "d": 1e5, "": 1e6, "k": 1e9}
_SPELLED = {
    "pico": "p",
    "nano": "n",
    "micro": "u",
    "milli": "m",
    "centi": "c",
    "deci": "d",
    "": "",
    "kilo": "k",
}
_MICROMETRES = {f"{prefix}m": size for prefix, size in _PREFIXES.items()}
_MICROMETRES |= {
    word + metre: _PREFIXES[prefix] for word, prefix in _SPELLED.items() for metre in ("meter", "metre")
}
_MICROMETRES |= dict.fromkeys(("µm", "μm", "micron", "\\u00b5m"), 1.0)
_MICROMETRES |= {"å": 1e-4, "angstrom": 1e-4, "inch": 25400.0, "in": 25400.0}
_SECONDS = {
    name: size
    for names, size in {
        "ps picosecond": 1e-12,
        "ns nsec nanosecond": 1e-9,
        "us µs μs usec microsecond": 1e-6,
        "ms msec millisecond": 1e-3,
        "s sec second": 1.0,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "d day": 86400.0,
    }.items()
    for name in names.split()
}
_MAX_JITTER = 0.1  # Time points count as evenly spaced if no interval is further than this from the mean.


def micrometres_in(unit: object) -> float | None:
    """Return the length of a named unit in micrometres, or None if it is not a known unit of length."""
    name = str(unit).lower()
    return _MICROMETRES.get(name.removesuffix("s") if len(name) > 4 else name)


def seconds_in(unit: object) -> float | None:
    """Return the length of a named unit in seconds, or None if it is not a known unit of time."""
    name = str(unit).lower()
    return _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"))


def even_step(intervals: Iterable[float]) -> float | None:
    """Return the mean of the intervals between time points, or None unless they are about equal."""
    values = np.fromiter(intervals, float)
    mean = float(values.mean()) if values.size else 0
    return mean if 0 < mean < math.inf and np.abs(values - mean).max() <= _MAX_JITTER * mean else None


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
    joint_channel_axis: str = ""
    """The letter of the axis whose channels are to be restored together, as colours are."""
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
    bayer: bool = False
    """Whether the file declares each plane to be the Bayer mosaic of a colour sensor."""
    magnitude_mri: bool = False
    """Whether the file declares the values to be magnitudes from an MRI scanner."""
    time_may_be_channels: bool = False
    """Whether the format also keeps echoes or diffusion directions along T."""

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def with_nodata(self, values: Iterable[Any]) -> "Header":
        """Add no-data values, apart from those that the type cannot hold. NaN and infinity are implied."""
        nodata = (np.array(v, self.dtype).item() for v in values if v is not None and can_hold(self.dtype, v))
        return replace(self, nodata=tuple(dict.fromkeys((*self.nodata, *nodata))))

    def with_optics(self, aperture: Any, immersions: Iterable[Any], emission: Iterable[Any]) -> "Header":
        """Add the optics, ignoring what is not a positive number.

        `immersions` are refractive indices or names of media, of which the first known one counts.
        """

        def positive(value: Any) -> float | None:
            try:
                return float(value) if 0 < float(value) < math.inf else None
            except (TypeError, ValueError):
                return None

        index = next(filter(None, (positive(i) or _IMMERSIONS.get(str(i).lower()) for i in immersions)), None)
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

    def with_time_step(self, step: float | None, unit: object = "s") -> "Header":
        """Add the interval between time points, if there are any, it is positive, and its unit is known."""
        seconds = (step or 0) * (seconds_in(unit) or 0)
        is_valid = 0 < seconds < math.inf and ("T" in self.axes or "Q" in self.axes)
        return replace(self, seconds=float(f"{seconds:.7g}") if is_valid else None)

    def displayed(self, orientation: int) -> "Header":
        """Return the header of the `upright` array, if this one is stored in that EXIF orientation."""
        if not is_sideways(orientation) or not {"Y", "X"} <= set(self.axes):
            return self
        other = {"Y": "X", "X": "Y"}
        shape = tuple(self.length(other[a]) if a in other else n for a, n in zip(self.axes, self.shape))
        return replace(self, shape=shape, spacing={other.get(a, a): size for a, size in self.spacing.items()})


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
    """Undo `upright`."""
    return upright(pixels, axes, inverse_orientation(orientation))


def inverse_orientation(orientation: int) -> int:
    """Every orientation is its own inverse, except for the two quarter turns."""
    return {6: 8, 8: 6}.get(orientation, orientation)


def is_sideways(orientation: int) -> bool:
    return 5 <= orientation <= 8
