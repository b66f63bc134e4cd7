"""The haze that joins a block to the rest of a large stack, from a coarse solve.

A wide-field PSF reaches further than any halo that fits in memory, but what it carries so far is smooth. So
each block's solve is accompanied, step for step, by that of its surroundings in large cells. That gives the
light which falls in from outside, and what the data outside say of the block's own light.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from inverse.descent import constant
from inverse.descent.loop import descend
from inverse.operators.base import Operator
from inverse.operators.blur import NearBlur
from inverse.poisson import RichardsonLucy

from ...arrays.boxes import Box, box_shape, boxes
from ...arrays.sample import Sample
from ...engine import tiles
from ..find_artefacts import inside_border
from .photon_counts import PhotonChannel, binning_factors, psf_core

_MIN_VALID_FRACTION = 0.5  # of a cell, for its mean to count
_MIN_CELL_VOXELS = 64
_MAX_CELLS = 1 << 23  # The coarse solve must fit in memory.
_CELL_ASPECT = 2  # width over depth; the light from above and below the stack needs thin cells


def _apply_along_axes(values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each axis of `values` by its own matrix."""
    for matrix in matrices:  # Each turn moves the first axis to the end.
        used = np.flatnonzero(matrix.any(axis=0))
        span = slice(used[0], used[-1] + 1)
        values = np.tensordot(values[span], matrix[:, span].astype(np.float32), (0, 1))
    return values


def _overlap(starts: np.ndarray, size: float, low: Any, high: Any) -> np.ndarray:
    """Return the fraction of each cell that lies between `low` and `high`."""
    return (np.minimum(starts + size, high) - np.maximum(starts, low)).clip(0) / size


def _tent(distance: np.ndarray) -> np.ndarray:
    return (1 - np.abs(distance)).clip(0)


def _interpolation(voxels: slice, size: float, cells: np.ndarray) -> np.ndarray:
    """Return the matrix that interpolates linearly from the numbered `cells` to `voxels`."""
    centres = (np.arange(voxels.start, voxels.stop) + 0.5) / size - 0.5
    return _tent(centres.clip(cells[0], cells[-1])[:, None] - cells)


