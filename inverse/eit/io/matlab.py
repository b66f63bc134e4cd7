"""Reads MATLAB files: the layouts of the KTC2023 and KIT4 water tanks, or plain frames."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..survey import Survey, SurveyError, check_current_balance
from .frames import surveys_from_frames
from .schemes import can_hold_frames


class _TankLayout(NamedTuple):
    """The variable names and the geometry of a published tank data set. Lengths are in metres."""

    fields: tuple[str, str, str]  # currents, measurement patterns, voltages
    electrode_count: int
    radius: float
    electrode_width: float
    direction: int  # 1 if the electrodes are numbered counter-clockwise from the top, -1 if clockwise


_KTC2023_GEOMETRY = (32, 0.115, 0.115 * np.pi / 32, 1)
_LAYOUTS = (
    _TankLayout(("Inj", "Mpat", "Uel"), *_KTC2023_GEOMETRY),
    _TankLayout(("Injref", "Mpat", "Uelref"), *_KTC2023_GEOMETRY),
    _TankLayout(("CurrentPattern", "MeasPattern", "Uel"), 16, 0.14, 0.025, -1),
)


def is_matlab(content: bytes) -> bool:
    return content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")


def parse_matlab(content: bytes, geometry: str | None, **options: Any) -> Survey | list[Survey]:
    from scipy.io import loadmat

    try:
        variables = {k: v for k, v in loadmat(io.BytesIO(content)).items() if not k.startswith("__")}
    except NotImplementedError:
        raise SurveyError("MATLAB 7.3 files are not supported; save it with -v7") from None
    except Exception as error:  # SciPy raises many kinds of exception on a damaged file
        raise SurveyError(f"the MATLAB file is damaged: {error}") from None
    layout = max(_LAYOUTS, key=lambda layout: sum(name in variables for name in layout.fields))
    if missing := [name for name in layout.fields if name not in variables]:
        arrays = {name: array for field in variables.items() for name, array in _numeric_arrays(*field)}
        if len(missing) > 1 and (
            options.keys() & {"electrodes", "skip"} or any(can_hold_frames(a.shape) for a in arrays.values())
        ):
            return surveys_from_frames(arrays, geometry, **options)
        raise SurveyError(
            f"no field {missing[0]}: expected Inj, Mpat and Uel (KTC2023) or CurrentPattern, MeasPattern "
            f"and Uel (KIT4), or frames of 208 or 256 values, but the file has "
            f"{', '.join(variables) or 'none'}"
        )
    if geometry not in (None, "outline"):
        raise SurveyError(f"geometry: a tank is an outline, not a {geometry}")
    for name in options.keys() - {"boundary"}:
        raise SurveyError(f"{name}: does not apply to a KTC2023 or KIT4 file")
    for name in layout.fields:
        array = variables[name]
        if hasattr(array, "toarray"):
            array = variables[name] = array.toarray()
        if array.dtype.kind not in "iuf" or array.ndim != 2:
            raise SurveyError(f"{name}: expected a matrix of real numbers")
        if name != layout.fields[2] and len(array) != layout.electrode_count:
            raise SurveyError(
                f"{name}: expected a row for each of {layout.electrode_count} electrodes, not {len(array)}"
            )
    currents, measurements, voltages = (variables[name].astype(float) for name in layout.fields)

    patterns, channels = currents.shape[1], measurements.shape[1]
    if voltages.shape not in ((channels, patterns), (channels * patterns, 1), (1, channels * patterns)):
        expected = f"{channels} channels × {patterns} patterns"
        raise SurveyError(f"{layout.fields[2]}: expected {expected}, not shape {voltages.shape}")
    values = voltages.T.reshape(patterns, channels)
    # A pattern that contains NaN was not measured.
    lost_patterns, lost_channels = np.isnan(currents).any(axis=0), np.isnan(measurements).any(axis=0)
    values[lost_patterns] = values[:, lost_channels] = np.nan
    currents[:, lost_patterns] = measurements[:, lost_channels] = 0.0
    check_current_balance(layout.fields[0], currents)

    angles = (
        np.pi / 2 + layout.direction * 2 * np.pi * np.arange(layout.electrode_count) / layout.electrode_count
    )
    electrodes = layout.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    amperes = 1e-3 * currents
    return Survey(electrodes, amperes, measurements, values, electrode_width=layout.electrode_width)


def _numeric_arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each numeric array in a variable, with its name.

    Structures and cells are searched too, since EIDORS keeps its frames there.
    """
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iufc":
        yield name, value
    for field in value.dtype.names or ():
        yield from _numeric_arrays(f"{name}.{field}", value[field])
    if value.dtype.kind == "O":
        for index, item in enumerate(value.flat, start=1):
            yield from _numeric_arrays(f"{name}({index})" if value.size > 1 else name, item)
