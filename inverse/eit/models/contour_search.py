"""Fits contours by Gauss-Newton, and whenever steps stop paying, drops, joins or adds a body.

The numbers here were tuned on simulated tanks, with and without errors of the model.
"""

from typing import cast

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..bodies import least_size
from ..forward import Experiment, Response
from ..forward.tank import Tank
from ..misfit import Misfit, rms
from .contours import CENTRE, CIRCLE, UNKNOWNS, Contours, Plainness, places
from .search import SurveySearch
from .tracing import drawn, traced

_MOST_STEPS, _LAST_CHANGE = 25, 20  # with the level set's, fewer than the default limit
_PATIENCE = 8  # steps with the same bodies
_STALL, _STALL_SHARE = 1.0, 0.002  # a step must gain this much log probability, and this share of all
_DAMPING, _BOLDER, _SHYER = 10.0, 0.3, 4.0  # Marquardt's: at first, and after a full or a shortened step
_TRUST = 0.8  # the share of its belief in the full contrast that each step keeps
_CAUTION = 2.0  # times the variance that the residual shows, since the fit has hidden some
_FIRST_INFLATION, _MOST_INFLATION = 3.0, 100.0
_LOOSE = 0.1  # of the prior: what the bodies could explain without it is no error of the model
_SIGNIFICANT, _OF_WEIGHT = 25.0, 5.0  # a body must explain so many variances, plain and inflated,
_OF_REST, _OF_ANOMALY = 0.15, 3e-4  # and these shares of the squared misfit that is left and that there was
_SPECK_OF_REST, _SPECK_OF_ANOMALY = 5.0, 0.06  # a speck must explain one of these
_NO_SPECK = 2.5  # times the size of a speck: the price has fallen to that of any body
_HOPELESS = 0.2  # of the price: bodies that are worth less all go at once
_MAJOR = 0.5  # of the largest: such bodies go one at a time, as each of two may stand in for the other
_TOUCH = 0.01  # of the smaller one's area: two of a kind that share more are one
_PROBE = 0.1  # radii: the size and spacing of the discs that are tried as new bodies
_NEW_AMOUNT, _BIRTHS, _PROMISE = (
    0.1,
    2,
    0.7,
)  # their likely area times κ; their number; their share of the price


