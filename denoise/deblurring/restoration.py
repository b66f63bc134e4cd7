"""One run of deblurring: what is done to real data before, and around, the solver."""

import math
from dataclasses import dataclass, replace

import numpy as np

from inverse.descent import Reason, Result
from inverse.descent.loop import Callback, Seed
from inverse.descent.vectors import dot
from inverse.fidelity import Fidelity
from inverse.irls.lagged import Settings, regularise
from inverse.irls.spectrum import Choice, choose_from_spectrum
from inverse.noise_level import white_noise_level
from inverse.operators import Blur
from inverse.penalties import Huber, LeastSquares, Penalty, in_units

from .._arrays import Field
from .._variational import mixed, weights_for
from ..noise import NoiseModel
from ..noise.estimate import noise_model
from ..report import Report, irls_scales, joined, relay
from ..sampling import sample_of
from .early import descend_to_noise
from .flaws import inside_bars, saturated


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The checked arguments, in the image's units."""

    blur: Blur
    method: str
    penalty: Penalty
    sigma: float | NoiseModel | None
    beta: float | None
    strength: float
    nonnegative: bool
    settings: Settings


def _principal_colours(data: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Combinations of the channels, equally noisy, of which the first holds most of the detail.

    In a photograph the others are colour differences, which are smooth and can take a much larger β.
    """
    evener = np.diag(levels.mean() / levels)
    lag = min(4, data.shape[-1] // 2)  # far enough for the scene to outweigh the noise
    stride = 1 + data[0].size // 2**17
    detail = (
        evener @ (data[..., lag:] - data[..., : data.shape[-1] - lag]).reshape(len(data), -1)[:, ::stride]
    )
    vectors = np.linalg.eigh(np.einsum("ci,di->cd", detail, detail))[1]
    return vectors[:, ::-1].T @ evener


class Restoration:
    """Deblurs `field` as `plan` says, in the field's scaled units and in single precision."""

    def __init__(self, plan: Plan, field: Field, rng: Seed, callback: Callback | None) -> None:
        self._plan, self._field = plan, field
        self._relay = relay(callback, self._view, irls_scales(field.unit))
        self._data = field.scaled().astype(np.float32, copy=False)
        picture = inside_bars(self._data, plan.blur.psf.shape)
        if picture is not None and (field.valid is None or (picture & field.valid).any()):
            field.valid = picture if field.valid is None else picture & field.valid
        self._valid = None if field.valid is None else field.valid[None]
        floor = -field.offset / field.unit if plan.nonnegative else None
        self._settings = replace(plan.settings, rng=rng, floor=floor, watched=plan.blur.frame)
        self._sigma = None if plan.sigma is None else float(plan.sigma) / field.unit
        self._given = None
        if isinstance(plan.sigma, NoiseModel) and plan.sigma.describes(len(field.raw), len(field.spacing)):
            self._given = plan.sigma
        self._unmixing = np.eye(len(self._data))
        self._results: list[Result] = []

    def run(self, step: str) -> tuple[np.ndarray, Report]:
        plan, field = self._plan, self._field
        term = Fidelity(plan.blur, self._data, self._valid, saturated(self._data, field.valid))
        self._x = term.start()
        if term.saturated is not None or term.weights is not None:
            term = self._completed(term)
        noise, beta = self._given, None
        if plan.method == "descent":
            sigma = self._choose(term).sigma
            level = math.sqrt(plan.strength) * sigma
            self._x = term.start()  # not the rough solve's result, which terms the data already
            self._results.append(descend_to_noise(term, self._x, level, self._settings, self._relay))
        else:
            sigma, noise, beta = self._regularise(term)

        x = mixed(self._unmixing, self._x)
        outcome = joined(self._results, field.unit, beta)
        misfit = outcome.history["misfit"][-1]
        if noise is not None or len(self._results) > 1:  # the records are weighted, or of one component
            residual = term.residual(x)[0] * (1 if self._valid is None else self._valid)
            misfit = field.unit * math.sqrt(dot(residual, residual) / term.count)
        sharp = x[:, *plan.blur.frame].astype(field.dtype)
        if (floor := self._settings.floor) is not None:
            sharp[sharp <= np.float32(floor)] = floor  # exactly, in the result's precision
        sigma = sigma * field.unit if self._given is None else self._given.sigma
        return field.restore(sharp), replace(outcome, misfit=float(misfit)).report(
            plan.method, step, sigma, noise
        )

    def _choose(self, term: Fidelity, sigma: float | None = None, rows: np.ndarray | None = None) -> Choice:
        """`rows` made the channels of `term` from the image's."""
        rounding = 0.0 if self._field.raw.dtype.kind == "f" else 12**-0.5 / self._field.unit
        sigma = sigma if self._sigma is None else self._sigma
        scales, noise = self._settings.gradient.scales, self._given
        if noise is None or not noise.sigma:
            return choose_from_spectrum(term, scales, sigma, rounding)
        shares = self._shares(noise, np.eye(len(self._data)) if rows is None else rows).mean(axis=0)
        flat = [axis for axis, n in enumerate(term.data.shape) if axis and n == 1][
            : term.data.ndim - noise.spectra.ndim
        ]
        spectrum = np.expand_dims(mixed(shares[None], noise.spectra), flat)
        shaped = replace(noise, spectra=spectrum / spectrum.mean())
        return choose_from_spectrum(term, scales, math.sqrt(spectrum.mean()), rounding, shaped.power)

    def _shares(self, noise: NoiseModel, rows: np.ndarray) -> np.ndarray:
        return (rows @ np.linalg.pinv(noise.mixing) / self._field.unit) ** 2

    def _levels(self) -> np.ndarray:
        if (noise := self._given) is not None and noise.sigma:
            variances = noise.spectra.reshape(len(noise.spectra), -1).mean(axis=1)
            return np.sqrt(self._shares(noise, np.eye(len(self._data))) @ variances)
        if self._sigma is not None:
            return np.ones(len(self._data))
        return np.array([white_noise_level(channel, self._field.valid) for channel in self._data])

    def _completed(self, term: Fidelity) -> Fidelity:
        """With clipped and missing data replaced by what a rough solve predicts there.

        Left as they are, they are no blur of any scene, so they would ring, and would pass for noise.
        """
        chosen, level = self._choose(term), 3 * math.sqrt(np.mean(self._levels() ** 2))
        if chosen.sigma > level > 0:
            chosen = self._choose(term, level)
        rough = replace(self._settings, step="cg", tol=0.01, max_iter=30)
        predicted = term.forward(regularise(term, self._x, Huber(), chosen.beta(Huber()), rough).x)
        data = term.data if self._valid is None else np.where(self._valid, term.data, predicted)
        if term.saturated is not None:
            data = np.where(term.saturated, np.maximum(data, predicted), data)
        return self._fit_to(data)

    def _fit_to(self, data: np.ndarray) -> Fidelity:
        term = Fidelity(self._plan.blur, data, self._valid)
        term.filled = data
        return term

    def _noise_weights(self, term: Fidelity, sigma: float) -> tuple[NoiseModel | None, np.ndarray | None]:
        """The noise model if it can be trusted, and the weights of the data."""
        if (noise := self._given) is None:
            if self._sigma is not None:
                return None, self._valid
            noise = noise_model(sample_of(self._field).wide)
            # It knows nothing of the PSF, and can take blurred texture for correlated noise.
            if not 1 / 1.5 < noise.sigma / (sigma * self._field.unit or math.inf) < 1.5:
                return None, self._valid
            if noise.correlation > 0.3:  # its curve then follows the texture too; JPEGs would lose up to 2 dB
                return noise, self._valid
        field = self._field
        return noise, weights_for(
            noise, term.data.mean(axis=0) * field.dtype.type(field.unit) + field.offset, field.valid
        )

    def _regularise(self, whole: Fidelity) -> tuple[float, NoiseModel | None, float]:
        """Solve for each group of channels in turn. Returns σ, the noise model, and the first group's β."""
        plan, unit, data = self._plan, self._field.unit, whole.data
        groups = [slice(None)]
        mixing: np.ndarray = np.eye(len(data))
        if len(data) > 1 and plan.beta is None and not plan.nonnegative:
            levels = self._levels()
            mixing = _principal_colours(data, levels.clip(levels.max() / 20) if levels.any() else levels + 1)
            data, self._x, self._unmixing = mixed(mixing, data), mixed(mixing, self._x), np.linalg.inv(mixing)
            groups = [slice(c, c + 1) for c in range(len(data))]
        choices = [self._choose(self._fit_to(data[group]), rows=mixing[group]) for group in groups]
        variances = np.resize([choice.sigma**2 for choice in choices], len(data))
        sigma = math.sqrt(np.mean(self._unmixing**2 @ variances))
        noise, weights = self._noise_weights(whole, sigma)

        penalty = in_units(plan.penalty, unit)
        beta_unit = 1.0 if isinstance(penalty, LeastSquares) else unit
        space, settings = plan.blur.input_shape, self._settings
        if (
            penalty == Huber()
            and len(space) == 2
            and min(space) > 2
            and (settings.gradient.scales == 1).all()
        ):
            settings = replace(settings, steered_steps=2)
        betas = []
        for group, choice in zip(groups, choices):
            term = Fidelity(plan.blur, data[group], weights)
            beta = term.mean_weight * choice.beta(penalty) if plan.beta is None else plan.beta / beta_unit
            betas.append(plan.strength * beta)
            result = regularise(term, self._x[group], penalty, betas[-1], settings, self._relay)
            self._results.append(result)
            if result.reason == Reason.CALLBACK:
                break
        return sigma, noise, betas[0] * beta_unit

    def _view(self, _: np.ndarray) -> np.ndarray:
        """The frame, in the image's layout and units."""
        field = self._field
        x = mixed(self._unmixing, self._x[:, *self._plan.blur.frame])
        x = x.astype(field.dtype) * field.unit + field.offset
        return x[0] if field.channel_axis is None else np.moveaxis(x, 0, field.channel_axis)
