"""`Planner`: measures what is wrong with one image, and puts the steps for it around a method.

From the outside in, the steps are: the phases of a Bayer mosaic, impulses, stripes, the error map, grain,
separate channels, hot pixels, bias, flux, rare features or a complex phase, and the stabilising transform.
Most images need few of them.
"""

import copy
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from inverse.penalties import Huber

from ..arrays.notes import Note
from ..arrays.sample import Sample
from ..engine.plan import Plan, Unchanged
from ..noise import NoiseModel, bias
from ..noise.bands import COLOUR_COUNTS, band_noise, formula_in_bands, overstated_where_empty
from ..noise.bayer import split_if_bayer
from ..noise.channels import of_complex_parts
from ..noise.estimate import noise_model
from ..noise.faults import Fault
from ..noise.given import map_of_phases, noise_for
from ..noise.impulses import find_impulses
from ..noise.stripes import SUGGEST_STRIPES, find_stripes
from . import suggestions, time_lapse
from .base import Method, Options
from .by_channels import ByChannels
from .corrections import BiasRemoval, FluxKeeping, Grain, RareFeatures
from .demodulation import Demodulated
from .diffusion.automatic import Diffusion
from .error_map import ErrorMap
from .fault_removal import removing
from .hot_pixel_repair import HotPixelRepair, threshold_under_noise
from .learned.method import Learned
from .mosaic import ByBayerPhases
from .stabilised import Stabilised, Transform, spans_wide_range

# A doubtful noise level is lowered by this factor. Among dense detail, removing too much does far more harm
# than removing too little.
_DOUBT_FACTOR = 0.8
_STRIPES_ADVICE = Note("if those stripes belong to the picture, --no-stripes, or stripes=False, keeps them")


