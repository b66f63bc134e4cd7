"""The base class of denoising methods, and the options that they are given."""

from dataclasses import dataclass

import numpy as np

from inverse.descent.loop import Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty

from ..arrays.sample import Sample
from ..engine.method import NamedMethod
from ..noise import NoiseModel


@dataclass(frozen=True)
class Options:
    """The checked arguments of `denoise` that concern the method. `gamma` is a part of `penalty`."""

    strength: float
    penalty: Penalty
    step: Step
    tol: float | None = None
    max_iter: int | None = None
    rng: Seed = None
    colour_strength: float = 1.0
    hot_pixels: bool | None = None
    history: bool = True  # whether the caller wants the history, which a method may otherwise skip
    stripes: bool | None = None
    keep_flux: bool | None = None
    rician: bool = False
    grain: float = 0.0
    across_channels: bool = False

    def strengths(self, components: int) -> np.ndarray:
        """Return the strength for the brightness, followed by that for each colour difference."""
        return self.strength * np.array([1] + [self.colour_strength] * (components - 1), float)


class Method(NamedMethod):
    """A denoising method. An instance is the plan for one image, made from its sample, noise and options.

    A subclass defines `apply`. The class's `copies` and `halo` should be typical of its instances, because
    the commands budget memory by them before reading any pixel.

    Attributes
    ----------
    needs_noise
        Whether an image in which no noise is found should be left as it is.
    repairs_hot_pixels
        Whether hot pixels are repaired first when `hot_pixels` is not given.
    is_field_of_points
        Whether the plan has found the image to consist of stars or spots.
    """

    needs_noise = True
    repairs_hot_pixels = False
    is_field_of_points = False

    def __init__(self, sample: Sample, noise: NoiseModel, options: Options) -> None:
        self.noise, self.options = noise, options

    @classmethod
    def variant_for(cls, options: Options) -> type["Method"]:
        """Return the class that implements this method for `options`."""
        return cls

    @classmethod
    def suits(cls, shape: tuple[int, ...]) -> bool:
        """Whether the method works on an image of this shape. If not, diffusion is used instead."""
        return True
