"""`DeblurRestorer`: finds the PSF of each part, given or estimated, and deblurs the part with it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from inverse._shared.progress import stage
from inverse.descent.loop import Callback
from inverse.noise_level import white_noise_level

from ..arrays.axes import Spacing, channel_of, part_count
from ..arrays.field import Field
from ..arrays.header import Header
from ..arrays.notes import Caveat, Note, QualityWarning
from ..arrays.sample import Sample
from ..engine.chunked import ChunkedImage
from ..engine.part import Part
from ..engine.plan import Outcome, Plan, Unchanged
from ..engine.restorer import Restorer
from ..engine.runner import run_plan
from ..engine.stack import Stack
from ..methods.fault_removal import removing, without_stripes
from ..noise import NoiseModel
from ..noise.given import fitted_to, noise_for, notes_on_places
from ..noise.places import rms
from ..noise.stripes import find_stripes
from ..report import Report
from .artefacts import WildValueMasking, resampled_without_wild_values, without_wild_values
from .blur import ImageBlur
from .methods import GENERAL, METHODS, plan_for, validate_blur
from .methods.base import DeblurMethod, DeblurOptions
from .psf.formulas import EstimatedKernel, axes_of_psf, match_axes_to_psf, psfs_by_channel

# The error of an estimated kernel acts like noise of this fraction of the picture's deviation. The prior's
# weight rises to match, by at most this factor. Both were tuned on real photographs.
_KERNEL_ERROR = 0.02
_MAX_STRENGTH_FACTOR = 3
_NO_BLUR_FOUND = Note("no blur was found, so the picture is left as it is; give a psf to sharpen it anyway")
_BLANK_FRAME = Caveat("a blank frame has no blur to estimate, so it is left as it is")
_DOUBTFUL_ESTIMATE = QualityWarning(
    "the estimate of the blur is doubtful, so look at the result; a crop may give a better psf"
)
_FAILED_ESTIMATE = QualityWarning(
    "no estimate of the blur holds up, so the picture is left as it is; give a psf, perhaps that of a crop"
)

# A PSF does not fit if the misfit exceeds both this multiple of the noise and this fraction of the contrast.
_MISMATCH_SIGMAS = 2
_MISMATCH_CONTRAST = 0.015
_PSF_MISMATCH = QualityWarning(
    "the PSF does not fit: the image has detail that it would have blurred away. Is it too wide, or turned?"
)


class DeblurRestorer(Restorer):
    """Deblurs with `psf`, which is as for `deblur`, and with the `options` from `checked_options`."""

    typical_copies = DeblurMethod.copies
    typical_halo = typical_padding = DeblurMethod.halo
    _has_many_parts = False

    def __init__(self, psf: Any, options: DeblurOptions) -> None:
        self.psf, self._options = psf, options
        self._channel_psfs: Sequence[Any] = [psf]
        # A user's prior may not be safe to call from several threads.
        self.sequential = isinstance(options.rng, np.random.Generator) or options.prior is not None

    def options(self) -> dict[str, Any]:
        return self._options.record()

    def adapt_header(self, header: Header) -> Header:
        """Separate the colours if each has its own PSF, and the slices if the PSF is flat."""
        header, psfs = psfs_by_channel(header, self.psf)
        return match_axes_to_psf(header, axes_of_psf(psfs[0]))

    def for_stack(self, stack: Stack) -> Restorer:
        restorer = copy.copy(self)
        restorer._channel_psfs = psfs_by_channel(stack.header, self.psf)[1]
        restorer._has_many_parts = part_count(stack.header) > 1
        return restorer

    def psf_for(self, part: Part, notes: list[str]) -> tuple[Any, Spacing]:
        """Return a part's PSF, or None to estimate it, and the spacing to use. This may add to `notes`."""
        return self._channel_psfs[channel_of(part.series) % len(self._channel_psfs)], part.spacing

    def restore(self, part: Part, callback: Callback | None = None) -> tuple[Any, Report]:
        options, notes = self._options, list[str]()
        psf, spacing = self.psf_for(part, notes)
        # An estimate of the PSF changes both of these, and will do so again.
        record = {"psf": psf if len(self._channel_psfs) == 1 else self.psf, "strength": options.strength}
        image, sample = replace(part, spacing=spacing).check_and_sample()
        if psf is None and options.strength:
            psf, factor, verdict = estimate_blur(image, sample, allow_blank=self._has_many_parts)
            options = replace(options, strength=options.strength * factor)
            notes += verdict
        blur = ImageBlur.from_psf(_no_blur(sample) if psf is None else psf, sample.unsqueezed_shape, spacing)
        validate_blur(blur, options)
        result, report = deblur_image(image, sample, blur, options, callback, part.read_sigma_map())
        return result, replace(report, notes=(*notes, *report.notes), options={**report.options, **record})


