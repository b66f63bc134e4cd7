"""`Plan`: the contract between the runner and every method of denoising or deblurring."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inverse.descent import Reason
from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.notes import Note
from ..arrays.sample import Sample
from ..noise import NoiseModel
from ..report import Report
from .footprint import USUAL_COPIES, Allocation, Footprint


@dataclass(frozen=True)
class Outcome:
    """What a plan knows of its run. The fields are those of `Report`, and None where it does not know."""

    iterations: int = 0
    reason: Reason = Reason.STATIONARY
    history: Mapping[str, np.ndarray] = field(default_factory=dict)
    gamma: float | None = None
    beta: float | None = None
    misfit: float | None = None
    hot_pixels: int = 0
    notes: tuple[Note, ...] = ()
    sigma: float | None = None
    noise: NoiseModel | None = None
    psf: np.ndarray | None = None
    uncertainty: Any = None  # A plan gives it as (channel, *space), and the runner in the image's shape.

    def with_notes(self, *notes: Note) -> "Outcome":
        return replace(self, notes=(*self.notes, *notes))

    def with_last_misfit(self) -> "Outcome":
        """Fill in an unknown misfit from the end of the history, or as NaN if that has none."""
        if self.misfit is not None or not self.iterations:
            return self
        return replace(self, misfit=float(self.history.get("misfit", [math.nan])[-1]))

    def report(self, method: str, step: str) -> Report:
        """Complete the outcome with the names of the method and its step rule."""
        fields: dict[str, Any] = vars(self) | {
            "history": dict(self.history),
            "misfit": self.misfit or 0.0,
            "sigma": self.sigma or 0.0,
        }
        return Report(method=method, step=step, converged=self.reason.is_success, **fields)


class Plan(ABC):
    """What to do to one image, decided beforehand from a sample of it.

    The runner applies a plan to blocks. A block is the whole image, or a tile of it with a halo of
    surrounding pixels. A plan changes neither the block nor itself, and can be pickled for other processes.

    Attributes
    ----------
    by_blocks
        Whether the plan can work on a block that is less than the whole image.
    halo, grid
        How far it reads around a pixel, and the number of which a block's start must be a multiple.
    copies
        How many floating-point arrays of a block's size `apply` holds at once.
    seamless
        Whether tiles with that halo give the same result as the whole image, up to rounding. A plan that
        solves a global problem is not seamless. It gets tiles only where the image is not in memory, and
        is `calibrated` first.
    padding
        The pixels that a plan which is not seamless adds to a block along each long axis, as it solves.
    outcome
        What is known of the run before it starts. A plan that does not know its number of steps claims one,
        because none means that the image is left alone.
    total_steps
        How often `apply` will call its callback, if that is known. It is the length of a progress bar.
    """

    by_blocks = True
    halo = 0
    grid = 1
    copies = USUAL_COPIES
    seamless = True
    padding: tuple[int, ...] = ()
    outcome = Outcome(iterations=1)
    total_steps: int | None = None

    @abstractmethod
    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        """Return the restored block as new (channel, *space) floats in the image's units, and the outcome.

        `callback` is called after each step with a `State` whose `x` has that same form.
        """

    def apply_if_needed(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        """Do as `apply`, but only copy a block that the plan would not alter."""
        if self.would_alter(block, self.outcome):
            return self.apply(block, callback)
        return block.squeezed()[0].astype(block.dtype), self.outcome

    def footprint(self, sample: Sample) -> Footprint:
        """Return the halo and the memory that the plan needs on the image of this sample."""
        bytes_per_pixel = self.copies * sample.channels * sample.noise_tiles.itemsize
        return Footprint.uniform(sample.shape, sample.channels, bytes_per_pixel, self.halo, self.grid)

    def would_alter(self, block: Field, outcome: Outcome) -> bool:
        """Whether a run with this outcome alters the block. If not, the runner returns an exact copy."""
        return bool(outcome.iterations) and not block.is_constant

    def calibrated(self, region: Field, sample: Sample) -> "Plan":
        """Return a plan that makes the same choices in every tile as this one makes in a typical `region`."""
        return self

    def predict_outcome(self, sample: Sample) -> Outcome:
        """Return the outcome to report for a lazy result, which has not been computed yet."""
        return self.outcome.with_last_misfit()


class Unchanged(Plan):
    """The plan for an image that needs nothing done."""

    outcome = Outcome()

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        return block.raw.astype(block.dtype), self.outcome


class Wrapper(Plan):
    """A step around an `inner` plan. A subclass defines `apply`.

    Its halo and grid are those in its `footprint`. All else follows the inner plan.
    """

    def __init__(self, inner: Plan) -> None:
        self.inner = inner
        self.by_blocks, self.seamless, self.total_steps = inner.by_blocks, inner.seamless, inner.total_steps
        self.copies, self.padding, self.outcome = inner.copies, inner.padding, inner.outcome

    def footprint(self, sample: Sample) -> Footprint:
        return self.inner.footprint(sample)

    def widened_footprint(self, sample: Sample, reach: int, copies: int = 0) -> Footprint:
        """Return the inner footprint, for a step that reads `reach` further and holds more `copies`."""
        inner = self.inner.footprint(sample)
        own = Allocation(copies * sample.channels * sample.noise_tiles.itemsize, (0,) * len(inner.halo))
        # The halo of a plan that is not seamless is approximate anyway, and wider than any step reaches.
        halo = tuple(width + reach * self.seamless for width in inner.halo)
        return replace(inner, halo=halo, allocations=(*inner.allocations, *[own] * bool(copies)))

    def would_alter(self, block: Field, outcome: Outcome) -> bool:
        return self.inner.would_alter(block, outcome)

    def calibrated(self, region: Field, sample: Sample) -> Plan:
        other = copy.copy(self)
        other.inner = self.inner.calibrated(region, sample)
        other.outcome = other.inner.outcome
        return other

    def predict_outcome(self, sample: Sample) -> Outcome:
        return self.inner.predict_outcome(sample)
