"""Removing impulses and stripes before another plan runs, for denoising and deblurring alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.sample import Sample
from ..engine.chunked import ChunkedImage
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan, Wrapper
from ..noise.faults import Fault, without
from ..noise.stripes import find_stripes


def field_without(fault: Fault, block: Field) -> tuple[Field, int]:
    """Return the block without the fault, and the number of pixels to report as repaired."""
    before = block.floats()
    after = fault.remove_from_tiles(before, block.boxes)
    return block.with_values(after), fault.count(before, after)


def without_stripes(image: Field | ChunkedImage, sample: Sample) -> tuple[Field | ChunkedImage, Sample]:
    """Return an image and its sample without any stripes. Only the sample of a chunked image is changed."""
    stripes, sample = find_stripes(sample)
    for fault in stripes:
        image = field_without(fault, image)[0] if isinstance(image, Field) else image
    return image, sample


def removing(faults: Sequence[Fault], plan: Plan) -> Plan:
    """Wrap a plan so that these faults are removed before it runs, in their order."""
    for fault in reversed(faults):
        plan = FaultRemoval(plan, fault)
    return plan


class FaultRemoval(Wrapper):
    """Run the inner plan on the image without its `fault`. The plan must have been made for that image."""

    def __init__(self, inner: Plan, fault: Fault) -> None:
        super().__init__(inner)
        self._fault, self.outcome = fault, inner.outcome.with_notes(fault.note)

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        block, count = field_without(self._fault, block)
        values, outcome = self.inner.apply_if_needed(block, callback)
        return values, replace(outcome, hot_pixels=outcome.hot_pixels + count).with_notes(self._fault.note)

    def would_alter(self, block: Field, outcome: Outcome) -> bool:
        return not block.is_constant or self.inner.would_alter(block, outcome)

    def footprint(self, sample: Sample) -> Footprint:
        return self.widened_footprint(sample, self._fault.halo, copies=1)

    def calibrated(self, region: Field, sample: Sample) -> Plan:
        return super().calibrated(field_without(self._fault, region)[0], without(self._fault, sample))

    def predict_outcome(self, sample: Sample) -> Outcome:
        """Extrapolate the number of repaired pixels from the sample."""
        cleaned, tiles = without(self._fault, sample), sample.noise_tiles
        outcome = self.inner.predict_outcome(cleaned).with_notes(self._fault.note)
        count = self._fault.count(tiles, cleaned.noise_tiles) * sample.image_size / tiles.size
        return replace(outcome, hot_pixels=outcome.hot_pixels + round(count))
