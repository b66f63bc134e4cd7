"""Bodies in a plane as closed curves, each a short Fourier series with a conductivity of its own.

Places are complex numbers in units of the domain's radius, from its middle. A conductivity is held as the
polarisability κ = (σ − 1) / (σ + 1), to which the data respond almost linearly.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ..forward.tank import Tank

ORDERS = np.arange(-7, 8)  # enough for the corners of a square or an L
CENTRE, CIRCLE = ORDERS == 0, ORDERS == 1
UNKNOWNS = 2 * len(ORDERS) + 1  # of a body: the real and imaginary part of each term, and |κ|
_BLUR = 0.55  # of a cell's side: a Gaussian of this reach spreads as far as the mean over the cell does
_REACH = 3  # blurs, beyond which the Gaussian is nothing
CORNERS = 256  # of the polygon that is drawn for a curve
_STRIDE = 0.6  # of its radius and its κ: the most that a body changes in a step
_FAINTEST = 0.02  # |κ|; a contrast of 1.04

# The prior was tuned on simulated tanks.
_WOBBLE, _DECAY = 0.1, 1.1  # the deviation of a term, in the body's radii, and its power of the order
_FORWARD = 0.4  # of that, for terms that run with the circle: they make dents, and the others make corners
_FREEDOM = 3  # of Student's distribution, for terms and contrasts: a square or a cross has one large term
_SIZE = 0.08  # the deviation of a body's radius times the typical |κ|
_SPREAD = 0.15  # the deviation of |κ| from the typical
_PULL, _PULL_POWER = 20.0, 3  # log probability for each unit of |κ|; it fades where the bodies prove faint
_OVERLAP = 0.002  # the deviation of the area that opposite bodies share: that of two blurred edges that touch


@dataclass
class Contours:
    """A `Parametrisation`: `x` has the `UNKNOWNS` of each body in turn, and `signs` has those of κ.

    Each |κ| stays within `limits`.
    """

    domain: Tank
    x: np.ndarray
    signs: np.ndarray
    limits: tuple[float, float]

    def __post_init__(self) -> None:
        self.rows = self.x.reshape(-1, UNKNOWNS)
        self.terms, self.strengths = _terms(self.rows), self.rows[:, -1]
        self.areas = areas_of(self.terms)
        self.speck = self.domain.speck / self.domain.radius
        amounts = np.abs(self.areas) * self.strengths
        self.typical = float(amounts @ self.strengths / amounts.sum()) if len(amounts) else self.limits[1]

        centres = places(self.domain, self.domain.centres)
        blur = _BLUR * np.sqrt(self.domain.volumes.max()) / self.domain.radius
        self._covers = [_cover(terms, centres, blur) for terms in self.terms]
        self.kappas = np.zeros((len(self.signs), len(centres)))  # what each body adds to each cell
        for kappa, peak, (cells, shares, _) in zip(self.kappas, self.signs * self.strengths, self._covers):
            kappa[cells] = peak * shares
        self.coefficients = self.conductivity(self.kappas.sum(axis=0))

    def conductivity(self, kappa: np.ndarray) -> np.ndarray:
        kappa = kappa.clip(-self.limits[1], self.limits[1])
        return (1 + kappa) / (1 - kappa)

    @cached_property
    def slopes(self) -> sparse.csr_array:
        """Of the cells' conductivities, in a row for each unknown."""
        slopes = np.zeros((*self.rows.shape, len(self.domain.volumes)))
        for body, (cells, shares, moves) in enumerate(self._covers):
            slopes[body][:, cells] = self.signs[body] * np.vstack([self.strengths[body] * moves, shares])
        unclipped = np.abs(self.kappas.sum(axis=0)) < self.limits[1] + _FAINTEST
        slopes *= unclipped * (1 + self.coefficients) ** 2 / 2
        return sparse.csr_array(slopes.reshape(len(self.x), len(unclipped)))

    def overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The area that each pair of bodies shares, and its slopes in the unknowns of the first."""
        weighted = np.abs(self.kappas) / self.strengths[:, None] * self.domain.volumes / self.domain.radius**2
        areas, slopes = np.zeros((len(weighted),) * 2), np.zeros((len(weighted), len(weighted), UNKNOWNS))
        for body, (cells, shares, moves) in enumerate(self._covers):
            areas[body], slopes[body, :, :-1] = weighted[:, cells] @ shares, weighted[:, cells] @ moves.T
        return areas, slopes

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return change @ self.slopes

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self.slopes @ gradient

    def global_derivatives(self) -> list[np.ndarray]:
        return []

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        """The data see mostly a body's area times its κ. That is kept on its tangent, to allow long steps."""
        change = change.reshape(self.rows.shape)
        strides = np.linalg.norm(change[:, :-1], axis=1) / np.linalg.norm(self.terms[:, ~CENTRE], axis=1)
        strides = np.maximum(strides, np.abs(change[:, -1]) / self.strengths)
        change = change / np.maximum(strides / _STRIDE, 1)[:, None]
        growth = 2 * np.pi * (self.terms.conj() * _terms(change)).real @ ORDERS / self.areas
        amounts = self.areas * (self.strengths * (1 + growth) + change[:, -1])
        terms, strengths = self.terms + _terms(change), np.clip(self.strengths + change[:, -1], *self.limits)
        least = self.areas * (1 - _STRIDE) ** 2
        wanted, areas = (np.maximum(area, least) for area in (amounts / strengths, areas_of(terms)))
        terms[:, ~CENTRE] *= np.sqrt(wanted / areas)[:, None]
        return replace(self, x=np.column_stack([terms.real, terms.imag, strengths]).ravel())

    def only(self, kept: np.ndarray) -> Self:
        return replace(self, x=self.rows[kept].ravel(), signs=self.signs[kept])

    def with_body(self, terms: np.ndarray, amount: float, peak: float) -> Self:
        """One more, whose κ is about `peak`, and scaled so that its area times |κ| is `amount`."""
        strength = np.clip(abs(peak), *self.limits)
        terms = terms * np.where(CENTRE, 1, np.sqrt(amount / strength / areas_of(terms)))
        x = np.concatenate([self.x, terms.real, terms.imag, [strength]])
        return replace(self, x=x, signs=np.append(self.signs, np.sign(peak)))