def overview_means(sample: Sample, psf: np.ndarray) -> np.ndarray:
    """Return the whole image as means over cells whose shape suits `psf`, as (channel, *cells)."""
    sizes = 1 / psf_core(psf)
    sizes[:-2] *= _CELL_ASPECT
    cell_count = min(math.prod(sample.shape) / _MIN_CELL_VOXELS, _MAX_CELLS)
    factors = binning_factors(sample.shape, sizes.tolist(), cell_count)
    return cell_means(sample, [n // factor for n, factor in zip(sample.shape, factors)], psf.shape)


def cell_means(sample: Sample, cells: Sequence[int], psf_shape: tuple[int, ...]) -> np.ndarray:
    """Average the whole image into so many `cells`, in one pass over it. Cells without data are NaN."""
    shape, channels = sample.shape, sample.channels
    totals = np.zeros((channels + 1, *cells), np.float32)
    tile = box_shape(shape, [1] * len(shape), range(len(shape)), tiles.TILE_VALUES // channels)
    for box in boxes(shape, tile):
        (values,) = sample.read([box])
        valid = np.isfinite(values).all(axis=0)
        values = np.where(valid, values, 0)
        if (picture := inside_border(values, psf_shape)) is not None:
            valid &= picture
        shares, near = [], []
        for s, n, m in zip(box, shape, cells):
            places, voxels = np.arange(s.start * m // n, -(-s.stop * m // n)), np.arange(s.start, s.stop)
            shares.append(_overlap(places[:, None] * n / m, n / m, voxels, voxels + 1))
            near.append(slice(places[0], places[-1] + 1))
        for total, each in zip(totals, [*values, valid]):
            total[*near] += _apply_along_axes(np.where(valid, each, np.float32(0)), shares)
    return np.where(
        totals[-1] > _MIN_VALID_FRACTION, totals[:-1] / totals[-1].clip(_MIN_VALID_FRACTION), np.nan
    )


class _RecordingBlur(NearBlur):
    """A blur that remembers the last `scene` that it blurred, and the last `ratio` that it projected back."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        self.scene = x.copy()
        return super().forward(x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        self.ratio = y.copy()
        return super().adjoint(y)


@dataclass(frozen=True)
class Overview:
    """One channel of a whole stack of this `shape`, as mean `counts` in coarse cells, or NaN for no data."""

    counts: np.ndarray
    shape: tuple[int, ...]
    channel: PhotonChannel

    @property
    def cell_size(self) -> np.ndarray:
        """The sides of a cell, in voxels."""
        return np.divide(self.shape, self.counts.shape)

    def problem(self, cells: Box) -> tuple[_RecordingBlur, RichardsonLucy]:
        """Return the coarse blur and the coarse problem for a box of cells."""
        counts, psf, spreads = self.counts[cells], self.channel.psf, []
        for k, size in zip(psf.shape, self.cell_size):  # Average the PSF over a source and a target cell.
            reach = math.ceil(k // 2 / size)
            spreads.append(_tent((np.arange(k) - k // 2) / size - np.arange(-reach, reach + 1)[:, None]))
        rims = np.ceil(self.channel.margins / self.cell_size).astype(int).tolist()
        blur, valid = _RecordingBlur(_apply_along_axes(psf, spreads), counts.shape, rims), np.isfinite(counts)
        problem = self.channel.problem(
            blur, np.nan_to_num(counts), None if valid.all() else valid, self.cell_size
        )
        blur.scene = problem.x
        return blur, problem

    def level(self, part: np.ndarray, valid: np.ndarray | None) -> float:
        """Return a region's mean, tapered towards its cut sides, where its light mixes with outside light."""
        tapers = [np.hanning(m + 2)[1:-1] if m < n else np.ones(m) for m, n in zip(part.shape, self.shape)]
        rows, valid = [taper[None] for taper in tapers], np.ones_like(part) if valid is None else valid
        return _apply_along_axes(part * valid, rows).item() / _apply_along_axes(valid, rows).item()

    def mean_over_level(self, box: Box, valid: np.ndarray | None, steps: int) -> float:
        """Return the restored light's mean over the stack, divided by its `level` in `box`."""
        whole = tuple(map(slice, self.counts.shape))
        blur, problem = self.problem(whole)
        u = descend(problem, constant(1), max_iter=steps).x[blur.frame]
        spread = [_interpolation(s, size, np.arange(n)) for s, size, n in zip(box, self.cell_size, u.shape)]
        here = self.level(_apply_along_axes(u, spread), valid)
        return float(u.mean(where=np.isfinite(self.counts), dtype=float) / here)


class BlurWithHaze(Operator):
    """The `blur` of the block in `box`, plus the haze that it exchanges with the rest of the stack.

    The haze comes from the problem `coarse`, which must take each step just before the block's problem does.
    """

    def __init__(self, blur: NearBlur, box: Box, overview: Overview) -> None:
        self._blur, self.input_shape, self.output_shape = blur, blur.input_shape, blur.output_shape
        cells = tuple(
            slice(max(int((s.start - k // 2) / size), 0), min(math.ceil((s.stop + k // 2) / size), n))
            for s, k, size, n in zip(
                box, overview.channel.psf.shape, overview.cell_size, overview.counts.shape
            )
        )
        self._coarse_blur, self.coarse = overview.problem(cells)
        self._to_data, self._to_scene, in_data, in_scene = [], [], [], []
        for axis, (s, size, margin) in enumerate(zip(box, overview.cell_size, overview.channel.margins)):
            near, rim = cells[axis], self._coarse_blur.frame[axis].start
            data, scene = np.arange(near.start, near.stop), np.arange(near.start - rim, near.stop + rim)
            # At the stack's own sides, all that lies beyond is the block's.
            low = s.start - margin if s.start else -math.inf
            high = s.stop + margin if s.stop < overview.shape[axis] else math.inf
            in_data.append(_overlap(data * size, size, s.start, s.stop))
            in_scene.append(_overlap(scene * size, size, low, high))
            self._to_data.append(_interpolation(s, size, data))
            self._to_scene.append(_interpolation(slice(s.start - margin, s.stop + margin), size, scene))
        self._other_data, self._other_scene = (
            (1 - reduce(np.multiply.outer, shares)).astype(np.float32) for shares in (in_data, in_scene)
        )

    def forward(self, x: np.ndarray) -> np.ndarray:
        result = self._blur.forward(x)
        result += _apply_along_axes(
            NearBlur.forward(self._coarse_blur, self._coarse_blur.scene * self._other_scene), self._to_data
        )
        return result

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        result = self._blur.adjoint(y)
        result += _apply_along_axes(
            NearBlur.adjoint(self._coarse_blur, self._coarse_blur.ratio * self._other_data), self._to_scene
        )
        return result
