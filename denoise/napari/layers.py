"""What an image layer means to the API, and how a result is laid over it."""

import copy
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from ..arrays.axes import SPACE, check_letters
from ..arrays.header import micrometres_in
from ..arrays.xarray import AXIS_LETTERS, is_data_array
from .calls import Call, Code

_MAX_PREVIEW_SIDE = 768  # pixels
_MARGIN = 16  # pixels that a preview reads beyond its sides
_SLICE_MARGIN = 3  # slices that it reads above and below its own
_GRID = 16  # A preview starts on a multiple of this, so that the methods' patches lie as on the whole image.
_DIFFERENCE_DEVIATIONS = 3  # from grey to white, in the picture of the removed part
_SAMPLE_VALUES = 1 << 20  # A result's brightness is judged on this many values,
_WHITE_PERCENTILE = 99.9  # and this percentile of them is shown as white.
_OVERSHOOT = 1.25  # Sharpened edges go this far beyond their input, and are best seen within its limits.
# These properties of a layer belong to its data, and are not copied with its look.
_DATA_PROPERTIES = ("name", "visible", "multiscale", "locked_data_level", "auto_contrast", "metadata")


def full_resolution(layer: Any) -> Code:
    """Return the layer's array at full resolution: NumPy's if it is in memory, and otherwise Dask's."""
    data, text = layer.data, f"viewer.layers[{layer.name!r}].data"
    if layer.multiscale:
        data, text = data[0], f"{text}[0]"
    if is_data_array(data):
        data, text = data.data, f"{text}.data"
    code = Code(data, text)
    return code if isinstance(data, np.ndarray | da.Array) else Call("dask.array", da.from_array, code)


def guessed_axes(layer: Any) -> str:
    """Guess a layer's axis letters from their names. Unnamed ones are space, and then time and channels."""
    data = layer.data[0] if layer.multiscale else layer.data
    names = data.dims[: layer.ndim] if is_data_array(data) else layer.axis_labels
    letters = [AXIS_LETTERS.get(str(name).lower(), "").replace("S", "C") for name in names]
    spare = [letter for letter in "XYZ" + "TC"[:: 1 if layer.ndim < 5 else -1] if letter not in letters]
    unnamed = iter(spare)
    return "".join([letter or next(unnamed, "C") for letter in letters[::-1]][::-1]) + "S" * layer.rgb


def checked_axes(layer: Any, axes: str) -> str:
    axes, wanted = check_letters(axes.strip()), layer.ndim + layer.rgb
    if len(axes) != wanted or axes.endswith("S") < layer.rgb:
        raise ValueError(f"axes must have {wanted} letters, such as {guessed_axes(layer)}, not {axes!r}")
    return axes


def spacing(layer: Any, axes: str) -> tuple[tuple[float, ...], bool]:
    """Return a layer's scale along the axes of space, and whether that is in micrometres."""
    pairs = [
        (abs(size), micrometres_in(unit))
        for a, size, unit in zip(axes, layer.scale, layer.units)
        if a in SPACE
    ]
    known = all(unit for _, unit in pairs)
    return tuple(float(f"{size * (unit if known else 1):.6g}") for size, unit in pairs), known


def look_of(layer: Any) -> dict[str, Any]:
    """Return the layer's position, colours and axes, as arguments for a new layer."""
    return {
        name: copy.copy(value)
        for name, value in layer.as_layer_data_tuple()[1].items()
        if name not in _DATA_PROPERTIES
    }


