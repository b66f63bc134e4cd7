"""From a real picture to data terms: gaps and clipping filled in, colours separated, noise and β chosen.

Everything here is in the field's working units and in single precision, unless it says otherwise.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inverse.fidelity import Fidelity
from inverse.irls.lagged import Settings, regularise
from inverse.irls.spectrum import BetaChoice, choose_beta_from_spectrum
from inverse.noise_level import white_noise_level
from inverse.operators import Blur
from inverse.penalties import Huber

from ...arrays.field import Field
from ...arrays.units import Units, mix_channels
from ...noise.colour import principal_colours
from ...noise.level import data_weights
from ...noise.model import NoiseModel
from ..find_artefacts import inside_bars, restrict_valid, saturated_mask
from .highlights import recover_bright_bodies, sharpen_small_lights

# These were tuned on the benchmark data.
# Artefacts inflate the spectrum's noise level, so it is capped at this multiple of the fine detail's.
_MAX_NOISE_OVER_FINE = 3
_MAX_CHANNEL_RATIO = 20  # A channel's noise is taken as at least the noisiest channel's, divided by this.
# The noise estimate knows no PSF, and can take blurred texture for noise. It is trusted only if it agrees
# with the spectrum's level within this factor.
_MAX_DISAGREEMENT = 1.5
# With more correlated noise, the estimated level function follows the texture, and costs JPEGs up to 2 dB.
_MAX_CORRELATION = 0.3
_COLOUR_LAG = 4  # pixels; across this distance, the scene's differences outweigh the noise's
_COLOUR_PIXELS = 1 << 17  # ample for a covariance of the channels

_ROUGH_TOL, _ROUGH_STEPS = 0.01, 30  # for the solve that only predicts clipped and missing data


class Component(NamedTuple):
    """Channels that are solved for together, with the `choice` of σ and β that their spectrum calls for.

    `mean_weight` and `gammas` come from a calibration's solve. Every tile must repeat them to leave no seam.
    """

    channels: slice
    choice: BetaChoice
    mean_weight: float | None = None
    gammas: tuple[float, ...] = ()


class Calibration(NamedTuple):
    """The choices made in one region of an image, for all its tiles to use. They are in the image's units."""

    colours: Units
    components: list[Component]
    sigma: float
    noise: NoiseModel | None
    weighting: NoiseModel | None  # the model that weights the pixels


def _scaled(components: list[Component], factor: float) -> list[Component]:
    return [
        Component(
            channels,
            BetaChoice(choice.quadratic, choice.edge_preserving * factor, choice.sigma * factor),
            mean_weight,
            tuple(gamma * factor for gamma in gammas),
        )
        for channels, choice, mean_weight, gammas in components
    ]


@dataclass(frozen=True)
class PreparedProblem:
    """A picture as a solver takes it.

    Attributes
    ----------
    field
        The picture, in which any plain bars around it are no longer valid.
    unmixed_term
        The data term of the picture's own channels, weighted only by where it is valid.
    colours
        The combinations of the channels that `data` and `x` hold.
    x
        The scene: at first the starting guess, and then the iterate, which solvers move in place.
    sigma, noise
        The noise in the image's own units, and its model if that can be trusted.
    weighting
        The model from which the `weights` come, if any.
    excess
        The light above the level of clipping, in the picture's own channels, which the solver does not see.
    """

    field: Field
    unmixed_term: Fidelity
    colours: Units
    data: np.ndarray
    weights: np.ndarray | None
    x: np.ndarray
    components: list[Component]
    sigma: float
    noise: NoiseModel | None
    weighting: NoiseModel | None
    excess: np.ndarray | None

    def calibration(self, solved: list[Component]) -> Calibration:
        return Calibration(
            self.colours, _scaled(solved, self.field.unit), self.sigma, self.noise, self.weighting
        )


def _term_without_holes(blur: Blur, data: np.ndarray, valid: np.ndarray | None) -> Fidelity:
    """Return the term for data whose invalid pixels have already been filled in."""
    term = Fidelity(blur, data, valid)
    term.filled_data = data
    return term


