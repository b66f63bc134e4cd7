"""Diffuse a sample, to find the steps and the time at which each channel's error is least."""

import math
from types import ModuleType

import numpy as np

from inverse.descent.vectors import dot, norm
from inverse.sure import parabola_minimum, sure

from ...arrays.sample import Tiles
from ...noise import NoiseModel
from ...noise.level import place_factors
from .diffusivity import Diffusivity
from .flow import Flow
from .grid import BYTE_ONE, inside

_PROBE_SCALE = 0.2  # relative to the noise; a much smaller probe would see only the kinks of the flux
# Time is penalised, in units of the noise's energy, or a smooth scene would gain a little for ever.
_TIME_PENALTY = 0.003
_TIME_PENALTY_1D = 0.0002  # along one axis, diffusion averages fewer cells in a given time, and costs less
_TIME_PENALTY_COLOUR = 0.015  # a camera's colour noise is so coarse that it would double the steps
# Real noise has more power below a patch's lowest frequency, and beside edges, than flat patches show. This
# factor is applied once for photon noise and once for correlation, the two signs of a real instrument.
_HIDDEN_NOISE_FACTOR = 1.15

_MODES = np.linspace(0, 2, 33)[1:]  # the eigenvalues λ whose growth is tracked, times the stability limit
_MAX_GROWTH = 6.0  # how far the steps may amplify any of those modes
_MIN_GROWTH = 0.15  # limits the credit that a mode gets for earlier damping


class Trial(Flow):
    """Diffusion of a sample beside a copy with a probe added, which gives the error by Monte Carlo SURE.

    Each channel runs until its strength times its best time. The record "running" is 0 once all have
    stopped.
    """

    def __init__(
        self, backend: ModuleType, diffusivity: Diffusivity, tiles: Tiles, strengths: np.ndarray
    ) -> None:
        sample, places = tiles.values, place_factors(diffusivity.noise, tiles.boxes)
        places = None if places is None else np.concatenate([places, places])
        finite = np.isfinite(sample).all(axis=0)
        valid = None if finite.all() else np.concatenate([finite, finite])
        rows, noise = len(finite), diffusivity.noise
        grid = diffusivity.grid((2 * rows, *finite.shape[1:]), valid)
        grid.weights[0, rows] = 0  # the copy follows the sample along the first axis, behind closed faces
        start = grid.working(diffusivity.units, np.concatenate([sample, sample], axis=1), sample.dtype)
        diffusivity.fit_levels(backend, grid, start, places)

        self._sample_rows, self._probed_rows = np.s_[:, 1 : rows + 1], np.s_[:, rows + 1 : -1]
        self._data = start[self._sample_rows].copy()
        self._probe = np.zeros_like(self._data)
        inner = inside(finite.ndim - 1)
        level = grid.level[1 : rows + 1][inner] * (finite & ~_noiseless_pixels(sample, noise))
        self._probe[inner] = noise.probe(finite.shape) * level * (diffusivity.noise_scale(grid) / BYTE_ONE)
        start[self._probed_rows] += _PROBE_SCALE * self._probe
        # The levels and weights depend on the noise too, so the copy has its own.
        diffusivity.fit_levels(backend, grid, grid.mirror(start), places)
        diffusivity.fit_weights(backend, grid, start)
        super().__init__(backend, grid, start, diffusivity.gamma, diffusivity.units.unit)

        self.spare[...] = start  # including the ghost cells, which then cancel in every difference
        self._noise_energy = [max(dot(channel, channel), 1e-30) for channel in self._probe]
        self._hidden_noise_factor = _HIDDEN_NOISE_FACTOR ** (noise.is_poissonian + (not noise.is_white))
        self._norm = (
            math.hypot(
                norm(self._data), diffusivity.units.offset / diffusivity.units.unit * self._data.size**0.5
            )
            or 1
        )
        time_penalty = _TIME_PENALTY if finite.ndim > 1 else _TIME_PENALTY_1D
        colour_penalty = time_penalty if noise.is_white else _TIME_PENALTY_COLOUR
        self._time_penalties = [time_penalty] + [colour_penalty] * (len(start) - 1)
        self._strengths = strengths.tolist()
        self._scores: list[list[float]] = [[] for _ in start]
        self._misfits = [0.0] * len(start)
        self._growth = np.full_like(_MODES, _MAX_GROWTH / 2)
        self.times = [0.0]
        self.best_times = [math.nan] * len(start)

    def _limit_step(self, step: float) -> float:
        """Return `step`, or a shorter one if, after the steps so far, it would let any mode grow too much.

        A long step that suits the sample may not suit the rest of the image, which may hold modes that
        the sample lacks. Little credit is kept for earlier damping, as the diffusivity has changed since.
        """
        if step > self.limit:
            allowed = self.limit * float(((1 + _MAX_GROWTH / self._growth) / _MODES).min())
            if step > allowed:
                # A step of 0.55 times the limit damps the finest modes.
                step = allowed if allowed >= 1.5 * self.limit else 0.55 * self.limit
        self._growth = np.maximum(self._growth * np.abs(1 - _MODES * (step / self.limit)), _MIN_GROWTH)
        return step

    def advance(self, step: float) -> float:
        step = self._limit_step(step)
        super().advance(step)
        self.times.append(self.times[-1] + step)
        return step

    def record(self) -> dict[str, float]:
        now, samples, probed = self.times[-1], self.x[self._sample_rows], self.x[self._probed_rows]
        before, change = self.spare[self._sample_rows] if now else samples, 0.0
        for c, scores in enumerate(self._scores):
            if not self.rates[c]:
                continue
            arrays = samples[c], self._data[c], before[c], probed[c], self._probe[c]
            self._misfits[c], channel_change, probe_response = self.backend.compare(*arrays)
            change += channel_change
            if math.isnan(self.best_times[c]):
                risk = (
                    sure(self._misfits[c], self._hidden_noise_factor * probe_response, _PROBE_SCALE)
                    / self._noise_energy[c]
                )
                scores.append(risk + self._time_penalties[c] * now)
                self.best_times[c] = _best_time(self.times, scores)
            if now >= self._strengths[c] * self.best_times[c]:
                self.rates[c] = 0
        misfit = math.sqrt(2 * sum(self._misfits) / max(self.grid.cells * len(samples), 1))
        change = math.sqrt(change) / self._norm if now else math.nan
        return {
            "limit": self.limit * self.time_unit,
            "misfit": misfit,
            "change": change,
            "running": float(self.rates.any()),
        }


def _noiseless_pixels(sample: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """Return where padding or saturation has left no noise.

    Under photon noise, black areas do not count: they are just counts of 0.
    """
    same = (sample[..., 1:] == sample[..., :-1]).all(axis=0)
    noiseless = np.zeros(sample.shape[1:], bool)
    noiseless[..., 2:-2] = same[..., :-3] & same[..., 1:-2] & same[..., 2:-1] & same[..., 3:]
    if noise.is_poissonian:
        noiseless &= sample.mean(axis=0) > noise.intensities[0]
    return noiseless


def _best_time(times: list[float], scores: list[float]) -> float:
    """Return the time of the lowest score, interpolated between the steps.

    Return NaN until later steps have failed to beat it.
    """
    best = scores.index(min(scores))
    if len(scores) - best < 3 or times[-1] <= 1.15 * times[best]:
        return math.nan
    around = slice(max(best - 1, 0), max(best + 2, 3))
    time = parabola_minimum(times[around], scores[around])
    return times[best] if math.isnan(time) else max(time, 0.0)
