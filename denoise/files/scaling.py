"""Values that are stored as integers with a slope and an intercept, as in NIfTI, DICOM and FITS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.casting import casting_losses, to_type, type_limits
from ..arrays.header import Pixels

# If the intercept is fewer steps than this from 0, float32 is precise enough to recover the stored integer.
_MAX_FLOAT32_STEPS = 2**20


@dataclass(frozen=True)
class Scaling:
    """The linear map from stored values to physical ones.

    Images are restored in physical units, so that --sigma and conversions to other formats use those units.
    """

    stored: np.dtype[Any]
    slope: float = 1.0
    intercept: float = 0.0
    bits: int | None = None
    """How many bits of the stored type may be used, or None for all."""

    @property
    def is_identity(self) -> bool:
        return (self.slope, self.intercept) == (1, 0)

    @property
    def _only_changes_signedness(self) -> bool:
        """Whether the map only converts between signed and unsigned integers.

        FITS has no unsigned words or signed bytes, and stores them shifted by half their range.
        """
        half = 2 ** (8 * self.stored.itemsize - 1)
        return self.slope == 1 and self.intercept == {"i": half, "u": -half}.get(self.stored.kind)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of the physical values."""
        if self.is_identity:
            return self.stored.newbyteorder("=")
        if self._only_changes_signedness:
            return np.dtype(f"{'u' if self.stored.kind == 'i' else 'i'}{self.stored.itemsize}")
        fits_float32 = abs(self.intercept) < _MAX_FLOAT32_STEPS * abs(self.slope)
        return np.result_type(self.stored, np.float32 if fits_float32 else np.float64).newbyteorder("=")

    def _flip_sign_bit(self, values: Pixels, dtype: np.dtype[Any]) -> Pixels:
        words = values.astype(f"u{dtype.itemsize}")
        words ^= words.dtype.type(1 << (8 * dtype.itemsize - 1))
        return words.view(dtype.newbyteorder("="))

    def to_physical(self, stored: Any) -> Pixels:
        stored = np.asarray(stored)
        if self._only_changes_signedness:
            return self._flip_sign_bit(stored, self.dtype)
        if self.is_identity:  # Keeping the file's byte order saves two passes over the data.
            return stored if stored.flags.writeable else stored.copy()
        return np.asarray(stored * self.dtype.type(self.slope) + self.dtype.type(self.intercept), self.dtype)

    def to_stored(self, values: Pixels, old: Pixels, notes: list[str], nodata: int | None = None) -> Pixels:
        """Convert physical values to the stored type, rounded and clipped; add a note if that loses signal.

        `old` holds the input's stored values. `nodata` is the stored value for missing data: a pixel that had
        it, or that would get it, keeps its old value.
        """
        if self._only_changes_signedness:
            return self._flip_sign_bit(values, self.stored)
        exact = values if self.is_identity else (values - self.intercept) / self.slope
        low, high = type_limits(self.stored)
        unused_bits = 8 * self.stored.itemsize - self.bits if self.bits and self.stored.kind in "ui" else 0
        if unused_bits:
            low, high = int(low) >> unused_bits, int(high) >> unused_bits
        notes += casting_losses(
            exact, old, self.stored, None if nodata is None else old != nodata, high if unused_bits else None
        )
        stored = to_type(exact, self.stored)
        if unused_bits:
            stored = stored.clip(np.minimum(old, low), np.maximum(old, high))
        return stored if nodata is None else np.where((stored == nodata) | (old == nodata), old, stored)