class ContourSearch(SurveySearch):
    """There are so few unknowns that the one inner step is preconditioned by the Hessian itself.

    New bodies have one of the `signs`. The noise is at most `noise`, the residual of a freer model.
    """

    model: Contours
    _regularisation: Plainness

    def __init__(
        self,
        experiment: Experiment,
        misfit: Misfit,
        start: Contours,
        signs: np.ndarray,
        noise: float,
        solid: bool,
    ) -> None:
        self._signs, self._noise = signs, noise
        self._damping, self._inflation, self._anchor = _DAMPING, _FIRST_INFLATION, start
        self._steps = self._steps_with_bodies = self._births = 0
        self._stalled = self.settled = False
        super().__init__(
            experiment,
            misfit,
            lambda contours: Plainness(contours, self._anchor, solid * self._solidity(), self._damping),
            start,
            inner=1,
            M=lambda gradient: self._inverse @ gradient,
        )
        self._sites, self._discs = _probes(start.domain)
        self._echoes = self.prediction.derivatives(self._discs[::3])

    def advance(self, step: float) -> float:
        if self._steps_with_bodies > 1:  # before that, the residual is mostly the bodies' own
            self._inflation = self._correlation()
            self.misfit.learn_errors(self.residual)
        self._linearise(self.model, self.prediction)
        if self._stalled or self._steps == 0:
            in_time = 0 < self._steps <= _LAST_CHANGE
            if self._drop() or (in_time and (self._join() or self._add())):
                self._steps_with_bodies, self._damping = 0, max(self._damping, _DAMPING)
            elif self._stalled:
                self.settled = True
                return 0.0
        before = self.objective()
        step = self.try_step(step) if len(self.x) else 0.0
        self._damping *= _BOLDER if step == 1 else _SHYER
        self._steps += 1
        self._steps_with_bodies += 1
        self._stalled = (
            before - self.objective() < _STALL * self.weight + _STALL_SHARE * before
            or self._steps_with_bodies >= _PATIENCE
            or self._steps == _LAST_CHANGE
            or bool(np.any(self._vanished()))
        )
        self.settled = self._steps >= _MOST_STEPS
        return step

    def _solidity(self) -> float:
        """How likely the full contrast is. A blurred start cannot tell, but later the bodies show it."""
        return max(self._anchor.typical, _TRUST ** (self._steps + 1))

    def picture(self) -> np.ndarray:
        """The κ of each pixel of the output."""
        return drawn(self.model, cast(Tank, self.experiment.domain))

    def labels(self) -> np.ndarray:
        kappa = self.picture()
        return ((kappa < 0) + 2 * (kappa > 0)).astype(np.uint8)

    def _linearise(self, contours: Contours, prediction: Response | None = None) -> None:
        """Move there, and invert the Hessian for the unknowns that are not pressed against a limit."""
        self._anchor = contours
        self.move_to(contours, prediction)
        values, prior = self.residual.values, self._regularisation
        self._variance = max(min(rms(values), self._noise), self.misfit.noise_floor / 2) ** 2
        self.weight = _CAUTION * self._inflation * self._variance
        self._jacobian = self.effects(self.prediction.derivatives(contours.slopes))
        self._hessian = self._jacobian @ self._jacobian.T + self.weight * prior.matrix
        self._gradient = self._jacobian @ values + self.weight * prior.gradient()
        strength = np.arange(len(self.x)) % UNKNOWNS == UNKNOWNS - 1
        lowest, highest = (strength & np.isclose(self.x, limit) for limit in contours.limits)
        self._free, pressed = np.ones(len(self.x), bool), lowest & highest
        while True:
            self._free &= ~pressed
            self._inverse, free = np.zeros_like(self._hessian), np.ix_(self._free, self._free)
            self._inverse[free] = np.linalg.inv(self._hessian[free])
            change = -self._inverse @ self._gradient
            if not (pressed := (lowest & (change < 0)) | (highest & (change > 0))).any():
                return

    def _correlation(self) -> float:
        """How many times more the residual looks like small bodies elsewhere than white noise would.

        Errors of the model do, and they do not average out. Their variance counts for so much more.
        """
        jacobian = self._jacobian
        rows = np.vstack([self.effects(self._echoes), self.residual.values])
        loose = jacobian @ jacobian.T + _LOOSE * self._variance * self._regularisation.matrix
        rows -= np.linalg.solve(loose, jacobian @ rows.T).T @ jacobian
        echoes, rest = rows[:-1], rows[-1]
        squares = (echoes @ rest) ** 2 / np.maximum(np.sum(echoes**2, axis=1), 1e-300)
        return float(np.clip(squares.mean() / max(rms(rest) ** 2, self._variance), 1, _MOST_INFLATION))

    def _prices(self, amounts: np.ndarray) -> np.ndarray:
        """The squared misfit that bodies with these areas times |κ| must explain."""
        contours, rest = self.model, self._variance * len(self.residual.values)
        anomaly = np.sum(self.misfit.fit(self.misfit.uniform.data).values ** 2)
        price = max(
            _SIGNIFICANT * self._variance, _OF_WEIGHT * self.weight, _OF_REST * rest, _OF_ANOMALY * anomaly
        )
        for_speck = max(price, min(_SPECK_OF_REST * rest, _SPECK_OF_ANOMALY * anomaly))
        speck = contours.typical * least_size(contours.areas.sum(), contours.speck**2, dimensions=2)
        return np.exp(np.interp(amounts, [speck, _NO_SPECK * speck], np.log([for_speck, price])))

    def _vanished(self) -> np.ndarray:
        return self.model.areas < (self.model.speck / 2) ** 2

    def _drop(self) -> bool:
        """Remove the body that the others could best stand in for, unless it is worth its price."""
        contours, kept = self.model, ~self._vanished()
        if kept.all() and len(kept):
            amounts = contours.areas * contours.strengths
            worth = np.array([self._worth(body) for body in range(len(kept))]) / self._prices(amounts)
            kept = (worth > _HOPELESS) | (amounts > _MAJOR * amounts.max())
            kept[worth.argmin()] = worth.min() > 1
        if not kept.all():
            self._linearise(contours.only(kept))
        return not kept.all()

    def _worth(self, body: int) -> float:
        """The squared effect of a body, less what the others could make up for."""
        kappas = self.model.kappas
        without = self.experiment.at(self.model.conductivity(kappas.sum(axis=0) - kappas[body]))
        effect = self.misfit.fit(without.data).values - self.residual.values
        others = self._free & (np.arange(len(self.x)) // UNKNOWNS != body)
        shared = self._jacobian[others] @ effect
        return float(
            effect @ effect - shared @ np.linalg.solve(self._hessian[np.ix_(others, others)], shared)
        )

    def _join(self) -> bool:
        """Outline bodies of a kind that touch as one."""
        contours = self.model
        shares = contours.overlaps()[0] / np.minimum.outer(contours.areas, contours.areas)
        groups = connected_components((shares > _TOUCH) & np.equal.outer(contours.signs, contours.signs))[1]
        for group in np.flatnonzero(np.bincount(groups) > 1):
            union = drawn(contours.only(groups == group), contours.domain)
            if ndimage.label(union)[1] == 1:
                filled = ndimage.binary_fill_holes(union != 0)
                self._linearise(traced(contours.only(groups != group), filled * np.median(union[union != 0])))
                return True
        return False

    def _add(self) -> bool:
        """Put a disc where it promises most, if that is near its price."""
        contours, discs = self.model, self._discs
        clear = discs @ np.abs(contours.kappas).sum(axis=0) < _TOUCH * discs.sum(axis=1)
        if self._births == _BIRTHS or not clear.any():
            return False
        effects = self.effects(self.prediction.derivatives(discs[clear]))
        shared = effects @ self._jacobian.T
        slopes = effects @ self.residual.values - shared @ (self._inverse @ self._gradient)
        curvatures = np.sum(effects**2, axis=1) - np.sum(shared @ self._inverse * shared, axis=1)
        amounts = -slopes / (curvatures + self.weight / _NEW_AMOUNT**2)
        promises = -slopes * amounts / self._prices(np.abs(amounts)) * np.isin(np.sign(amounts), self._signs)
        if promises[best := promises.argmax()] < _PROMISE:
            return False
        self._births += 1
        disc, peak = CENTRE * self._sites[clear][best] + CIRCLE, np.sign(amounts[best]) * contours.typical
        self._linearise(contours.with_body(disc, abs(amounts[best]), peak))
        return True


def _probes(domain: Tank) -> tuple[np.ndarray, sparse.csr_array]:
    """The centres of small discs clear of the rim, and the change of σ for a unit of area times κ in each."""
    cells, rim = places(domain, domain.centres), places(domain, domain.nodes[: domain.mesh.rim])
    sites = np.unique(np.round(cells / _PROBE)) * _PROBE
    discs = np.abs(sites[:, None] - cells) < _PROBE
    room = np.abs(sites[:, None] - rim).min(axis=1)
    kept = room > min(_PROBE, room.max() / 2)
    areas = discs[kept] @ domain.volumes / domain.radius**2
    return sites[kept], sparse.csr_array(2 * discs[kept] / areas[:, None])
