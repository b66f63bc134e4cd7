"""The trained stages as a problem for the descent loop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from inverse._shared.compiled import in_threads
from inverse.descent.loop import Problem
from inverse.descent.vectors import norm

from ...arrays.field import Field
from ...arrays.units import mix_channels
from ...noise.level import relative_level
from .. import surroundings
from . import points, reference
from .geometry import Lattice, patch_means
from .model import stages_for, stride_for
from .setup import NetworkSetup

_MIN_RELATIVE_LEVEL = 1e-4  # No patch may be told that it has no noise at all.
_MAX_DEVIATIONS = 1e12  # Values are clipped here, so that a wild pixel cannot overflow float32.
_HISTORY_PIXELS = 1 << 12  # The history is measured on so many pixels, scattered by the golden ratio.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Stages(Problem):
    """Each step applies the next trained stage, which has step sizes of its own.

    `x` is float32, in the setup's working units and order of axes.
    """

    def __init__(self, setup: NetworkSetup, block: Field, record_history: bool) -> None:
        self._setup, self._dtype, self._record_history = setup, block.dtype, record_history
        image, valid = block.squeezed()
        self._image = image.transpose(0, *np.add(setup.axis_order, 1))
        self._valid = None if valid is None else valid.transpose(setup.axis_order)
        self.x = np.empty((len(setup.units.mixing), *self._image.shape[1:]), np.float32)
        extent = max(block.high - setup.units.offset, setup.units.offset - block.low)
        reach = min(
            _MAX_DEVIATIONS / float(np.abs(setup.units.mixing).sum()), float(np.finfo(self._dtype).max) / 2
        )
        self._has_wild_values = extent > reach

        def load_strip(rows: slice, strip: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
            self.x[:, rows] = self._in_working_units(strip, valid)
            return surroundings.cell_extremes(strip, valid)

        self._bounds = surroundings.LocalBounds(self._by_strips(load_strip))
        if self._valid is not None:
            surroundings.fill_gaps(self.x, self._valid)
        level = self._noise_levels(block)
        backend: Any = reference.Steps
        if setup.use_kernels:
            from .tiling import Sweeps as backend  # This imports Numba, which is slow.
        self._sweeps = [backend(part, level) for part in np.split(self.x, len(setup.spectra))]
        self._networks = [
            stages_for(spectra, len(setup.axis_order), setup.elongation, setup.noise.is_even)
            for spectra in setup.spectra
        ]
        self._stages_done = 0

        size = self.x[0].size if record_history else 0
        places = (np.arange(min(size, _HISTORY_PIXELS)) * _GOLDEN_RATIO % 1 * size).astype(int)
        places = np.sort(places) if size > _HISTORY_PIXELS else np.arange(size)
        self._history_pixels = places if self._valid is None else places[self._valid.flat[places]]
        self._start = self._before = self._history_values()

    def _history_values(self) -> np.ndarray:
        return self.x.reshape(len(self.x), -1).take(self._history_pixels, 1).astype(float)

    def record(self) -> dict[str, float]:
        if not self._record_history:
            return {}
        setup, before, now = self._setup, self._before, self._history_values()
        self._before, count = now, max(now.shape[1] * len(self._image), 1)
        unit = setup.noise.sigma  # Squares of the image's own values might overflow.
        removed, moved = (
            norm(mix_channels(setup.change_to_image / unit, now - other)) for other in (self._start, before)
        )
        size = norm(mix_channels(setup.units.unmixing / unit, now) + setup.units.offset / unit) or 1
        return {
            "limit": self._networks[0][min(self._stages_done, setup.stage_count - 1)].weights.limit,
            "change": moved / size if self._stages_done else math.nan,
            "misfit": unit * removed / count**0.5,
        }

    def advance(self, step: float) -> None:
        for sweeps, stages in zip(self._sweeps, self._networks):
            sweeps.step(stages[self._stages_done])
        self._stages_done += 1

    def result(self, final: bool = False) -> np.ndarray:
        """Return the image plus the change so far. The `final` call overwrites `x`, to save memory.

        Adding the change, instead of converting `x` back, keeps the low bits that float32 lacks.
        """
        if final:
            self._sweeps.clear()
        setup, change = self._setup, self.x if final else self.x.copy()
        reuse = change.dtype == self._dtype and change.shape == self._image.shape
        result = change if reuse else np.empty(self._image.shape, self._dtype)
        # The steps keep the mean, apart from float32's rounding, which would show in double precision.
        removes_drift = self._dtype == np.float64 and self._valid is None
        needs_whole_change = removes_drift or setup.keeps_flux

        def subtract_start(rows: slice, strip: np.ndarray, valid: np.ndarray | None) -> None:
            change[:, rows] -= self._in_working_units(strip, valid)
            if valid is not None:
                change[:, rows] *= valid

        if needs_whole_change:
            self._by_strips(subtract_start)
        if setup.keeps_flux:
            points.keep_flux(change)
        drift = change.mean(tuple(range(1, change.ndim)), float, keepdims=True) if removes_drift else None

        def add_change(rows: slice, strip: np.ndarray, valid: np.ndarray | None) -> None:
            if not needs_whole_change:  # The strip is then fetched from memory only once.
                subtract_start(rows, strip, valid)
            part = (
                change[:, rows].astype(self._dtype, copy=False) if drift is None else change[:, rows] - drift
            )
            target = np.add(strip, mix_channels(setup.change_to_image, part), out=result[:, rows])
            self._bounds.clip(target, rows.start, valid)
            if valid is not None:
                target[:, ~valid] = 0

        self._by_strips(add_change)
        return result.transpose(0, *np.argsort(setup.axis_order) + 1)

    def _by_strips(self, work: Callable[[slice, np.ndarray, np.ndarray | None], Any]) -> list[Any]:
        """Call `work` on each strip of rows, with its slice, its values as floats, and where it is valid."""

        def call(rows: slice) -> Any:
            valid = None if self._valid is None else self._valid[rows]
            return work(rows, np.ascontiguousarray(self._image[:, rows], self._dtype), valid)

        return surroundings.map_strips(call, self._image.shape)

    def _in_working_units(self, strip: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
        """Return a strip's float32 working values, with 0 where it is not valid."""
        work = self._setup.units.working_strip(strip, valid)
        if self._has_wild_values:  # Unlike `clip`, these also replace the NaN that an overflow may leave.
            work = np.fmin(np.fmax(work, -_MAX_DEVIATIONS), _MAX_DEVIATIONS)
        return work.astype(np.float32, copy=False)

    def _noise_levels(self, block: Field) -> np.ndarray:
        """Return the noise's deviation in each patch, relative to the model's `sigma`."""
        setup, units, stride = self._setup, self._setup.units, stride_for(self.x.ndim - 1)

        def brightness() -> np.ndarray:
            means = np.array(
                in_threads(lambda channel: patch_means(channel, stride), list(self.x), self.x.size), float
            )
            to_brightness = units.unmixing[units.used].mean(axis=0, keepdims=True)
            return mix_channels(to_brightness, means)[0] + units.offset

        def average(values: np.ndarray) -> np.ndarray:
            return patch_means(values.transpose(setup.axis_order), stride)

        level = np.maximum(relative_level(setup.noise, brightness, block.boxes, average), _MIN_RELATIVE_LEVEL)
        return np.full([Lattice(stride, 1, 0).count(n) for n in self.x.shape[1:]], level, np.float32)