def brighter_limits(layer: Any, before: Any, after: Any) -> dict[str, Any]:
    """Return higher contrast limits if the result far outshines the layer, as deconvolved light does."""
    if layer.rgb or not isinstance(after, np.ndarray):
        return {}
    samples = (np.asarray(data).flat[:: data.size // _SAMPLE_VALUES | 1] for data in (before, after))
    old, new = (
        float(np.percentile(np.nan_to_num(sample, posinf=0), _WHITE_PERCENTILE)) for sample in samples
    )
    low, high = layer.contrast_limits
    return {"contrast_limits": (low, new)} if new - low > _OVERSHOOT * (max(old, high) - low) else {}


def removed(before: Any, after: Any, rgb: bool) -> Any:
    """Return before − after as floats. Colours are averaged, since a colour layer cannot be negative."""
    difference = before.astype(kind := np.promote_types(before.dtype, np.float32)) - after.astype(kind)
    return difference[..., :3].mean(axis=-1) if rgb else difference


def difference_look(deviation: float | np.floating) -> dict[str, Any]:
    """Return the look of a removed part, which is grey where nothing was removed."""
    reach = _DIFFERENCE_DEVIATIONS * float(deviation) if deviation > 0 else 1.0
    return {
        "rgb": False,
        "colormap": "gray",
        "gamma": 1.0,
        "blending": "translucent",
        "contrast_limits": (-reach, reach),
    }


def error_look(sigma: float) -> dict[str, Any]:
    """Return the look of an error map. Errors are seldom above the noise's deviation."""
    return difference_look(sigma) | {"colormap": "viridis", "contrast_limits": (0, float(sigma) or 1.0)}


class Window(NamedTuple):
    """Boxes in a layer's array: the `part` in view, and within it what a preview has `read` and `shown`."""

    part: tuple[slice, ...]
    read: tuple[slice, ...]
    shown: tuple[slice, ...]

    @classmethod
    def visible(cls, viewer: Any, layer: Any, axes: str, margin: int = 0, joined: str = "") -> "Window":
        """Return the window that the viewer shows, or the middle of that if it is large.

        It also reads the neighbouring frames, or all the channels, if `joined` has their letter.
        """
        offset, shape = viewer.dims.ndim - layer.ndim, layer.level_shapes[0]
        point = np.rint(layer.world_to_data(viewer.dims.point)).astype(int)
        corners = np.add(layer.corner_pixels, [[0], [1]]) * layer.downsample_factors[layer.data_level]
        slices = []
        for axis, letter in enumerate(axes[: layer.ndim]):
            start = int(np.clip(point[axis], 0, shape[axis] - 1))
            stop, extra = start + 1, (_SLICE_MARGIN + margin // 2) * (letter in SPACE + joined)
            extra = int(shape[axis]) if letter == "C" and letter in joined else extra
            if axis + offset in viewer.dims.displayed:
                start, stop = (
                    int(end) for end in corners[:, axis].clip([0, 1], [shape[axis] - 1, shape[axis]])
                )
                cut = max(0, stop - start - _MAX_PREVIEW_SIDE) // 2
                start, stop, extra = start + cut, stop - cut, (_MARGIN + margin) * (letter in SPACE)
            shown, first = slice(start, stop), max(0, start - extra)
            first -= first % _GRID * (extra >= _MARGIN)
            slices.append((slice(None) if extra else shown, slice(first, stop + extra), shown))
        return cls(*zip(*slices))

    def box_in_part(self, shape: tuple[int, ...], axes: str) -> tuple[slice, ...]:
        """Return what is read of an array of this shape, along its long axes of space."""
        spans = zip(self.read, shape, axes)
        return tuple(slice(s.start, min(s.stop, n)) for s, n, letter in spans if letter in SPACE and n > 1)

    def crop_to_shown(self, read: np.ndarray) -> np.ndarray:
        """Crop the array that was read to what is shown."""
        return read[tuple(slice(s.start - r.start, s.stop - r.start) for s, r in zip(self.shown, self.read))]

    def look_for_layer(self, layer: Any) -> dict[str, Any]:
        """Return the look and position of a layer that holds what is shown."""
        look = look_of(layer)
        corner = np.multiply([s.start for s in self.shown], layer.scale)
        return look | {"translate": layer.translate + layer.rotate @ _shear(layer) @ corner}


def _shear(layer: Any) -> np.ndarray:
    """Return the layer's shear as a matrix. napari keeps an upper triangular one as a list."""
    if np.ndim(layer.shear) == 2:
        return layer.shear
    matrix = np.eye(layer.ndim)
    matrix[np.triu_indices(layer.ndim, 1)] = layer.shear
    return matrix


def one_part(data: Any, axes: str) -> Any:
    """Return the first frame and channel of `data`, as (*space, colour). Grey has a colour of length 1."""
    kept = [letter for letter in axes if letter in SPACE + "S"]
    part = data[tuple(slice(None) if letter in kept else 0 for letter in axes)]
    return np.moveaxis(part, kept.index("S"), -1) if "S" in kept else part[..., None]
