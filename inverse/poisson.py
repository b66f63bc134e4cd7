"""Deconvolution under photon noise: Richardson and Lucy's iteration, with momentum and Good's roughness."""

import math
from collections.abc import Sequence

import numpy as np

from .descent.loop import Problem
from .descent.rules import nesterov_momentum
from .descent.vectors import norm
from .operators.base import Operator

_MIN_ROOT_FRACTION = 0.3  # momentum leaves at least this fraction of √u, as a sample at 0 would stay there
# If less than this fraction of a sample's light reaches the data, its neighbours set the sample.
_MIN_SENSITIVITY = 1e-3
_WEIGHT_UPDATE_INTERVAL = 4  # the penalty's weights are recomputed once in this many steps
_MIN_BACKGROUND = 1e-6  # as a fraction of the mean count; it keeps the ratios of counts to means finite


class RichardsonLucy(Problem):
    """Minimises Σ w (m − b log m) + `roughness` · Σρ(|∇√u|) over u ≥ 0, where m = Au + `background`.

    b are the `counts`. The weight w is 0 where they are not `valid`, and elsewhere 1 or `weights`. A
    `saturated` count says only that m is at least as large.

    ρ is half the square (Good's roughness) up to the slope `edge_slope`, and linear beyond it, like Huber's
    penalty. `scales` are the weights of the squared differences along each axis.

    The iteration works on √u, for which a step has a closed form, but `x` is u. It begins from the uniform
    level `start`. If the operator depends on another problem, pass that as `coupled_problem`: it is then
    advanced just before each step of this one.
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
        edge_slope: float = math.inf,
        coupled_problem: Problem | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self._coupled_problem = coupled_problem
        self._operator, self._valid, self._saturated = operator, valid, saturated
        mean = float(counts.mean(where=True if valid is None else valid))
        start = start or max(mean - background, 0.01 * mean, _MIN_BACKGROUND)
        extra_background = max(_MIN_BACKGROUND * start - background, 0)
        self._counts = counts + np.float32(extra_background)
        self._background = np.float32(background + extra_background)
        self._roughness, self._edge_slope = roughness, edge_slope
        self._scales = list(scales) if roughness else []
        self._weights = valid if weights is None else weights if valid is None else weights * valid
        data_weights = np.ones_like(counts) if self._weights is None else self._weights.astype(np.float32)
        self._sensitivity = np.maximum(operator.adjoint(data_weights), _MIN_SENSITIVITY)
        self._root = np.full(operator.input_shape, start**0.5, np.float32)
        self._previous_root = self._root.copy()
        self._steps_taken = 0

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        return self._root**2

    def predicted(self, u: np.ndarray) -> np.ndarray:
        """Return the expected counts Au + background, with Au clipped at 0."""
        means = self._operator.forward(u)
        return np.add(np.maximum(means, 0, out=means), self._background, out=means)

    def deviance(self) -> float:
        """Return the mean Poisson deviance per count, which is about 1 if only noise is left unexplained."""
        counts, means = self._counts, self.predicted(self.x)
        terms = means - counts + counts * np.log(np.maximum(counts, 1e-30) / means)
        return 2 * float(terms.mean(where=True if self._valid is None else self._valid, dtype=float))

    def record(self) -> dict[str, float]:
        """Return the RMS of m − b as "misfit". After a step, it is that at the step's starting point."""
        if not self._steps_taken:
            self._update_misfit(self.predicted(self.x))
        return {"misfit": self._misfit}

    def _update_misfit(self, means: np.ndarray) -> None:
        residual = means - self._counts if self._valid is None else (means - self._counts)[self._valid]
        self._misfit = norm(residual) / residual.size**0.5

    def _update_couplings(self, root: np.ndarray) -> None:
        """Compute the lagged weight of each pair of neighbours, and the curvature that the weights add."""
        self._couplings: list[np.ndarray | np.float32] = []
        if self._edge_slope == math.inf:  # The weights are then uniform, and never change.
            self._curvature = self._sensitivity
            for axis, scale in enumerate(self._scales):
                self._add_coupling(axis, np.float32(self._roughness * scale))
            return
        squared_slopes = np.zeros_like(root)
        for axis, scale in enumerate(self._scales):
            weight = np.float32(scale / 2 / self._edge_slope**2)
            squared_differences = np.diff(np.moveaxis(root, axis, 0), axis=0) ** 2 * weight
            for side in np.moveaxis(squared_slopes, axis, 0)[1:], np.moveaxis(squared_slopes, axis, 0)[:-1]:
                side += squared_differences
        diffusivity = 1 / np.sqrt(np.maximum(squared_slopes, 1))
        self._curvature = self._sensitivity.copy()
        for axis, scale in enumerate(self._scales):
            axis_first = np.moveaxis(diffusivity, axis, 0)
            self._add_coupling(
                axis, (axis_first[1:] + axis_first[:-1]) * np.float32(self._roughness * scale / 2)
            )

    def _add_coupling(self, axis: int, coupling: np.ndarray | np.float32) -> None:
        """Store the weights of the neighbouring pairs along `axis`, and add them to the curvature."""
        curvature = np.moveaxis(self._curvature, axis, 0)
        curvature[1:] += coupling
        curvature[:-1] += coupling
        self._couplings.append(coupling / 4)

    def _penalty_linear_term(self, root: np.ndarray) -> np.ndarray:
        """Return half the linear term of the penalty's separable bound, which evens out each pair.

        The bound draws both samples of a neighbouring pair towards their midpoint.
        """
        linear_term = np.zeros_like(root)
        for axis, coupling in enumerate(self._couplings):
            total, axis_first = np.moveaxis(linear_term, axis, 0), np.moveaxis(root, axis, 0)
            pair_sums = axis_first[1:] + axis_first[:-1]
            pair_sums *= coupling
            total[1:] += pair_sums
            total[:-1] += pair_sums
        return linear_term

    def advance(self, step: float) -> None:
        if self._coupled_problem:
            self._coupled_problem.advance(step)
        root = np.subtract(self._root, self._previous_root, out=self._previous_root)
        root *= nesterov_momentum(self._steps_taken)
        root += self._root
        np.maximum(root, _MIN_ROOT_FRACTION * self._root, out=root)
        if not self._steps_taken or (
            self._steps_taken % _WEIGHT_UPDATE_INTERVAL == 0 and self._edge_slope < math.inf
        ):
            self._update_couplings(root)
        u = root * root
        ratio = self.predicted(u)
        self._update_misfit(ratio)
        np.divide(self._counts, ratio, out=ratio)
        if self._saturated is not None:
            np.maximum(ratio, 1, out=ratio, where=self._saturated)
        if self._weights is not None:
            ratio *= self._weights
        # The sum of the EM bound and the penalty's bound is least at the positive root of a quadratic.
        ratio = self._operator.adjoint(ratio)
        u *= np.maximum(ratio, _MIN_BACKGROUND, out=ratio)
        del ratio  # Free it early, because peak memory limits the size of a block.
        u *= self._curvature
        linear_term = self._penalty_linear_term(root)
        u += linear_term * linear_term
        new_root = np.sqrt(u, out=u)
        new_root += linear_term
        new_root /= self._curvature
        self._previous_root, self._root = self._root, np.maximum(new_root, 1e-9, out=new_root)
        self._steps_taken += 1