def deblur_image(
    image: Field | ChunkedImage,
    sample: Sample,
    blur: ImageBlur,
    options: DeblurOptions,
    callback: Callback | None,
    sigma_map: np.ndarray | None = None,
) -> tuple[Any, Report]:
    """Deblur one checked image whose blur is known, and return it with its report."""
    image, sample = resampled_without_wild_values(image, sample, blur.psf)
    given, asked, as_read = options.sigma, options, sample
    is_bare = options.method is not None and METHODS[options.method].bare_when_named
    stripes, sample = find_stripes(sample) if options.strength and not is_bare else ([], sample)
    if sigma_map is not None:
        options = replace(options, sigma=float(rms(sigma_map)))
        if not (blur.lens or options.method == "poisson"):  # That needs the gain, which a map does not tell.
            options = replace(options, sigma=noise_for(sample, options.sigma, sigma_map))
    elif isinstance(given, NoiseModel):
        options = replace(options, sigma=(fitted := fitted_to(sample, given)))
        blur = replace(blur, notes=(*blur.notes, *notes_on_places(given, fitted)))
    method = options.method or (None if callback is None else GENERAL)
    plan: Plan
    if not options.strength or (isinstance(image, Field) and not options.would_alter(image)):
        method, plan, noise = method or GENERAL, Unchanged(), None
    else:
        method, plan, noise = plan_for(method, sample, blur, options)
        plan = plan if isinstance(image, Field) else WildValueMasking(plan, blur.psf)

    result, outcome = run_plan(removing(stripes, plan), image, as_read, callback)

    if noise is not None and _psf_fits_badly(outcome, noise, sample):
        outcome = outcome.with_notes(_PSF_MISMATCH)
    report = outcome.report(method, METHODS[method].step_name(options.step))
    return result, replace(
        report,
        sigma=float(options.sigma or 0) if outcome.sigma is None else outcome.sigma,
        psf=blur.psf if outcome.psf is None else outcome.psf,
        notes=(*blur.notes, *outcome.notes),
        # Naming a method that then runs bare would not repeat the run.
        options=asked.record(None if METHODS[method].bare_when_named else method) | {"psf": blur.psf},
    )


def _psf_fits_badly(outcome: Outcome, noise: NoiseModel, sample: Sample) -> bool:
    contrast = np.ptp(np.nanquantile(sample.trial_tiles, (0.001, 0.999)))
    return bool((outcome.misfit or 0) > max(_MISMATCH_SIGMAS * noise.sigma, _MISMATCH_CONTRAST * contrast))


class EstimatedBlur(NamedTuple):
    """A picture's estimated PSF, a factor for the strength (0 to leave the picture alone), and any notes."""

    psf: EstimatedKernel
    strength_factor: float
    notes: tuple[Note, ...] = ()


def estimate_blur(image: Field | ChunkedImage, sample: Sample, *, allow_blank: bool = False) -> EstimatedBlur:
    """Estimate a picture's blur. A blank picture raises ValueError, unless that is allowed."""
    from .blind.estimate import BlankPicture, Verdict, estimate_kernel

    image, sample = without_stripes(*resampled_without_wild_values(image, sample))
    try:
        with stage("estimating the blur", unit=""):
            region = image if isinstance(image, Field) else without_wild_values(sample.typical_region())
            kernel, verdict = estimate_kernel(region)
    except BlankPicture:
        if not allow_blank:
            raise
        return EstimatedBlur(_no_blur(sample), 0.0, (_BLANK_FRAME,))
    short_axes = [axis for axis, n in enumerate(sample.unsqueezed_shape) if n == 1]
    psf = EstimatedKernel(np.expand_dims(kernel, short_axes))
    if verdict in (Verdict.SHARP, Verdict.FAILED):
        return EstimatedBlur(psf, 0.0, (_NO_BLUR_FOUND if verdict == Verdict.SHARP else _FAILED_ESTIMATE,))
    grey = sample.noise_tiles.mean(axis=0)
    error_over_noise = _KERNEL_ERROR * np.nanstd(grey) / (white_noise_level(grey) or math.inf)
    factor = min(math.hypot(1, error_over_noise) ** 2, _MAX_STRENGTH_FACTOR)
    return EstimatedBlur(psf, factor, (_DOUBTFUL_ESTIMATE,) * (verdict == Verdict.DOUBTFUL))


def _no_blur(sample: Sample) -> EstimatedKernel:
    return EstimatedKernel(np.ones((1,) * len(sample.unsqueezed_shape)))
