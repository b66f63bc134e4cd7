"""What a picture of a result shows, and in which colours."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .result import Reconstruction

COLOURS = ((240, 240, 236), (38, 110, 180), (214, 84, 40))  # background, resistive, conductive
_TAILS = 0.5  # per cent at each end of the scale: single cells at an electrode must not set it
_NARROWEST = 1.01  # factor from the middle of the scale to its ends
_FADE, _FAINTEST = (0.5, 3.0), 0.12  # the sensitivities between which colours fade, and what is left of them


def shown(result: Reconstruction) -> np.ndarray:
    return result.resistivity if result.change is None else result.change


def opacity(result: Reconstruction) -> np.ndarray:
    """0 in the air, and little where the data see nothing."""
    seen = np.ones(result.labels.shape)
    if result.sensitivity is not None:
        seen = np.interp(np.log(result.sensitivity), np.log(_FADE), [_FAINTEST, 1.0])
    if result.model != "smooth":  # no current enters a body, but the data have seen it
        seen[result.labels > 0] = 1
    return np.where(np.isnan(result.resistivity), 0.0, seen)


def unit(result: Reconstruction) -> str:
    """A 2D body's resistivity is divided by its height."""
    return "ohm" if result.survey.geometry == "outline" else "ohm m"


class Scale(NamedTuple):
    """A logarithmic scale for what is `shown`. That of a change is centred on 1."""

    low: float
    high: float
    change: bool = False
    ground: bool = True  # geophysicists draw high resistivities in red, and those who image bodies in blue

    @classmethod
    def of(cls, results: Sequence[Reconstruction]) -> "Scale":
        ends = []
        for result in results:
            weights = opacity(result)
            seen = shown(result)[weights >= weights.max() / 2]
            tails = _TAILS if result.model == "smooth" and result.change is None else 0
            ends.append(np.log(np.percentile(seen, [tails, 100 - tails])))
        low, high, change = np.min(ends), np.max(ends), results[0].change is not None
        ground = results[0].survey.geometry == "half-space"
        middle = 0.0 if change else (low + high) / 2
        reach = max(high - middle, middle - low, np.log(_NARROWEST))
        return cls(float(np.exp(middle - reach)), float(np.exp(middle + reach)), change, ground)

    def mappable(self) -> Any:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import LogNorm

        return ScalarMappable(
            LogNorm(self.low, self.high), ("RdBu" if self.change else "Spectral") + "_r" * self.ground
        )

    def paint(self, values: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """RGBA bytes."""
        colours = self.mappable().to_rgba(np.nan_to_num(values, nan=self.low).ravel(), bytes=True)
        colours[:, 3] = np.rint(255 * alpha).ravel()
        return colours.reshape(*values.shape, 4)