class _NoiseSource:
    """Answers questions about a picture's noise from a given model or level, or else from the data."""

    def __init__(self, field: Field, sigma: float | NoiseModel | None, scales: np.ndarray) -> None:
        self._field, self._scales = field, scales
        self._sigma = None if sigma is None else float(sigma) / field.unit
        layout = len(field.raw), len(field.spacing)
        self.model = sigma if isinstance(sigma, NoiseModel) and sigma.describes(*layout) else None

    def _noise_in(self, noise: NoiseModel, rows: np.ndarray) -> NoiseModel:
        """Return the noise in the combinations `rows` of the channels, with the field's axes of length 1."""
        weights = (rows @ Units(noise.mixing).unmixing / self._field.unit) ** 2
        spectrum = mix_channels(weights.mean(axis=0, keepdims=True), noise.spectra)
        flat = [axis for axis, n in enumerate(self._field.raw.shape) if axis and n == 1]
        level = math.sqrt(spectrum.mean())
        return replace(noise, sigma=level, spectra=np.expand_dims(spectrum / (level**2 or 1), flat))

    def levels(self, data: np.ndarray) -> np.ndarray:
        """Return each channel's deviation. If a single level was given, only their ratios have meaning."""
        if self.model and self._sigma:
            return np.array([self._noise_in(self.model, row[None]).sigma for row in np.eye(len(data))])
        if self._sigma is not None:
            return np.ones(len(data))
        return np.array([white_noise_level(channel, self._field.valid) for channel in data])

    def choose(self, term: Fidelity, rows: np.ndarray, guess: float | None = None) -> BetaChoice:
        """Choose σ and β for the combinations `rows` of the channels. A given sigma overrides a `guess`."""
        rounding = 0.0 if self._field.raw.dtype.kind == "f" else 12**-0.5 / self._field.unit
        if self.model and self._sigma:
            noise = self._noise_in(self.model, rows)
            return choose_beta_from_spectrum(term, self._scales, noise.sigma, rounding, noise.power)
        sigma = guess if self._sigma is None else self._sigma
        return choose_beta_from_spectrum(term, self._scales, sigma, rounding)

    def models(
        self, estimate: NoiseModel | None, sigma: float
    ) -> tuple[NoiseModel | None, NoiseModel | None]:
        """Return the model to report, and the one to weight by. An estimate must agree with `sigma`."""
        if estimate is None:
            return self.model, self.model
        ratio = estimate.sigma / (sigma * self._field.unit or math.inf)
        if not 1 / _MAX_DISAGREEMENT < ratio < _MAX_DISAGREEMENT:
            return None, None
        if estimate.correlation > _MAX_CORRELATION:
            return estimate, replace(estimate, intensities=np.zeros(1), relative=np.ones(1))
        return estimate, estimate


def _weights(term: Fidelity, field: Field, noise: NoiseModel | None) -> np.ndarray | None:
    """Return the weights of the field's data under this `noise`. Without one, they are those of `term`."""
    if noise is None or noise.is_even:
        return term.weights
    intensity = term.data.mean(axis=0) * field.dtype.type(field.unit) + field.offset
    return data_weights(noise, intensity, field.valid, field.boxes)


