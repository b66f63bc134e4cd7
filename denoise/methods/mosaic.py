"""A Bayer mosaic is four interleaved pictures, its phases. They are denoised as channels."""

from dataclasses import replace

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.boxes import bayer_box
from ..arrays.field import Field
from ..arrays.notes import Note
from ..arrays.sample import Sample, bayer_mosaic, bayer_phases
from ..engine.callbacks import relay
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from .surroundings import FILL_REACH, fill_gaps

_NOTE = Note("taken as a Bayer mosaic, and denoised by its four phases")


class ByBayerPhases(Wrapper):
    """Run the inner plan on the four phases of a mosaic, as the channels of an image of half the size."""

    def __init__(self, inner: Plan) -> None:
        super().__init__(inner)
        self.outcome = inner.outcome.with_notes(_NOTE)

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        [image], valid = block.squeezed()
        phases, valid_phases = bayer_phases(image), None if valid is None else bayer_phases(valid)
        mask = None
        if valid_phases is not None:  # Fill masked pixels, so that none takes its three neighbours with it.
            phases, mask = np.where(valid_phases, phases, 0).astype(block.dtype), ~valid_phases.any(axis=0)
            for phase, valid_in_phase in zip(phases, valid_phases):
                phase[~fill_gaps(phase[None], valid_in_phase)] = np.nan
            if not (~mask & np.isfinite(phases).all(axis=0)).any():
                return block.squeezed()[0].astype(block.dtype), self.outcome
        field = Field(phases, 0, mask, long_axes=range(image.ndim), boxes=[*map(bayer_box, block.boxes)])
        restored_cells = field.valid

        def interleave(phases: np.ndarray) -> np.ndarray:
            mosaic = bayer_mosaic(phases, image.shape).astype(block.dtype, copy=False)
            if valid is not None and restored_cells is not None:
                np.copyto(
                    mosaic, image, where=valid & ~_enlarged(restored_cells, image.shape), casting="unsafe"
                )
            return mosaic[None]

        result, outcome = self.inner.apply(field, relay(callback, interleave))
        del phases, field  # Free them before the mosaic is allocated.
        if outcome.uncertainty is not None:
            outcome = replace(outcome, uncertainty=bayer_mosaic(outcome.uncertainty, image.shape)[None])
        return interleave(result), outcome.with_notes(_NOTE)

    def footprint(self, sample: Sample) -> Footprint:
        footprint = self.inner.footprint(sample)
        halo = tuple(2 * (width + FILL_REACH) for width in footprint.halo)
        return replace(footprint, halo=halo, grid=2 * footprint.grid)

    def predict_outcome(self, sample: Sample) -> Outcome:
        return self.inner.predict_outcome(sample.bayer_phases()).with_notes(_NOTE)


def _enlarged(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Repeat each value over the 2×2 pixels of its cell in a mosaic of this shape."""
    return cells.repeat(2, -2).repeat(2, -1)[..., : shape[-2], : shape[-1]]
