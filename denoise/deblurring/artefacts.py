"""Keeping a method away from what no blurred scene could explain, and would therefore make it ring."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.sample import Sample, sample_of
from ..engine.callbacks import relay
from ..engine.chunked import ChunkedImage
from ..engine.plan import Outcome, Plan, Wrapper
from ..methods.hot_pixel_repair import HotPixelRepair
from ..noise.hot_pixels import spike_threshold
from .find_artefacts import inside_border, inside_hairlines, restrict_valid, wild_mask

# If one pixel holds this fraction of the light in the PSF's central plane, a point looks like a hot pixel.
_SHARP_PSF = 0.2


def with_artefact_handling(plan: Plan, sample: Sample, psf: np.ndarray) -> Plan:
    """Wrap a plan so that borders are masked, and hot pixels repaired, before it runs."""
    plane = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]]
    if plane.max() < _SHARP_PSF * plane.sum():
        plan = HotPixelRepair(plan, spike_threshold(sample.trial_tiles))
    return BorderMasking(plan, psf)


class _Masking(Wrapper):
    """Hide some pixels of each block from the inner plan. They stay as they are."""

    def __init__(self, inner: Plan, psf: np.ndarray) -> None:
        super().__init__(inner)
        self._psf = psf

    @abstractmethod
    def _masked(self, block: Field) -> Field:
        """Return the block with fewer valid pixels."""

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        masked = self._masked(block)
        values, outcome = self.inner.apply(masked, relay(callback, lambda x: keep_excluded(x, block, masked)))
        return keep_excluded(values, block, masked), outcome

    def calibrated(self, region: Field, sample: Sample) -> Plan:
        return super().calibrated(self._masked(region), sample)


class BorderMasking(_Masking):
    """Mask a plain border around the picture, and hairlines along its sides."""

    def _masked(self, block: Field) -> Field:
        valid = restrict_valid(block.valid, inside_border(block.raw, self._psf.shape))
        return block.with_valid(restrict_valid(valid, inside_hairlines(block.raw)))


class WildValueMasking(_Masking):
    """Mask wild values, in an image that is not in memory and so cannot be searched for them beforehand."""

    def _masked(self, block: Field) -> Field:
        return without_wild_values(block, self._psf)


def without_wild_values(image: Field, psf: np.ndarray | None = None) -> Field:
    """Return the image with any wild values masked, and with the range and units of the rest."""
    wild = wild_mask(image.raw, image.valid, image.high - image.low, 1.0 if psf is None else psf.max())
    if wild is None:
        return image
    valid = ~wild if image.valid is None else image.valid & ~wild
    masked, rest = image.with_valid(valid), Field(image.raw, 0, ~valid)
    for name in "low", "high", "is_constant", "offset", "unit", "units":
        setattr(masked, name, getattr(rest, name))
    return masked


def resampled_without_wild_values(
    image: Field | ChunkedImage, sample: Sample, psf: np.ndarray | None = None
) -> tuple[Field | ChunkedImage, Sample]:
    """Return an image and its sample, with the wild values masked if the image is in memory."""
    if isinstance(image, Field) and (masked := without_wild_values(image, psf)) is not image:
        return masked, replace(sample_of(masked), is_bayer=sample.is_bayer)
    return image, sample


def keep_excluded(values: np.ndarray, block: Field, masked: Field) -> np.ndarray:
    """Copy into `values` the pixels that are valid in `block`, but were excluded from `masked`."""
    if masked.valid is None or masked.valid is block.valid:
        return values
    values = values.reshape(block.raw.shape)
    excluded = ~masked.valid if block.valid is None else block.valid & ~masked.valid
    values[:, excluded] = block.raw[:, excluded]
    return values
