"""Denoising by the minimum of ½‖u − image‖² + β Σρ(|∇u|): the methods "irls" and "hybrid".

The noise model combines the channels into components with noise of about 1. Each gets its own β and solve.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inverse.descent import Reason
from inverse.descent.loop import Callback
from inverse.fidelity import Fidelity
from inverse.irls.lagged import TUKEY_RATIO, Settings, regularise
from inverse.irls.risk import LS_BETA_RATIO, PROBE_EPSILON, find_minimum_index, make_probed_solver
from inverse.operators import Identity
from inverse.operators.stencil import Gradient
from inverse.penalties import Huber, LeastSquares, Penalty, Tukey, rescale_penalty
from inverse.sure import sure

from ..arrays.boxes import Box
from ..arrays.field import Field
from ..arrays.sample import Sample
from ..arrays.units import Units, mix_channels
from ..engine.callbacks import relay
from ..engine.plan import Outcome
from ..noise import NoiseModel
from ..noise.level import data_weights
from .base import Method, Options
from .diffusion.automatic import Diffusion
from .irls_records import outcome_of_solves, record_scales

_USUAL_BETA = 0.8  # suits white noise of deviation 1; the searches begin here
_MAX_FLOAT32_RANGE = 1e4  # in deviations of the noise; float32 then rounds by a thousandth of one

# A solve ends when a step changes the result by this fraction of the noise, or after so many steps.
_FINAL_CHANGE, _FINAL_STEPS = 0.005, 200
_RISK_CHANGE, _RISK_STEPS = 0.01, 100  # in the search for the β of least risk
_MISFIT_CHANGE, _MISFIT_STEPS = 0.02, 4  # in the search for the β that gives a set misfit

# These were tuned on the benchmark data.
_BETA_RATIO = 1.6  # between the values that the search by risk tries
_MISFIT_ROUNDS = 4
_MISFIT_EXPONENT = 2.5  # In each round, β is multiplied by this power of wanted / actual misfit,
_MAX_BETA_FACTOR = 3  # but by no more than this.


def _components(image: np.ndarray, valid: np.ndarray | None, noise: NoiseModel, field: Field) -> np.ndarray:
    """Return the noise model's components, with 0 where not valid, and in float32 if that is enough."""
    rows = Units(noise.mixing, field.offset).working(image, valid, field.dtype)
    single = image.ndim > 2 and field.unit < _MAX_FLOAT32_RANGE * noise.sigma
    return rows.astype(np.float32 if single else float, copy=False)


def _data_terms(
    image: np.ndarray, valid: np.ndarray | None, noise: NoiseModel, field: Field, boxes: Sequence[Box]
) -> list[Fidelity]:
    with np.errstate(invalid="ignore", over="ignore"):  # Masked pixels may hold anything.
        weights = data_weights(noise, image.mean(axis=0, dtype=field.dtype), valid, boxes)
    return [
        Fidelity(Identity(row.shape), row[None], weights) for row in _components(image, valid, noise, field)
    ]


def _stopping_at(settings: Settings, start: np.ndarray, fraction: float, max_iter: int) -> Settings:
    """Return settings that stop when a step changes the result by this `fraction` of the noise."""
    return replace(settings, tol=fraction / max(float(start.std()), 1), max_iter=max_iter)


def _beta_of_least_risk(term: Fidelity, probe: np.ndarray, penalty: Penalty, settings: Settings) -> float:
    """Search by Stein's risk estimate. A `probe` like the noise makes it hold for correlated noise too."""
    present = np.ones((), bool) if term.weights is None else term.weights > 0
    if term.weights is not None:
        probe = probe * present / np.where(present, term.weights, 1)
    rough = _stopping_at(settings, term.filled_data, _RISK_CHANGE, _RISK_STEPS)
    ratio = LS_BETA_RATIO if isinstance(penalty, LeastSquares) else _BETA_RATIO
    solve = make_probed_solver(term, probe.astype(term.data.dtype), present, penalty, rough)
    return _USUAL_BETA * ratio ** find_minimum_index(
        lambda rung: sure(*solve(_USUAL_BETA * ratio**rung), PROBE_EPSILON)
    )


