"""The MATLAB layouts of the KTC2023 and KIT4 water tanks."""

import io
from typing import NamedTuple

import numpy as np

from ..survey import Survey, SurveyError, check_balance


class _TankLayout(NamedTuple):
    fields: tuple[str, str, str]  # currents, measurement patterns, voltages
    electrodes: int
    radius: float
    width: float
    turn: int  # 1 if the numbers run counter-clockwise from the top


_KTC2023 = (32, 0.115, 0.115 * np.pi / 32, 1)
_LAYOUTS = (
    _TankLayout(("Inj", "Mpat", "Uel"), *_KTC2023),
    _TankLayout(("Injref", "Mpat", "Uelref"), *_KTC2023),
    _TankLayout(("CurrentPattern", "MeasPattern", "Uel"), 16, 0.14, 0.025, -1),
)


def is_matlab(content: bytes) -> bool:
    return content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")


def parse_matlab(content: bytes, geometry: str | None) -> Survey:
    from scipy.io import loadmat

    if geometry not in (None, "outline"):
        raise SurveyError(f"geometry: a tank is an outline, not a {geometry}")
    try:
        variables = {k: v for k, v in loadmat(io.BytesIO(content)).items() if not k.startswith("__")}
    except NotImplementedError:
        raise SurveyError("MATLAB 7.3 files are not supported; save it with -v7") from None
    except Exception as error:  # SciPy lets many kinds through from a damaged file
        raise SurveyError(f"the MATLAB file is damaged: {error}") from None
    layout = max(_LAYOUTS, key=lambda layout: sum(name in variables for name in layout.fields))
    if missing := [name for name in layout.fields if name not in variables]:
        raise SurveyError(
            f"no field {missing[0]}: expected Inj, Mpat and Uel (KTC2023) or CurrentPattern, MeasPattern "
            f"and Uel (KIT4), but the file has {', '.join(variables) or 'none'}"
        )
    for name in layout.fields:
        array = variables[name]
        if hasattr(array, "toarray"):
            array = variables[name] = array.toarray()
        if array.dtype.kind not in "iuf" or array.ndim != 2:
            raise SurveyError(f"{name}: expected a matrix of real numbers")
        if name != layout.fields[2] and len(array) != layout.electrodes:
            raise SurveyError(
                f"{name}: expected a row for each of {layout.electrodes} electrodes, not {len(array)}"
            )
    currents, measurements, voltages = (variables[name].astype(float) for name in layout.fields)

    patterns, channels = currents.shape[1], measurements.shape[1]
    if voltages.shape not in ((channels, patterns), (channels * patterns, 1), (1, channels * patterns)):
        expected = f"{channels} channels × {patterns} patterns"
        raise SurveyError(f"{layout.fields[2]}: expected {expected}, not shape {voltages.shape}")
    values = voltages.T.reshape(patterns, channels)
    # A pattern that is itself blanked out was not measured.
    lost_patterns, lost_channels = np.isnan(currents).any(axis=0), np.isnan(measurements).any(axis=0)
    values[lost_patterns] = values[:, lost_channels] = np.nan
    currents[:, lost_patterns] = measurements[:, lost_channels] = 0.0
    check_balance(layout.fields[0], currents)

    angles = np.pi / 2 + layout.turn * 2 * np.pi * np.arange(layout.electrodes) / layout.electrodes
    electrodes = layout.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    amperes = 1e-3 * currents
    return Survey(electrodes, amperes, measurements, values, electrode_width=layout.width)