class Plainness:
    """Minus the logarithm of a prior: bodies are small, round, alike in contrast, and do not cancel out.

    `solidity`, up to 1, draws them to the full contrast. Sizes and the typical contrast are those of
    `anchor`, where the step began. The `curvature` includes Marquardt's `damping`.
    """

    def __init__(self, contours: Contours, anchor: Contours, solidity: float, damping: float) -> None:
        radii = np.sqrt(np.maximum(anchor.areas, anchor.speck**2) / np.pi)[:, None]
        orders, terms, strengths = np.maximum(np.abs(ORDERS), 1), contours.terms, contours.strengths
        wobbles = radii * _WOBBLE * np.where(ORDERS > 1, _FORWARD, 1) / orders**_DECAY
        of_shapes, precisions = _student(np.where(CENTRE | CIRCLE, 0, np.abs(terms)), wobbles)
        precisions[:, CENTRE], precisions[:, CIRCLE] = 0, (anchor.typical / _SIZE) ** 2
        of_sizes = np.sum((precisions * np.abs(terms) ** 2)[:, CIRCLE]) / 2
        unlike, pull = strengths - anchor.typical, _PULL * solidity**_PULL_POWER
        of_contrasts, alike = _student(unlike, _SPREAD)
        self.value = float(
            of_shapes + of_sizes + of_contrasts + pull * np.sum(contours.limits[1] - strengths)
        )
        slopes = np.column_stack([precisions * terms.real, precisions * terms.imag, alike * unlike - pull])
        damped = precisions + damping * (orders / radii) ** 2
        self.matrix = np.diag(np.column_stack([damped, damped, alike + damping / strengths**2]).ravel())

        shared, moves = (part / _OVERLAP for part in contours.overlaps())
        for one, other in np.argwhere(np.greater.outer(contours.signs, contours.signs) & (shared > 0)):
            row = np.zeros_like(slopes)
            row[one], row[other] = moves[one, other], moves[other, one]
            self.value += shared[one, other] ** 2 / 2
            slopes += shared[one, other] * row
            self.matrix += np.outer(row, row)
        self._gradient = slopes.ravel()

    def gradient(self) -> np.ndarray:
        return self._gradient

    def curvature(self, change: np.ndarray) -> np.ndarray:
        return self.matrix @ change


def _student(values: np.ndarray, deviations: np.ndarray | float) -> tuple[float, np.ndarray]:
    """Minus the log probability of `values`, and the precisions of the Gaussians with the same slopes."""
    ratios = (values / deviations) ** 2 / _FREEDOM
    return _FREEDOM / 2 * float(np.log1p(ratios).sum()), 1 / (deviations**2 * (1 + ratios))


def limits_of(contrast: float, fixed: bool) -> tuple[float, float]:
    """Of |κ|, for bodies of this contrast, or of any up to it."""
    most = (contrast - 1) / (contrast + 1)
    return most if fixed else min(_FAINTEST, most), most


def places(domain: Tank, points: np.ndarray) -> np.ndarray:
    return (points - domain.outline.points.mean(axis=0)) @ [1, 1j] / domain.radius


def _terms(rows: np.ndarray) -> np.ndarray:
    return rows[:, : len(ORDERS)] + 1j * rows[:, len(ORDERS) : -1]


def areas_of(terms: np.ndarray) -> np.ndarray:
    """Negative for a curve that runs clockwise."""
    return np.pi * np.abs(terms) ** 2 @ ORDERS


def waves_at(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(np.arange(count) / count, ORDERS))


def _cover(terms: np.ndarray, centres: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells near a curve, the share of each that it encloses, and the slopes of that in the terms.

    By the divergence theorem, the mean of a Gaussian over the inside is an integral along the curve.
    """
    speed = np.abs(waves_at(CORNERS) @ (ORDERS * terms)).mean()
    waves = waves_at(int(np.clip(2 * np.pi * speed / blur, 2 * len(ORDERS), 4 * CORNERS)))
    curve, steps = waves @ terms, waves @ (1j * ORDERS * terms) * 2 * np.pi / len(waves)
    near = np.ones(len(centres), bool)
    for ours, theirs in ((curve.real, centres.real), (curve.imag, centres.imag)):
        near &= (theirs > ours.min() - _REACH * blur) & (theirs < ours.max() + _REACH * blur)
    x, y = (
        np.float32(part(curve) / blur) - np.float32(part(centres[near, None]) / blur)
        for part in (np.real, np.imag)
    )
    squares = x * x + y * y + np.float32(1e-12)
    bell = np.exp(-np.minimum(squares, _REACH**2 + 1)) * (squares < _REACH**2)
    flux = (1 - bell) / squares
    shares = ((x * flux) @ np.float32(steps.imag) - (y * flux) @ np.float32(steps.real)) / (2 * np.pi * blur)
    swept = waves.conj() * steps[:, None]
    moves = np.float32(np.hstack([swept.imag, -swept.real]).T / (np.pi * blur**2)) @ bell.T
    return np.flatnonzero(near), shares.clip(0, 1), moves * (np.abs(shares - 0.5) < 0.51)  # loops count once
