"""Chooses which values a picture of a result displays, and their colours and opacity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .result import Reconstruction

LABEL_COLOURS = ((240, 240, 236), (38, 110, 180), (214, 84, 40))  # background, resistive, conductive
_CLIPPED_PERCENT = 0.5  # at each end of the scale, so that single cells at an electrode do not set the range
_MIN_SCALE_FACTOR = 1.01  # the smallest factor from the middle of the scale to its ends
_FADE_SENSITIVITIES = (0.5, 3.0)  # between these, the opacity rises from its minimum to 1
_MIN_OPACITY = 0.12

Limits = tuple[float, float] | None  # the ends of a colour scale, if the user gave them


def displayed_values(result: Reconstruction) -> np.ndarray:
    """Return the image to display: the change from the reference if there is one, else the resistivity."""
    return result.resistivity if result.change is None else result.change


def opacity(result: Reconstruction) -> np.ndarray:
    """Return each pixel's opacity: 0 in the air, and low where the data are insensitive."""
    alpha = np.ones(result.labels.shape)
    if result.sensitivity is not None:
        alpha = np.interp(np.log(result.sensitivity), np.log(_FADE_SENSITIVITIES), [_MIN_OPACITY, 1.0])
    # Sensitivity is low inside a body, which no current enters, yet the data did detect the body.
    if result.model != "smooth":
        alpha[result.labels > 0] = 1
    return np.where(np.isnan(result.resistivity), 0.0, alpha)


def resistivity_unit(result: Reconstruction) -> str:
    """Return the unit of resistivity. An outline's resistivity is divided by its height, which gives ohms."""
    return "ohm" if result.survey.geometry == "outline" else "ohm m"


class ColourScale(NamedTuple):
    """A logarithmic colour scale for `displayed_values`. The scale of a change is centred on 1."""

    low: float
    high: float
    change: bool = False
    # By convention, high resistivity is red in the ground and blue in a closed body.
    ground: bool = True

    @classmethod
    def from_results(cls, results: Sequence[Reconstruction], limits: Limits = None) -> "ColourScale":
        """Return the scale with these `limits`, or else one that covers the clearly visible pixels."""
        change, ground = results[0].change is not None, results[0].survey.geometry == "half-space"
        if limits:
            return cls(*limits, change, ground)
        log_ranges = []
        for result in results:
            alpha = opacity(result)
            visible = displayed_values(result)[alpha >= alpha.max() / 2]
            clipped = _CLIPPED_PERCENT if result.model == "smooth" and result.change is None else 0
            log_ranges.append(np.log(np.percentile(visible, [clipped, 100 - clipped])))
        low, high = np.min(log_ranges), np.max(log_ranges)
        middle = 0.0 if change else (low + high) / 2
        half_range = max(high - middle, middle - low, np.log(_MIN_SCALE_FACTOR))
        return cls(float(np.exp(middle - half_range)), float(np.exp(middle + half_range)), change, ground)

    @classmethod
    def for_figure(cls, results: Sequence[Reconstruction], limits: Limits = None) -> "ColourScale | None":
        """Return the scale of the results' figure, or None if that shows their labels instead."""
        in_colour = limits or results[0].model == "smooth" or results[0].survey.is_profile
        return cls.from_results(results, limits) if in_colour else None

    def mappable(self) -> Any:
        """Return the scale as a Matplotlib `ScalarMappable`."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import FuncNorm, LogNorm

        norm: Any = LogNorm(self.low, self.high)
        if self.change and self.low < 1 < self.high and not np.isclose(self.low * self.high, 1):
            # White must stay at no change, so each side of 1 gets half of the colours.
            below, above = -np.log(self.low), np.log(self.high)
            norm = FuncNorm(
                (
                    lambda ratio: np.log(np.maximum(ratio, 1e-300)) / np.where(ratio < 1, below, above),
                    lambda place: np.exp(place * np.where(place < 0, below, above)),
                ),
                self.low,
                self.high,
            )
        return ScalarMappable(norm, ("RdBu" if self.change else "Spectral") + "_r" * self.ground)

    def to_rgba(self, values: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Return the colours of `values` as RGBA bytes, with the opacity `alpha`."""
        colours = self.mappable().to_rgba(np.nan_to_num(values, nan=self.low).ravel(), bytes=True)
        colours[:, 3] = np.rint(255 * alpha).ravel()
        return colours.reshape(*values.shape, 4)
