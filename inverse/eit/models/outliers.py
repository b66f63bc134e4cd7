"""Robust statistics of the smooth model's residual: its typical size, and which readings to discount."""

import numpy as np

from ..misfit import Misfit, rms, robust_deviation

_OUTLIER_DEVIATIONS = 3.0  # beyond this many robust deviations, a residual's influence stops growing
_GROSS_OUTLIER_DEVIATIONS = 12.0  # beyond this many, it is discounted more harshly
_EARLY_INLIER_SHARE = 0.9  # this share keeps its full weight while large residuals are still signal


class OutlierWeighting:
    """Finds and discounts the outliers in a residual.

    Each `residual` argument is under the misfit's current weights. The robust deviation is never taken to be
    less than `error_level`.
    """

    def __init__(self, misfit: Misfit, error_level: float) -> None:
        self._misfit, self.error_level = misfit, error_level

    def _sizes_and_deviation(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the residual's absolute values in units of the errors, and their robust deviation."""
        sizes = np.abs(self._misfit.undiscounted(residual))
        return sizes, max(robust_deviation(sizes), self.error_level)

    def winsorised_rms(self, residual: np.ndarray) -> float:
        """Return the RMS with outliers clipped. Dropping them would hide signal that is not yet fitted."""
        sizes, deviation = self._sizes_and_deviation(residual)
        return rms(np.minimum(sizes[self._misfit.kept], _OUTLIER_DEVIATIONS * deviation))

    def weights(self, residual: np.ndarray, early: bool) -> np.ndarray:
        """Return Huber's weights, with harsher ones only for gross outliers.

        Harsh weights for milder outliers would shut out signal that the image has yet to explain. In `early`
        steps, most readings keep their full weight, whatever the deviation.
        """
        sizes, deviation = self._sizes_and_deviation(residual)
        if early:
            deviation = max(
                deviation,
                float(np.quantile(sizes[self._misfit.kept], _EARLY_INLIER_SHARE)) / _OUTLIER_DEVIATIONS,
            )
        excess = np.maximum(sizes / (_OUTLIER_DEVIATIONS * deviation), 1)
        excess *= np.maximum(sizes / (_GROSS_OUTLIER_DEVIATIONS * deviation), 1)
        return self._misfit.base_weights / np.sqrt(excess)
