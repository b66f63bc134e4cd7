"""xarray's `DataArray`: axes from its dimensions, spacing from its coordinates, and its missing data."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .axes import SPACE, Spacing
from .casting import avoid_nodata_values, can_hold
from .field import ChannelAxis, resolve_channel_axis
from .header import Header, micrometres_in

_NAMES = {
    "Z": "z depth plane slice pln",
    "Y": "y lat latitude row northing",
    "X": "x lon longitude col column easting",
    "T": "t time frame",
    "C": "c channel band wavelength",
    "S": "s rgb rgba color colour",
}
AXIS_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
NODATA_ATTRIBUTES = ("_FillValue", "missing_value")  # the CF conventions' attributes
STATISTICS_ATTRIBUTES = ("actual_range",)  # attributes that no longer hold once the values change
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def is_data_array(image: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(image, xarray.DataArray)


def axes_of(names: Sequence[object], shape: Sequence[int]) -> str:
    """Return an axis letter for each dimension. If no name means space, guess as for a bare array."""
    letters = [AXIS_LETTERS.get(str(name).lower(), "?") for name in names]
    for i, letter in enumerate(letters):
        if letter == "S" and shape[i] not in (3, 4):
            letters[i] = "C"
        elif letter in "ZYXS" and letter in letters[:i]:
            letters[i] = "?"
    unknown = [i for i, letter in enumerate(letters) if letter == "?"]
    if len(unknown) > 1 and set(letters) & set(SPACE) == {"Z"}:  # A named depth implies a horizontal grid.
        letters[unknown[-2]], letters[unknown[-1]] = "Y", "X"
    elif not set(letters) & set(SPACE):
        if len(unknown) < 2 and "T" in letters:  # These are signals in time.
            unknown = [letters.index("T")]
        elif not unknown:
            unknown = [len(letters) - 1]
        elif (
            "S" not in letters
            and len(unknown) > 2
            and resolve_channel_axis((1, 1, shape[unknown[-1]]), "auto")
        ):
            letters[unknown.pop()] = "S"
        for i, letter in zip(unknown[::-1], SPACE[::-1]):
            letters[i] = letter
    return "".join(letters).replace("?", "C")


def _spacing(image: Any, axes: str) -> list[float] | None:
    """Return the spacing, if every axis of space has numeric coordinates in comparable units."""
    sizes, units = [], []
    for name, axis in zip(image.dims, axes.upper()):
        if axis not in SPACE or image.sizes[name] == 1:
            sizes += [np.nan] * (axis in SPACE)
            continue
        if name not in image.coords or image[name].dtype.kind not in "uif":
            return None
        unit = str(image[name].attrs.get("units", "")).partition("_")[0]  # as in degrees_north
        scale = micrometres_in(unit)
        sizes.append(float(np.median(np.abs(np.diff(image[name].values.astype(float))))) * (scale or 1))
        units.append("length" if scale else unit)
        if not 0 < sizes[-1] < np.inf:
            return None
    if len(set(units)) != 1 or (units[0] != "length" and np.nanmax(sizes) < 1.001 * np.nanmin(sizes)):
        return None
    return np.nan_to_num(sizes, nan=np.nanmin(sizes)).tolist()


def _nodata_values(image: Any, dtype: np.dtype | None) -> list[float]:
    """Return the values that the attributes declare missing, after checking that `dtype` can hold them."""
    declared = []
    for value in (value for key in NODATA_ATTRIBUTES for value in np.ravel(image.attrs.get(key, ()))):
        with suppress(TypeError, ValueError):  # It may be None, or a word.
            declared.append(float(value))
    nodata = list(Header(image.shape, image.dtype, "").with_nodata(declared).nodata)
    for value in nodata:
        if dtype and not (can_hold(dtype, value) and dtype.type(value).item() == value):
            raise ValueError(f"dtype {dtype} cannot hold {value:g}, which marks missing data")
    return nodata


class Unlabelled(NamedTuple):
    """A NumPy or Dask array, with the arguments that say what a `DataArray`'s labels said."""

    image: Any
    axes: str | None
    spacing: Spacing
    mask: Any


def broadcast_by_name(name: str, values: Any, image: Any) -> Any:
    """Give the argument `name` the image's dimensions, if both are labelled. Others pass through."""
    if not (is_data_array(values) and is_data_array(image)):
        return values
    if not set(values.dims) <= set(image.dims):
        raise ValueError(f"{name} has the dimensions {values.dims}, but the image has {image.dims}")
    if any(image.sizes[dim] != size for dim, size in values.sizes.items()):
        raise ValueError(f"{name} has the shape {values.shape}, but the image has {image.shape}")
    return values.variable.set_dims(dict(image.sizes)).data


def unlabel(
    image: Any,
    axes: str | None,
    channel_axis: ChannelAxis,
    spacing: Spacing,
    mask: Any,
    dtype: np.dtype | None,
) -> Unlabelled:
    """Take a `DataArray` apart. Its labels fill in the arguments that were not given."""
    mask = broadcast_by_name("mask", mask, image)
    if channel_axis == "auto":
        axes = axes or axes_of(image.dims, image.shape)
        if spacing is None and isinstance(axes, str):
            spacing = _spacing(image, axes)
    return Unlabelled(masked_data(image, dtype), axes, spacing, mask)


def masked_data(image: Any, dtype: np.dtype | None = None) -> Any:
    """Return a `DataArray`'s values, masked where they are declared missing. Other arrays pass through."""
    if not is_data_array(image):
        return image
    data = image.data
    if nodata := _nodata_values(image, dtype):
        module = np if isinstance(data, np.ndarray) else sys.modules["dask.array"]
        data = module.ma.masked_array(data, module.isin(data, np.array(nodata, data.dtype)))
    return data


def relabel(image: Any, values: Any, dtype: np.dtype | None) -> Any:
    """Return the `values` that were restored from a `DataArray`, with its labels."""
    if nodata := _nodata_values(image, dtype):
        if isinstance(values, np.ndarray):
            values = _unmasked(values, image.data, nodata)
        else:
            meta = np.empty((0,) * image.ndim, values.dtype)
            values = values.map_blocks(_unmasked, image.data, nodata=nodata, meta=meta)
    result = image.copy(data=values)
    result.attrs = {key: value for key, value in result.attrs.items() if key not in STATISTICS_ATTRIBUTES}
    if dtype is not None:  # Otherwise saving would pack the result into the old type again.
        result.encoding = {key: value for key, value in result.encoding.items() if key not in _PACKING}
    return result


def labelled_like(image: Any, values: Any) -> Any:
    """Return another quantity in the image's units, with its dimensions and coordinates."""
    units = {key: value for key, value in image.attrs.items() if key == "units"}
    return type(image)(values, image.coords, image.dims, attrs=units)


def _unmasked(result: np.ndarray, data: np.ndarray, nodata: Sequence[float]) -> np.ndarray:
    return avoid_nodata_values(np.array(np.ma.getdata(result)), data, nodata)


def in_order_of(image: Any, psf: Any) -> Any:
    """Put a labelled PSF's dimensions in the order of a labelled image's. Other arguments pass through."""
    if is_data_array(image) and is_data_array(psf) and set(psf.dims) <= set(image.dims):
        return psf.transpose(*(name for name in image.dims if name in psf.dims)).values
    return psf