class Planner:
    """The plans of the method `kind` for the image of the sample `whole`.

    `sigma` is what the user says of the noise. If the image `is_complex`, its channels are real parts,
    followed by as many imaginary ones.

    Attributes
    ----------
    sample
        The sample as the method sees it: split into phases if it is a mosaic, and without its faults.
    notes
        What the user should know of the plans made so far, and suggestions.
    """

    def __init__(
        self,
        whole: Sample,
        sigma: float | NoiseModel | None = None,
        kind: type[Method] = Learned,
        options: Options | None = None,
        *,
        is_complex: bool = False,
    ) -> None:
        self._kind, self._sigma, self._is_complex = kind, sigma, is_complex
        self._options = options = options or Options(1.0, Huber(), kind.default_step)
        self._choices: dict[str, set[bool]] = defaultdict(set)
        self.notes: list[Note] = []
        self._core: Plan = Unchanged()
        sample = split_if_bayer(whole, sigma)
        self._is_mosaic = sample is not whole
        self._has_bands = not is_complex and (
            sample.channels not in COLOUR_COUNTS or (options.across_channels and whole.channels > 1)
        )

        # Nothing is sought unasked under the published algorithm, nor if the noise is said to be 0.
        looks = kind.needs_noise and sigma != 0
        self._faults: list[Fault] = []
        if options.strength and (looks if options.hot_pixels is None else options.hot_pixels):
            impulses, sample = find_impulses(sample)
            self._faults += impulses
            self._choices["hot_pixels"].update([True] * len(impulses))
        if options.strength and (looks if options.stripes is None else options.stripes):
            stripes, sample = find_stripes(sample, forced=bool(options.stripes), notes=self.notes)
            self._faults += stripes
            # If some went and others were kept in doubt, neither True nor False would repeat the run.
            self._choices["stripes"] |= {bool(stripes), bool(stripes) and SUGGEST_STRIPES not in self.notes}
            self.notes += [_STRIPES_ADVICE] * bool(stripes and options.stripes is None)
        self.sample, self._rician_sigma = sample, 0.0

    @property
    def can_pool(self) -> bool:
        """Whether the noise is measured as in a picture, so that frames can be measured together."""
        return not (self._has_bands or self._is_complex)

    def choice(self, option: str) -> bool | None:
        """Return an option that may be None as it was resolved, or None if the channels differ in it."""
        given, made = getattr(self._options, option), self._choices[option]
        return given if given is not None or len(made) > 1 else True in made

    def measure_noise(
        self, sigma_map: np.ndarray | None = None, shared: time_lapse.SharedNoise | None = None
    ) -> NoiseModel:
        """Return the noise. A `sigma_map` replaces its level. A time-lapse may offer a `shared` model."""
        sample, sigma = self.sample, self._sigma
        is_model = isinstance(sigma, NoiseModel) and sigma.describes(sample.channels, len(sample.shape))
        level = None if sigma is None else float(sigma)
        if shared:
            sigma = time_lapse.model_for_frame(sample, shared, level)
        elif self._has_bands and not is_model:
            sigma = band_noise(sample, level)
        elif self._has_bands and isinstance(sigma, NoiseModel) and sigma.formula:
            sigma = formula_in_bands(sample, sigma)
        elif self._is_complex and not is_model:
            parts = [sample.of_channel(index) for index in range(sample.channels)]
            sigma = of_complex_parts(noise_model(parts, level), sample.channels)
        if self._is_mosaic and sigma_map is not None:
            sigma_map = map_of_phases(sigma_map)
        noise = noise_for(sample, sigma, sigma_map)
        if self._options.rician:
            is_measured = isinstance(self._sigma, NoiseModel) and is_model and not self._sigma.formula
            noise, self._rician_sigma = bias.rician_noise(sample, noise, None if is_measured else level)
        return noise

    def plan(self, noise: NoiseModel) -> Plan:
        """Return the plan that removes the faults and this noise."""
        options, sample = self._options, self.sample
        self._core = self._under_noise(sample, noise)
        if options.grain and not isinstance(self._core, Unchanged):
            is_colour = sample.channels > 1 and self.can_pool
            self._core = Grain(self._core, options.grain, noise, is_colour=is_colour)
        if options.strength and self._kind.needs_noise:
            if not options.rician and bias.has_rayleigh_background(sample, noise):
                self.notes.append(bias.SUGGEST_RICIAN)
            if options.keep_flux is None and self.choice("keep_flux") is False:
                self.notes += suggestions.for_faint_spots(sample, noise)
        return self._around(self._core)

    def plan_with_errors(self, noise: NoiseModel, *, is_rounded: bool) -> Plan:
        """Return the last `plan` with a further step, which adds the `uncertainty` to its outcome."""
        options, kind = self._options, Learned if Learned.suits(self.sample.shape) else Diffusion
        best = self._core
        adjusted = options.strength != 1 or options.colour_strength != 1 or options.grain or options.keep_flux
        if adjusted or kind is not self._kind:
            default = copy.copy(self)
            default._kind, default._choices, default.notes = kind, defaultdict(set), []
            default._options = Options(
                1.0, Huber(), kind.default_step, hot_pixels=self.choice("hot_pixels"), history=False
            )
            best = default._under_noise(self.sample, noise)
        other_error = math.hypot(12**-0.5 * is_rounded, *(fault.remaining_error for fault in self._faults))
        return self._around(ErrorMap(self._core, best, noise, self.sample, other_error))

    def _around(self, plan: Plan) -> Plan:
        plan = removing(self._faults, plan)
        return ByBayerPhases(plan) if self._is_mosaic and not isinstance(plan, Unchanged) else plan

    def _under_noise(self, sample: Sample, noise: NoiseModel) -> Plan:
        kind, options = self._kind, self._options
        if not options.strength:
            return Unchanged()
        if kind.needs_noise and not noise.sigma:
            if not options.hot_pixels:
                self._choices["hot_pixels"].add(False)
                return Unchanged()
            threshold = threshold_under_noise(sample, noise, asked=True)
            return HotPixelRepair(Unchanged(), threshold, is_mosaic=self._is_mosaic)
        if noise.channel_models and kind.needs_noise and not self._is_mosaic:
            models = enumerate(noise.channel_models)
            return ByChannels([self._under_noise(sample.of_channel(i), model) for i, model in models])

        plan, has_points = self._method(sample, noise)
        if self._is_complex and kind.needs_noise and sample.channels > 1:
            plan = Demodulated(plan, noise.sigma)
        elif self._has_bands and kind.needs_noise and sample.channels > 1:
            plan = RareFeatures(plan, noise)
        if options.keep_flux and not has_points:
            plan = FluxKeeping(plan)
        self._choices["keep_flux"].add(has_points)

        fraction = min(options.strength, 1)
        if self._rician_sigma:
            plan = BiasRemoval(plan, bias.rician_biases(sample.channels, self._rician_sigma), fraction, noise)
        elif kind.needs_noise and not self._is_complex and (clipping := bias.find_clipping(sample, noise)):
            plan = BiasRemoval(plan, clipping, fraction)
            self.notes.append(bias.CLIPPED)

        # Under speckle, single bright pixels are a radar's targets.
        repairs = kind.repairs_hot_pixels and not noise.is_speckle
        repairs = repairs if options.hot_pixels is None else options.hot_pixels
        self._choices["hot_pixels"].add(repairs)
        if kind.repairs_hot_pixels or repairs:
            threshold = threshold_under_noise(
                sample, noise, among_stars=has_points, asked=bool(options.hot_pixels)
            )
            plan = HotPixelRepair(plan, threshold, is_mosaic=self._is_mosaic, keep=not repairs)
        return plan

    def _method(self, sample: Sample, noise: NoiseModel) -> tuple[Plan, bool]:
        """Return the method, stabilised if need be, and whether it found a field of points."""
        kind, options = self._kind, self._options
        told = noise.with_sigma(_DOUBT_FACTOR * noise.sigma) if noise.doubtful and noise.sigma else noise
        if self._rician_sigma and sample.channels == 1:
            # The dark parts have less noise, but removing their bias amplifies whatever is left of it.
            told = replace(told, intensities=np.zeros(1), relative=np.ones(1))
        told, transform = overstated_where_empty(told, sample), None
        if kind.needs_noise and spans_wide_range(noise):
            transform = Transform(told, sample)
            sample, told = sample.converted(transform.forward), transform.noise
            options = replace(options, strength=max(options.strength, 1))
        method = kind(sample, told, options)
        plan = Stabilised(method, transform, min(self._options.strength, 1)) if transform else method
        return plan, method.is_field_of_points
