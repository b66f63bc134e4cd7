"""What a denoising method is, and what it is given."""

from dataclasses import dataclass

from inverse.descent.loop import Seed
from inverse.descent.names import Step
from inverse.penalties import Penalty

from ..noise import NoiseModel
from ..runner import Plan
from ..sampling import Sample


@dataclass(frozen=True)
class Options:
    """The arguments of `denoise` that are the method's business, checked."""

    strength: float
    penalty: Penalty
    step: Step
    tol: float | None = None
    max_iter: int | None = None
    rng: Seed = None


class Method(Plan):
    """A class whose instances are plans, made from a sample of the image, its noise and the options.

    The class's own `by_blocks`, `copies` and typical `halo` serve callers that have read no pixel yet.
    """

    default_step: Step = "const"
    needs_noise = True  # an image in which none is found is then left as it is

    def __init__(self, sample: Sample, noise: NoiseModel, options: Options) -> None:
        self.noise, self.options = noise, options

    @classmethod
    def under(cls, options: Options) -> type["Method"]:
        """The class that serves `options`. Raises ValueError if the method cannot take them."""
        return cls
