"""One level set ψ with two thresholds: resistive below −1, conductive above 1, background between."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..forward.network import Discretisation

SIGNS = np.array([-1.0, 1.0])  # resistive, conductive
MOST_CONTRAST = 1000.0
_LOG_CONTRASTS = (np.log(1.5), np.log(MOST_CONTRAST))  # the range of a fitted contrast
_STRETCHES = np.linspace(1, 1.5, 6)  # of ψ, among which sharpening interpolates
_LEVELS = np.linspace(-2.5, 2.5, 101)  # of ψ, from well inside one kind of body to well inside the other
_SIDE_LOBE = 0.75  # a peak below this share of the other kind's is more likely a side lobe than a body
_VOLUME_SMOOTHING, _SURFACE_SMOOTHING = 0.05, 0.1  # round off |·| at 0; small beside a body's own 1


def mixed(log_contrast: np.ndarray, depolarisation: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The quantity κ(σ) that cells mix linearly, in each kind of body, and its slope in `log_contrast`.

    Maxwell's rule mixes the polarisability, to which the data respond almost linearly. A blurred edge then
    acts as a sharp one at its middle, whereas a blurred logarithm acts as a larger body.
    """
    if depolarisation is None:
        return SIGNS * log_contrast, SIGNS
    pure = np.exp(SIGNS * log_contrast)
    divisor = 1 + depolarisation * (pure - 1)
    return (pure - 1) / divisor, SIGNS * pure / divisor**2


def unmixed(kappa: np.ndarray, depolarisation: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The conductivity for each κ, and its slope."""
    if depolarisation is None:
        return np.exp(kappa), np.exp(kappa)
    return 1 + kappa / (1 - depolarisation * kappa), (1 - depolarisation * kappa) ** -2


@dataclass
class Shapes:
    """The level set as a `Parametrisation`: `x` is ψ, and the `coefficients` are σ over the background's.

    `log_contrast` holds the logarithms of the resistive and the conductive contrast, which are global
    unknowns if `fit_contrast`. A zero rules that kind out, which leaves the two-valued model.
    """

    domain: Discretisation
    x: np.ndarray
    width: float  # of the smoothed edge
    log_contrast: np.ndarray
    fit_contrast: bool = False

    def __post_init__(self) -> None:
        self.fractions, self.fraction_slopes = self.fractions_at(self.x)
        self._fitted = np.flatnonzero(self.log_contrast * self.fit_contrast)
        self._kappas, self._kappa_slopes = mixed(self.log_contrast, self.domain.depolarisation)
        kappa = self.domain.to_cells @ (self._kappas @ self.fractions)
        self.coefficients, self._sigma_slope = unmixed(kappa, self.domain.depolarisation)
        self._node_slope = self._kappas @ self.fraction_slopes

    def fractions_at(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How much of each place is resistive and how much conductive, and the slopes of that in ψ."""
        steps = np.tanh((np.outer(SIGNS, psi) - 1) / self.width)
        steps = np.where(self.log_contrast[:, None] > 0, steps, -1.0)
        return (1 + steps) / 2, SIGNS[:, None] * (1 - steps**2) / (2 * self.width)

    def over_background(self, values: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """The mixture of the two kinds' `values` at each place, less what a blurred edge leaves at ψ = 0."""
        mixture = values @ self.fractions_at(np.append(psi, 0.0))[0]
        return mixture[:-1] - mixture[-1]

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return self._sigma_slope * (self.domain.to_cells @ (self._node_slope * change))

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self._node_slope * (self.domain.to_cells.T @ (self._sigma_slope * gradient))

    def global_derivatives(self) -> list[np.ndarray]:
        to_cells, slopes = self.domain.to_cells, self._kappa_slopes
        return [self._sigma_slope * (to_cells @ self.fractions[kind]) * slopes[kind] for kind in self._fitted]

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        logs = self.log_contrast.copy()
        logs[self._fitted] = np.clip(logs[self._fitted] + global_change, *_LOG_CONTRASTS)
        return replace(self, x=self.x + change, log_contrast=logs)

    def sharpened(self, width: float) -> Self:
        """The same bodies with a narrower edge, each kind stretched to keep what it had in its halo."""
        psi, sharp = self.x.copy(), replace(self, width=width)
        volumes = self.domain.to_cells.T @ self.domain.importance

        def amount(shapes: Shapes, psi: np.ndarray) -> np.ndarray:
            return np.abs(shapes.over_background(SIGNS, psi))

        for sign in SIGNS:
            side = sign * psi > 0
            amounts = [volumes[side] @ amount(sharp, stretch * psi[side]) for stretch in _STRETCHES]
            psi[side] *= np.interp(volumes[side] @ amount(self, psi[side]), amounts, _STRETCHES)
        return replace(sharp, x=psi)

    def with_free_contrast(self) -> Self:
        """Nearly the same conductivity, with each contrast lowered to its peak, and fitted from now on."""
        logs = np.log(self.coefficients)
        peaks = np.array([-logs.min(), logs.max()])
        peaks = np.maximum(peaks, max(_LOG_CONTRASTS[0], _SIDE_LOBE * peaks.max())) * (self.log_contrast > 0)
        lowered = replace(self, log_contrast=peaks, fit_contrast=True)
        table = lowered._kappas @ lowered.fractions_at(_LEVELS)[0]
        return replace(lowered, x=np.interp(self._kappas @ self.fractions, table, _LEVELS))


class Compactness:
    """A light penalty on the bodies' volume and surface, as fractions of the imaged region's.

    It clears the faint ghosts with which an unpenalised fit explains errors in the data. The absolute values
    are smoothed, and `curvature` is their reweighted-least-squares Hessian.
    """

    def __init__(self, shapes: Shapes, volume: float, surface: float) -> None:
        domain = shapes.domain
        self._drops = domain.links.drops
        self._body, self._slope = SIGNS @ shapes.fractions, SIGNS @ shapes.fraction_slopes
        amount = np.hypot(self._body, _VOLUME_SMOOTHING)
        squares = domain.links.shares.T @ (self._drops @ self._body) ** 2 / domain.volumes
        steepness = np.sqrt(squares * domain.radius**2 + _SURFACE_SMOOTHING)
        nodes = domain.to_cells.T @ domain.importance
        self.value = float(volume * nodes @ amount + surface * domain.importance @ steepness)
        self._on_nodes = volume * nodes / amount
        per_cell = surface * domain.importance / domain.volumes * domain.radius**2 / steepness
        self._on_links = domain.links.shares @ per_cell

    def _weighted(self, body: np.ndarray) -> np.ndarray:
        return self._slope * (self._on_nodes * body + self._drops.T @ (self._on_links * (self._drops @ body)))

    def gradient(self) -> np.ndarray:
        return self._weighted(self._body)

    def curvature(self, change: np.ndarray) -> np.ndarray:
        return self._weighted(self._slope * change)
