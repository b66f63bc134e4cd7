"""What the methods with a Gaussian data term share. They differ in how they solve for one component."""

import copy
import math
from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inverse.descent import Reason, Result
from inverse.descent.loop import Callback
from inverse.descent.vectors import dot
from inverse.fidelity import Fidelity
from inverse.irls.lagged import Settings
from inverse.irls.spectrum import BetaChoice

from ...arrays.field import Field
from ...arrays.sample import Sample
from ...arrays.units import mix_channels
from ...engine.callbacks import relay
from ...engine.footprint import Allocation, Footprint
from ...engine.plan import Outcome, Plan
from ...methods.irls_records import outcome_of_solves, record_scales
from ...noise import NoiseModel
from ..artefacts import keep_excluded
from ..blur import ImageBlur
from .base import MIN_HALO, DeblurMethod, DeblurOptions
from .data_terms import Calibration, Component, PreparedProblem, prepare_problem

_HALO_IN_PSF_WIDTHS = 2  # Further from a cut than this, the cut is hardly felt.
# The measured memory of a solve, for each pixel of the scene: a fixed part, and a part for each channel.
_BYTES_PER_PIXEL = 90
_BYTES_PER_CHANNEL = 30


class Subproblem(NamedTuple):
    """The problem for one component, in the working units of `block`. The solver moves `x` in place."""

    term: Fidelity
    x: np.ndarray
    choice: BetaChoice
    block: Field
    settings: Settings
    callback: Callback | None


class LeastSquaresMethod(DeblurMethod):
    """Turns a block into data terms, one for each colour component, and solves them in turn.

    Attributes
    ----------
    has_prior
        Whether `solve_component` regularises by a prior, and not by stopping early.
    refines_highlights
        Whether to spend extra steps on recovering small clipped lights first.
    prior_halo
        How far the prior reaches, beyond what the PSF does.
    """

    default_step = "cg"
    has_prior = True
    refines_highlights = False
    prior_halo = 0

    def __init__(
        self, sample: Sample, noise: NoiseModel | None, blur: ImageBlur, options: DeblurOptions
    ) -> None:
        super().__init__(sample, noise, blur, options)
        self.padding = blur.squeezed_psf.shape  # The scene is solved for beyond the frame too.
        if noise is None and options.sigma is None and self.has_prior:
            noise = self.measure_noise(sample, blur, options)
        self._estimate = noise if options.sigma is None else None
        self._calibration: Calibration | None = None

    @abstractmethod
    def solve_component(self, problem: Subproblem) -> tuple[Result, float | None]:
        """Move `problem.x` to the solution. Return the result, and β in the image's units if there is one."""

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        return self._solve(block, callback)[:2]

    def calibrated(self, region: Field, sample: Sample) -> Plan:
        plan = copy.copy(self)
        _, plan.outcome, plan._calibration = self._solve(region)
        plan.blur = replace(self.blur, prepared=None)  # No tile needs the whole image's spectrum.
        return plan

    def footprint(self, sample: Sample) -> Footprint:
        halo = tuple(max(_HALO_IN_PSF_WIDTHS * width, MIN_HALO) + self.prior_halo for width in self.padding)
        arrays = Allocation(_BYTES_PER_PIXEL + _BYTES_PER_CHANNEL * sample.channels, self.padding)
        footprint = Footprint(sample.shape, sample.channels, halo, (arrays,), self.grid)
        return footprint.with_halo_that_fits(self.padding)

    def _solve(
        self, block: Field, callback: Callback | None = None
    ) -> tuple[np.ndarray, Outcome, Calibration]:
        """Return what `apply` does, and the choices that other blocks would have to repeat."""
        options = self.options
        blur = self.blur.operator(block.raw.shape[1:], options.boundary)
        floor = -block.offset / block.unit if options.nonnegative else None
        settings = Settings(
            gradient=self.blur.gradient,
            tol=options.tol,
            max_iter=options.max_iter,
            step=options.step,
            rng=options.rng,
            floor=floor,
            watched=blur.frame,
        )
        prepared = prepare_problem(
            block,
            blur,
            options.sigma,
            self._estimate,
            settings,
            self._calibration,
            has_prior=self.has_prior,
            # A bound, or a given β, is meant for the channels as they are.
            separate_colours=self.has_prior and not options.nonnegative and options.beta is None,
            refine_highlights=self.refines_highlights,
        )

        def to_image(_: object = None) -> np.ndarray:
            return keep_excluded(_sharp_image(prepared, settings), block, prepared.field)

        def residual_norm(_: object = None) -> float:
            return _residual_norm(prepared)

        after_step = relay(callback, to_image, record_scales(block.unit), residual_norm)
        results, betas, solved = [], [], []
        for channels, choice, mean_weight, gammas in prepared.components:
            term = Fidelity(blur, prepared.data[channels], prepared.weights)
            term.mean_weight = mean_weight or term.mean_weight
            x, own_settings = prepared.x[channels], replace(settings, gammas=gammas)
            result, beta = self.solve_component(Subproblem(term, x, choice, block, own_settings, after_step))
            results.append(result)
            betas.append(beta)
            gammas = tuple(map(float, result.history.get("gamma", ())))
            solved.append(Component(channels, choice, term.mean_weight, gammas))
            if result.reason == Reason.CALLBACK:
                break

        outcome = outcome_of_solves(results, block.unit, betas[0])
        misfit = float(outcome.history["misfit"][-1])
        if prepared.noise is not None or len(results) > 1:  # That record is weighted, or of one component.
            misfit = residual_norm() / math.sqrt(prepared.unmixed_term.count)
        outcome = replace(outcome, misfit=misfit, sigma=prepared.sigma, noise=prepared.noise)
        return to_image(), outcome, prepared.calibration(solved)


def _sharp_image(prepared: PreparedProblem, settings: Settings) -> np.ndarray:
    """Return the part of the current scene that lies within the frame, in the image's channels and units."""
    field, scene = prepared.field, prepared.x[:, *settings.watched]
    sharp = mix_channels(prepared.colours.unmixing, scene).astype(field.dtype, order="C")
    if prepared.excess is not None:
        sharp += prepared.excess[:, *settings.watched]
    if settings.floor is not None:  # Make the floor exact in the result's precision, which may be double.
        sharp[sharp <= np.float32(settings.floor)] = settings.floor
    return field.units.to_image(sharp)


def _residual_norm(prepared: PreparedProblem) -> float:
    """Return the norm of the image minus the blurred current scene, in the image's units."""
    field, scene = prepared.field, mix_channels(prepared.colours.unmixing, prepared.x)
    residual = prepared.unmixed_term.residual(scene)[0] * (1 if field.valid is None else field.valid)
    return field.unit * math.sqrt(dot(residual, residual))