def _beta_of_same_misfit(term: Fidelity, x: np.ndarray, penalty: Penalty, settings: Settings) -> float:
    """Return the β that removes as much from the data as was removed to reach `x`. This moves `x`."""
    present = 1.0 if term.weights is None else term.weights > 0

    def misfit() -> float:
        return float(np.sqrt(np.mean(((x - term.data) * present) ** 2))) + 1e-6

    level, beta, brief = misfit(), _USUAL_BETA, _stopping_at(settings, x, _MISFIT_CHANGE, _MISFIT_STEPS)
    for _ in range(_MISFIT_ROUNDS):
        regularise(term, x, penalty, beta, brief)
        beta *= float(np.clip((level / misfit()) ** _MISFIT_EXPONENT, 1 / _MAX_BETA_FACTOR, _MAX_BETA_FACTOR))
    return beta


class Irls(Method):
    """Minimises by iteratively reweighted least squares, with a β that is chosen on the sample."""

    accepted_options = ("step", "penalty", "gamma", "tol", "max_iter", "colour_strength")
    default_step = "cg"
    by_blocks = False
    copies = 18

    def __init__(self, sample: Sample, noise: NoiseModel, options: Options) -> None:
        super().__init__(sample, noise, options)
        self._trial = sample.tiles_for_trial()

    def _start_and_betas(
        self, field: Field, terms: list[Fidelity], penalties: list[Penalty], settings: Settings
    ) -> tuple[np.ndarray, list[float]]:
        """Return the first iterate, and each component's β."""
        tiles, boxes = self._trial
        finite = np.isfinite(tiles).all(axis=0)
        valid = None if finite.all() else finite
        trials = _data_terms(tiles, valid, self.noise, field, boxes) if finite.any() else terms
        probes = self.noise.probe(trials[0].data.shape[1:])[:, None]
        betas = [_beta_of_least_risk(*each, settings) for each in zip(trials, probes, penalties)]
        return np.concatenate([term.initial_guess() for term in terms]), betas

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        (raw, valid), options = block.squeezed(), self.options
        terms = _data_terms(raw, valid, self.noise, block, block.boxes)
        unmixing = Units(self.noise.mixing).unmixing
        gradient = Gradient(block.spacing, centred=True)
        tol, max_iter = options.tol or 0.0, _FINAL_STEPS if options.max_iter is None else options.max_iter
        settings = Settings(gradient=gradient, tol=tol, max_iter=max_iter, step=options.step, rng=options.rng)
        units = np.hypot.reduce(np.abs(unmixing)) / len(raw) ** 0.5
        penalties = [rescale_penalty(options.penalty, unit) for unit in units]
        # Tukey's result is not continuous in the data, so Huber's stands in for it while β is chosen.
        tukey = isinstance(options.penalty, Tukey)
        x, betas = self._start_and_betas(
            block, terms, [Huber()] * len(terms) if tukey else penalties, settings
        )
        strengths = options.strengths(len(terms)).tolist()
        betas = [strength * (TUKEY_RATIO if tukey else 1) * beta for strength, beta in zip(strengths, betas)]

        def values() -> np.ndarray:
            change = (x - np.concatenate([term.data for term in terms])).astype(block.dtype)
            return raw + mix_channels(unmixing, change)

        results, after_step = [], relay(callback, lambda _: values(), record_scales(units[0]))
        for term, row, penalty, beta in zip(terms, x, penalties, betas):
            if not beta:  # The colour strength is 0.
                row[...] = term.data[0]
                continue
            final = _stopping_at(settings, row, _FINAL_CHANGE, max_iter) if options.tol is None else settings
            results.append(regularise(term, row[None], penalty, beta, final, after_step))
            if results[-1].reason == Reason.CALLBACK:
                break
        beta_unit = 1 if isinstance(options.penalty, LeastSquares) else units[0]
        return values(), outcome_of_solves(results, units[0], betas[0] * beta_unit)


class Hybrid(Irls):
    """Starts from the result of diffusion, and takes what that removed as the noise level."""

    def __init__(self, sample: Sample, noise: NoiseModel, options: Options) -> None:
        super().__init__(sample, noise, options)
        self._diffusion = Diffusion(sample, noise, Options(1.0, Huber(), Diffusion.default_step))

    def _start_and_betas(
        self, field: Field, terms: list[Fidelity], penalties: list[Penalty], settings: Settings
    ) -> tuple[np.ndarray, list[float]]:
        valid = field.squeezed()[1]
        x = _components(self._diffusion.apply(field)[0], valid, self.noise, field)
        if valid is not None:
            x = np.where(valid, x, np.concatenate([term.filled_data for term in terms]))
        return x, [_beta_of_same_misfit(*each, settings) for each in zip(terms, x[:, None], penalties)]
