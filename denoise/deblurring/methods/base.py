"""The base class of deblurring methods, and the options that they are given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from inverse.descent.loop import Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty
from inverse.splitting import Denoiser

from ...arrays.field import Field
from ...arrays.sample import Sample
from ...engine.method import NamedMethod
from ...engine.plan import Outcome
from ...noise.estimate import noise_model
from ...noise.model import NoiseModel, white_noise
from ..blur import ImageBlur

MIN_HALO = 16  # pixels; a prior couples neighbours even along an axis where the PSF is flat


@dataclass(frozen=True)
class DeblurOptions:
    """The checked arguments of `deblur` that concern the method, with its defaults filled in.

    `method` is None if the image is to decide. `prior` is None for the trained denoiser.
    """

    method: str | None
    boundary: str
    sigma: float | NoiseModel | None
    strength: float
    penalty: Penalty
    beta: float | None
    nonnegative: bool
    step: Step
    tol: float
    max_iter: int
    prior: Denoiser | None = None
    rng: Seed = None
    given: Mapping[str, Any] | None = None  # the solver's options as the user gave them, for the record

    def record(self, used: str | None = None) -> dict[str, Any]:
        """Return the arguments of `deblur` that give these options. A method that was `used` may be named."""
        names = "sigma", "strength", "boundary", "nonnegative", "rng"
        return {"method": self.method or used, **{n: getattr(self, n) for n in names}, **(self.given or {})}

    def white_sigma(self, sample: Sample) -> float | None:
        """Return `sigma` as the deviation of white noise, or None if it is absent or is a full model."""
        layout = sample.channels, len(sample.shape)
        is_model = isinstance(self.sigma, NoiseModel) and self.sigma.describes(*layout)
        return None if self.sigma is None or is_model else float(self.sigma)

    def would_alter(self, image: Field) -> bool:
        """Whether deblurring alters an image. A constant one stays, unless it must be raised to zero."""
        return not image.is_constant or (self.nonnegative and image.low < 0)


class DeblurMethod(NamedMethod):
    """A deblurring method. An instance is the plan for one image, made from its sample and its blur.

    It is also given the sample's noise.

    Attributes
    ----------
    default_tol, default_max_iter
        The stopping tests to use if none are given.
    bare_when_named
        If True, asking for this method by name runs it without the steps around it: the measurement
        of the noise (so `noise` is None), the masking of uneven borders and hairlines, the repair of hot
        pixels and stripes, and the check that the PSF fits. A method that is chosen automatically gets those.
    """

    seamless = False
    copies, halo = 28, 32  # typical; `footprint` has the figures for one image
    default_tol = 0.02
    default_max_iter = 100
    bare_when_named = False

    def __init__(
        self, sample: Sample, noise: NoiseModel | None, blur: ImageBlur, options: DeblurOptions
    ) -> None:
        self.blur, self.options = blur, options

    @classmethod
    def validate_blur(cls, blur: ImageBlur, options: DeblurOptions) -> None:
        """Raise ValueError if the method cannot work with this PSF, or on images of this shape."""

    @classmethod
    def measure_noise(cls, sample: Sample, blur: ImageBlur, options: DeblurOptions) -> NoiseModel:
        """Return the sample's noise. A number given as `sigma` declares it white, unless there is a lens."""
        if (sigma := options.white_sigma(sample)) is not None and not blur.lens:
            return white_noise(sigma, np.eye(sample.channels), len(sample.shape))
        return noise_model(sample, options.sigma)

    def would_alter(self, block: Field, outcome: Outcome) -> bool:
        return self.options.would_alter(block)