def _fill_clipped_and_missing(
    term: Fidelity, x: np.ndarray, noise_source: _NoiseSource, settings: Settings, refine_highlights: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the data with clipped and missing values replaced by what a rough solve from `x` predicts.

    No blurred scene could explain such values, so they would ring and pass for noise. This moves `x`.

    Any light that is found above the level of clipping is taken out of the data and of `x`, and returned too.
    It can be so bright that it would set β for the whole picture.
    """
    data, rows = term.data, np.eye(len(x))
    chosen = noise_source.choose(term, rows)
    level = _MAX_NOISE_OVER_FINE * math.sqrt(np.mean(noise_source.levels(data) ** 2))
    if chosen.sigma > level > 0:
        chosen = noise_source.choose(term, rows, level)
    rough = replace(settings, step="cg", tol=_ROUGH_TOL, max_iter=_ROUGH_STEPS)
    predicted = term.forward(regularise(term, x, Huber(), chosen.beta(Huber()), rough).x)
    if refine_highlights and term.saturated is not None:
        sharpen_small_lights(term, x, predicted, chosen.beta(Huber()), rough)
    excess = None if term.saturated is None else recover_bright_bodies(term, x, predicted)
    if term.weights is not None:
        data = np.where(term.weights, data, predicted)
    if term.saturated is not None:
        data = np.where(term.saturated, np.maximum(data, predicted), data)
    if excess is None:
        return data, None
    x -= excess
    return data - term.forward(excess), excess


def _colour_axes(data: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the principal colours of the picture's differences. `levels` are the channels' noise."""
    levels = levels.clip(levels.max() / _MAX_CHANNEL_RATIO) if levels.any() else levels + 1
    lag, stride = min(_COLOUR_LAG, data.shape[-1] // 2), 1 + data[0].size // _COLOUR_PIXELS
    detail = (data[..., lag:] - data[..., : data.shape[-1] - lag]).reshape(len(data), -1)
    return principal_colours(detail[:, ::stride], np.diag(levels.mean() / levels))[0]


def prepare_problem(
    field: Field,
    blur: Blur,
    sigma: float | NoiseModel | None,
    estimate: NoiseModel | None,
    settings: Settings,
    calibration: Calibration | None,
    *,
    has_prior: bool,
    separate_colours: bool,
    refine_highlights: bool,
) -> PreparedProblem:
    """Prepare a picture for a solver. With a `calibration`, repeat its choices instead of making new ones.

    Only a solver that `has_prior` gets weights from the noise model. That is `sigma` if it is a model, or
    else the `estimate` of the whole image.
    """
    data = measured = field.units.working(field.raw, field.valid, field.dtype).astype(np.float32, copy=False)
    field = field.with_valid(restrict_valid(field.valid, inside_bars(data, blur.psf.shape)))
    valid = None if field.valid is None else field.valid[None]
    noise_source = _NoiseSource(field, sigma, settings.gradient.scales)

    unmixed_term = Fidelity(blur, data, valid, saturated_mask(data, field.valid))
    x, excess = unmixed_term.initial_guess(), None
    # Like holes, clipped places hold no noise, and would dilute that of the rest.
    clipped = unmixed_term.saturated
    noisy = restrict_valid(valid, None if clipped is None else np.asarray(~clipped.all(axis=0))[None])
    if unmixed_term.saturated is not None or valid is not None:
        data, excess = _fill_clipped_and_missing(unmixed_term, x, noise_source, settings, refine_highlights)
        unmixed_term = _term_without_holes(blur, data, valid)
        if not has_prior:  # Start afresh, or early stopping would stop at once.
            x = unmixed_term.initial_guess()

    if calibration:
        colours, components, level, noise, weighting = calibration
        data, x = mix_channels(colours.mixing, data), mix_channels(colours.mixing, x)
        components = _scaled(components, 1 / field.unit)
    else:
        colours, groups = Units(np.eye(len(data))), [slice(None)]
        if separate_colours and len(data) > 1:
            colours = Units(_colour_axes(data, noise_source.levels(measured)))
            data, x = mix_channels(colours.mixing, data), mix_channels(colours.mixing, x)
            groups = [slice(c, c + 1) for c in range(len(data))]
        components = []
        for group in groups:
            term = _term_without_holes(blur, data[group], noisy)
            components.append(Component(group, noise_source.choose(term, colours.mixing[group])))
        level, noise, weighting = components[0].choice.sigma, noise_source.model, None
        if has_prior:
            variances = np.resize([component.choice.sigma**2 for component in components], len(data))
            level = math.sqrt(np.mean(colours.unmixing**2 @ variances))
            noise, weighting = noise_source.models(estimate, level)
        level = noise_source.model.sigma if noise_source.model else level * field.unit
    weights = _weights(unmixed_term, field, weighting)
    return PreparedProblem(
        field, unmixed_term, colours, data, weights, x, components, level, noise, weighting, excess
    )
