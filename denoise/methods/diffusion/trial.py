"""Diffusing a sample, to find the steps and the time at which each channel's error is least."""

import math
from types import ModuleType

import numpy as np

from inverse.descent.vectors import dot, norm
from inverse.sure import sure, vertex

from ...noise import NoiseModel
from .diffusivity import Diffusivity
from .flow import Flow
from .grid import OPEN, inside

_EPSILON = 0.2  # of the noise; much less would see only the kinks of the flux
# A charge on time, in noise energies, or a smooth scene would gain a little for ever. Diffusion along one
# axis averages fewer cells in the same time, and costs less.
_TIME_CHARGE, _TIME_CHARGE_1D = 0.003, 0.0002
_TIME_CHARGE_BLOTCHES = 0.015  # a camera's colour noise is so coarse that it would double the steps
# Real noise has more power below a patch's lowest frequency, and beside edges, than flat patches show.
# This factor counts once for photon noise and once for correlation, the two signs of a real instrument.
_UNSEEN = 1.15

_MODES = np.linspace(0, 2, 33)[1:]  # λ times the stability limit
_MOST_GROWTH, _LEAST_GROWTH = 6.0, 0.15


class Trial(Flow):
    """The sample diffuses beside a copy with a probe added, which gives its error by Monte Carlo SURE.

    Each channel runs until its strength times its best time, and "running" is 0 once all have.
    """

    def __init__(
        self, backend: ModuleType, diffusivity: Diffusivity, sample: np.ndarray, strengths: np.ndarray
    ) -> None:
        finite = np.isfinite(sample).all(axis=0)
        valid = None if finite.all() else np.concatenate([finite, finite])
        rows, noise = len(finite), diffusivity.noise
        grid = diffusivity.grid((2 * rows, *finite.shape[1:]), valid)
        grid.weights[0, rows] = 0  # the copy follows the sample along the first axis, behind closed faces
        start = grid.working(diffusivity.units, np.concatenate([sample, sample], axis=1), sample.dtype)
        diffusivity.fit_levels(backend, grid, start)

        self._sample, self._probed = np.s_[:, 1 : rows + 1], np.s_[:, rows + 1 : -1]
        self._data = start[self._sample].copy()
        self._probe = np.zeros_like(self._data)
        inner = inside(finite.ndim - 1)
        level = grid.level[1 : rows + 1][inner] * (finite & ~_blank(sample, noise))
        self._probe[inner] = noise.probe(finite.shape) * level * (diffusivity.noise_scale(grid) / OPEN)
        start[self._probed] += _EPSILON * self._probe
        # The levels and weights depend on the noise too, so the copy has its own.
        diffusivity.fit_levels(backend, grid, grid.mirror(start))
        diffusivity.fit_weights(backend, grid, start)
        super().__init__(backend, grid, start, diffusivity.gamma, diffusivity.units.unit)

        self.spare[...] = start  # with its ghosts, which then cancel in every difference
        self._noise_energy = [max(dot(channel, channel), 1e-30) for channel in self._probe]
        self._unseen = _UNSEEN ** (noise.is_poissonian + (not noise.is_white))
        self._norm = (
            math.hypot(
                norm(self._data), diffusivity.units.offset / diffusivity.units.unit * self._data.size**0.5
            )
            or 1
        )
        charge = _TIME_CHARGE if finite.ndim > 1 else _TIME_CHARGE_1D
        self._charges = [charge] + [charge if noise.is_white else _TIME_CHARGE_BLOTCHES] * (len(start) - 1)
        self._strengths = strengths.tolist()
        self._scores: list[list[float]] = [[] for _ in start]
        self._misfits = [0.0] * len(start)
        self._growth = np.full_like(_MODES, _MOST_GROWTH / 2)
        self.times = [0.0]
        self.best_times = [math.nan] * len(start)

    def _safe(self, step: float) -> float:
        """`step`, or a shorter one if the steps so far would let any mode grow too much.

        A long step that suits the sample may not suit the rest of the image, which may hold modes that
        the sample lacks. Little credit is kept for earlier damping, as the diffusivity has changed since.
        """
        if step > self.limit:
            allowed = self.limit * float(((1 + _MOST_GROWTH / self._growth) / _MODES).min())
            if step > allowed:
                step = allowed if allowed >= 1.5 * self.limit else 0.55 * self.limit  # which damps the finest
        self._growth = np.maximum(self._growth * np.abs(1 - _MODES * (step / self.limit)), _LEAST_GROWTH)
        return step

    def advance(self, step: float) -> float:
        step = self._safe(step)
        super().advance(step)
        self.times.append(self.times[-1] + step)
        return step

    def record(self) -> dict[str, float]:
        now, samples, probed = self.times[-1], self.x[self._sample], self.x[self._probed]
        before, change = self.spare[self._sample] if now else samples, 0.0
        for c, scores in enumerate(self._scores):
            if not self.rates[c]:
                continue
            arrays = samples[c], self._data[c], before[c], probed[c], self._probe[c]
            self._misfits[c], moved, surviving = self.backend.compare(*arrays)
            change += moved
            if math.isnan(self.best_times[c]):
                risk = sure(self._misfits[c], self._unseen * surviving, _EPSILON) / self._noise_energy[c]
                scores.append(risk + self._charges[c] * now)
                self.best_times[c] = _lowest(self.times, scores)
            if now >= self._strengths[c] * self.best_times[c]:
                self.rates[c] = 0
        misfit = math.sqrt(2 * sum(self._misfits) / max(self.grid.cells * len(samples), 1))
        change = math.sqrt(change) / self._norm if now else math.nan
        return {
            "limit": self.limit * self.tick,
            "misfit": misfit,
            "change": change,
            "running": float(self.rates.any()),
        }


def _blank(sample: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """Where padding or saturation has left no noise. Under photon noise, black is just a count of 0."""
    same = (sample[..., 1:] == sample[..., :-1]).all(axis=0)
    blank = np.zeros(sample.shape[1:], bool)
    blank[..., 2:-2] = same[..., :-3] & same[..., 1:-2] & same[..., 2:-1] & same[..., 3:]
    if noise.is_poissonian:
        blank &= sample.mean(axis=0) > noise.intensities[0]
    return blank


def _lowest(times: list[float], scores: list[float]) -> float:
    """The time of the least score, between the steps; NaN until later ones have failed to beat it."""
    best = scores.index(min(scores))
    if len(scores) - best < 3 or times[-1] <= 1.15 * times[best]:
        return math.nan
    around = slice(max(best - 1, 0), max(best + 2, 3))
    time = vertex(times[around], scores[around])
    return times[best] if math.isnan(time) else max(time, 0.0)
