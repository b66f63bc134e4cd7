"""Deconvolution under photon noise: Richardson and Lucy's iteration, with momentum and Good's roughness."""

import math
from collections.abc import Sequence

import numpy as np

from .descent.loop import Problem
from .descent.rules import nesterov_momentum
from .descent.vectors import norm
from .operators.base import Operator

_LEAST_SHARE = 0.3  # of √u that momentum leaves: at 0 a sample would be stuck for good
_UNSEEN = 1e-3  # of a sample's light that reaches the data; with less, only its neighbours speak for it
_LAG = 4  # steps for which the penalty's weights are kept
_DARK = 1e-6  # of the mean count, as the least background: it keeps the ratios finite


class RichardsonLucy(Problem):
    """Minimises Σ w (m − b log m) + `roughness` · Σρ(|∇√u|) over u ≥ 0, where m = Au + `background`.

    ρ is half the square, which is Good's roughness, up to a slope of `edge`, and linear beyond, as Huber's.
    `scales` weigh the axes' squared differences.
    b are the `counts`, and w is 0 where they are not `valid`. Where they are `saturated`, they say only that
    m is at least as large. The unknown is √u, so that a step has a closed form; `x` is u.
    A problem that the operator depends on, `alongside`, takes each step just before this one.
    """

    def __init__(
        self,
        operator: Operator,
        counts: np.ndarray,
        background: float = 0.0,
        roughness: float = 0.0,
        scales: Sequence[float] = (),
        valid: np.ndarray | None = None,
        saturated: np.ndarray | None = None,
        start: float | None = None,
        edge: float = math.inf,
        alongside: Problem | None = None,
    ) -> None:
        self._alongside = alongside
        self._operator, self._valid, self._saturated = operator, valid, saturated
        mean = float(counts.mean(where=True if valid is None else valid))
        start = start or max(mean - background, 0.01 * mean, _DARK)
        dark = max(_DARK * start - background, 0)
        self._counts, self._background = counts + np.float32(dark), np.float32(background + dark)
        self._roughness, self._scales, self._edge = roughness, list(scales) if roughness else [], edge
        seen = np.ones_like(counts) if valid is None else valid.astype(np.float32)
        self._seen = np.maximum(operator.adjoint(seen), _UNSEEN)
        self._root, self._before = (np.full(operator.input_shape, start**0.5, np.float32) for _ in range(2))
        self._steps = 0

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        return self._root**2

    def predicted(self, u: np.ndarray) -> np.ndarray:
        means = self._operator.forward(u)
        return np.add(np.maximum(means, 0, out=means), self._background, out=means)

    def deviance(self) -> float:
        """For each count; about 1 where the model explains all but the noise."""
        counts, means = self._counts, self.predicted(self.x)
        terms = means - counts + counts * np.log(np.maximum(counts, 1e-30) / means)
        return 2 * float(terms.mean(where=True if self._valid is None else self._valid, dtype=float))

    def record(self) -> dict[str, float]:
        """The RMS of m − b. After the start it is that of the point from which the last step was taken."""
        if not self._steps:
            self._note_misfit(self.predicted(self.x))
        return {"misfit": self._misfit}

    def _note_misfit(self, means: np.ndarray) -> None:
        residual = means - self._counts if self._valid is None else (means - self._counts)[self._valid]
        self._misfit = norm(residual) / residual.size**0.5

    def _freeze(self, root: np.ndarray) -> None:
        """Lagged diffusivity: the weight of each pair of neighbours, and the curvature that they add."""
        self._couplings: list[np.ndarray | np.float32] = []
        if self._edge == math.inf:  # The weights are then even, and stay so.
            self._curvature = self._seen
            for axis, scale in enumerate(self._scales):
                self._couple(axis, np.float32(self._roughness * scale))
            return
        squares = np.zeros_like(root)
        for axis, scale in enumerate(self._scales):
            step = np.diff(np.moveaxis(root, axis, 0), axis=0) ** 2 * np.float32(scale / 2 / self._edge**2)
            for side in np.moveaxis(squares, axis, 0)[1:], np.moveaxis(squares, axis, 0)[:-1]:
                side += step
        diffusivity = 1 / np.sqrt(np.maximum(squares, 1))
        self._curvature = self._seen.copy()
        for axis, scale in enumerate(self._scales):
            own = np.moveaxis(diffusivity, axis, 0)
            self._couple(axis, (own[1:] + own[:-1]) * np.float32(self._roughness * scale / 2))

    def _couple(self, axis: int, coupling: np.ndarray | np.float32) -> None:
        curvature = np.moveaxis(self._curvature, axis, 0)
        curvature[1:] += coupling
        curvature[:-1] += coupling
        self._couplings.append(coupling / 4)

    def _pull(self, root: np.ndarray) -> np.ndarray:
        """Half the linear term of the roughness's separable bound: each pair is drawn to its midpoint."""
        pull = np.zeros_like(root)
        for axis, coupling in enumerate(self._couplings):
            total, own = np.moveaxis(pull, axis, 0), np.moveaxis(root, axis, 0)
            share = own[1:] + own[:-1]
            share *= coupling
            total[1:] += share
            total[:-1] += share
        return pull

    def advance(self, step: float) -> None:
        if self._alongside:
            self._alongside.advance(step)
        root = np.subtract(self._root, self._before, out=self._before)
        root *= nesterov_momentum(self._steps)
        root += self._root
        np.maximum(root, _LEAST_SHARE * self._root, out=root)
        if not self._steps or (self._steps % _LAG == 0 and self._edge < math.inf):
            self._freeze(root)
        u = root * root
        ratio = self.predicted(u)
        self._note_misfit(ratio)
        np.divide(self._counts, ratio, out=ratio)
        if self._saturated is not None:
            np.maximum(ratio, 1, out=ratio, where=self._saturated)
        if self._valid is not None:
            ratio *= self._valid
        # Expectation-maximisation's bound and the roughness's are least at a quadratic's positive root.
        ratio = self._operator.adjoint(ratio)
        u *= np.maximum(ratio, _DARK, out=ratio)
        del ratio  # Memory limits the size of a block.
        u *= self._curvature
        pull = self._pull(root)
        u += pull * pull
        new = np.sqrt(u, out=u)
        new += pull
        new /= self._curvature
        self._before, self._root = self._root, np.maximum(new, 1e-9, out=new)
        self._steps += 1
