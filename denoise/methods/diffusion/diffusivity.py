"""The diffusivity of the automatic mode: Huber's penalty, weighted by the noise level and the edges.

The flux across a face is weight · d / max(γ, |d|/level), where d is the difference across it. Both the
weight and the level come from the data, once, so each step is still a gradient step on one convex penalty.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from inverse.penalties import TV, LeastSquares, Penalty

from ...arrays.sample import rough_quantile
from ...arrays.units import Units, affine_map
from ...noise import NoiseModel
from .flow import MIN_GAMMA
from .grid import BYTE_ONE, WEIGHT_REACH, Grid
from .reference import BLUR_TAP, outer_blur_taps

# γ, in deviations of the noise.
_GAMMA_WHITE = 0.9
_GAMMA_CORRELATED = 0.6
# Photon noise comes from a sensor behind a lens, whose soft edges would turn into stairs under a small γ.
_GAMMA_POISSONIAN = 2.0
_GAMMA_TV = 0.1

_EDGE_ONSET = 1.25  # a face's weight starts to fall where the edge energy is this many times the noise's
_EDGE_SLOPE = 7.0  # how steeply it falls from there
_LEVEL_BLURS = 2  # how often the brightness is smoothed before the noise level is looked up
_LEVEL_TABLE_SIZE = 1024  # entries in the table from brightness to noise level
_PEAK_PLACE_QUANTILE = 0.999  # Levels are bytes, so a few wild pixels of a map must not set their scale.


@dataclass(frozen=True)
class Diffusivity:
    """The settings from which the conductance of each face of a grid is worked out.

    In the working `units`, the noise in neighbouring cells differs by about √2 where it is strongest.
    """

    noise: NoiseModel
    units: Units
    peak: float  # the highest level of the noise, over its `sigma`
    spacing: tuple[float, ...]
    gamma: float
    edge_scales: np.ndarray | None  # (axis, channel), for `weigh_edges`; None for least squares

    @property
    def reach(self) -> int:
        """The distance in cells over which the image affects a face's conductance, before any step."""
        return WEIGHT_REACH + _LEVEL_BLURS * self.noise.signal_dependent

    def grid(self, shape: tuple[int, ...], valid: np.ndarray | None) -> Grid:
        """Return a grid that conducts evenly, until `fit_levels` and then `fit_weights` adapt it to data."""
        channels = len(self.units.mixing)
        gains = np.full(channels, 0 if self.edge_scales is None else 1 / channels)
        return Grid(shape, self.spacing, gains, valid, isotropic=False)

    def noise_scale(self, grid: Grid) -> float:
        """Return the factor from the model's noise to working units, where the grid's level is highest."""
        scale = float(np.abs(self.units.mixing).max() / np.abs(self.noise.mixing).max())
        return scale * self.peak if grid.level_varies else scale

    def fit_weights(self, backend: ModuleType, grid: Grid, work: np.ndarray) -> None:
        """Lower the weights of the grid's faces that the edges of `work` cross."""
        if self.edge_scales is not None:
            backend.weigh_edges(grid, work, self.edge_scales, 1 - _EDGE_SLOPE * _EDGE_ONSET)

    def fit_levels(
        self, backend: ModuleType, grid: Grid, work: np.ndarray, places: np.ndarray | None
    ) -> None:
        """Set the grid's noise levels, from the smoothed brightness of `work` and the factors by place."""
        if self.edge_scales is None or self.noise.is_even:
            return
        if self.noise.signal_dependent:
            grid.level = self._levels_by_brightness(backend, grid, work)
        if places is not None:
            by_brightness = grid.level[grid.inside] if self.noise.signal_dependent else BYTE_ONE
            level = places * np.float32(self.noise.relative.max() / self.peak) * by_brightness
            grid.level[grid.inside] = np.ceil(level, out=level).clip(1, BYTE_ONE, out=level)
            grid.mirror(grid.level[None])
        grid.level_varies = True

    def _levels_by_brightness(self, backend: ModuleType, grid: Grid, work: np.ndarray) -> np.ndarray:
        low, high = self.noise.intensities[[0, -1]]
        table = self.noise.deviation(np.linspace(low, high, _LEVEL_TABLE_SIZE))
        per_entry = (high - low) / (_LEVEL_TABLE_SIZE - 1)
        entry = grid.new(1, work.dtype)
        to_entry = self.units.unmixing.mean(axis=0, keepdims=True) / per_entry
        affine_map(to_entry, work, entry, after=(self.units.offset - low) / per_entry + 0.5)
        for _ in range(_LEVEL_BLURS):
            entry = backend.smooth(grid, entry)
        entry = entry[0].clip(0, _LEVEL_TABLE_SIZE - 1, out=entry[0]).astype(np.int16)
        return np.ceil(BYTE_ONE * (table / table.max())).astype(np.uint8)[entry]


def diffusivity_for(
    noise: NoiseModel, sample: np.ndarray, spacing: tuple[float, ...], penalty: Penalty
) -> Diffusivity:
    """Return the diffusivity that suits this noise and penalty."""
    offset, axes = rough_quantile(sample), range(len(spacing))
    variance = float(noise.difference_variance().mean()) / 2
    peak = float(noise.relative.max())
    if noise.places is not None:
        peak *= float(np.quantile(noise.places, _PEAK_PLACE_QUANTILE) or noise.places.max())
    units = Units(noise.mixing / (variance**0.5 * peak), offset)  # one scale, so channels diffuse alike
    if isinstance(penalty, LeastSquares):
        return Diffusivity(noise, units, peak, spacing, 1.0, None)

    gamma = (
        _GAMMA_POISSONIAN if noise.is_poissonian else _GAMMA_WHITE if noise.is_white else _GAMMA_CORRELATED
    )
    if isinstance(penalty, TV):
        gamma = _GAMMA_TV
    if penalty.gamma is not None:
        gamma = max(penalty.gamma * peak / units.unit, MIN_GAMMA)
    # Measure each channel's edges relative to the edge energy that its noise alone would give.
    blur = [(share, 1 - 2 * share, share) for share in outer_blur_taps(spacing, BLUR_TAP)]
    edge = [(share, 1 - 3 * share, 3 * share - 1, -share) for share in outer_blur_taps(spacing, BLUR_TAP)]
    noise_energy = np.array(
        [noise.filtered_variance([edge[b] if a == b else blur[b] for b in axes]) for a in axes]
    )
    noise_energy = np.maximum(noise_energy, 0.1 * noise_energy.max(axis=1, keepdims=True)) / variance
    return Diffusivity(
        noise, units, peak, spacing, gamma, _EDGE_SLOPE / len(units.mixing) / np.maximum(noise_energy, 1e-6)
    )
