"""The smooth model's view of a residual: how large it typically is, and which readings to discount."""

import numpy as np

from ..forward import Experiment
from ..misfit import Misfit, rms, robust_deviation

_OUTLIER, _GROSS = 3.0, 12.0  # deviations from which a residual's pull grows no more, and from which it fades
_EARLY_SHARE = 0.9  # of the readings are no outliers, while large residuals are still signal
_AT_ONE = 0.6  # of the squared misfit: an electrode whose readings have so much is named
_WORTH_TELLING = 0.7  # the share of the misfit that is left without the outliers


class Outliers:
    """Each `residual` is under the misfit's present weights. No deviation is taken to be under `errors`."""

    def __init__(self, misfit: Misfit, errors: float) -> None:
        self._misfit, self.errors = misfit, errors

    def _sizes(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The residual's sizes in units of the errors, and their robust deviation."""
        sizes = np.abs(self._misfit.plain(residual))
        return sizes, max(robust_deviation(sizes), self.errors)

    def typical(self, residual: np.ndarray) -> float:
        """The winsorised root mean square. Leaving the outliers out would hide what is yet to explain."""
        sizes, deviation = self._sizes(residual)
        return rms(np.minimum(sizes, _OUTLIER * deviation))

    def weights(self, residual: np.ndarray, early: bool) -> np.ndarray:
        """Huber's, and harsher ones only far out: they shut out what the image has yet to explain."""
        sizes, deviation = self._sizes(residual)
        if early:
            deviation = max(deviation, float(np.quantile(sizes, _EARLY_SHARE)) / _OUTLIER)
        excess = np.maximum(sizes / (_OUTLIER * deviation), 1) * np.maximum(sizes / (_GROSS * deviation), 1)
        return self._misfit.plain_weights / np.sqrt(excess)

    def notes(self, residual: np.ndarray, experiment: Experiment) -> tuple[str, ...]:
        """One on the outliers, if they are much of the misfit."""
        sizes, deviation = self._sizes(residual)
        kept = sizes[sizes <= _OUTLIER * deviation]
        if rms(kept) >= _WORTH_TELLING * rms(sizes):
            return ()
        text = f"without the {len(sizes) - len(kept)} readings that fit worst, the misfit is {rms(kept):.3g}"
        survey, (pattern, channel) = experiment.survey, np.nonzero(experiment.measured)
        uses = (survey.currents[:, pattern] != 0) | (survey.measurements[:, channel] != 0)
        shares = uses @ sizes**2 / (sizes @ sizes)
        if shares.max() > max(_AT_ONE, 2 * uses[shares.argmax()].mean()) and len(sizes) - len(kept) > 3:
            text += f"; most of it is in readings with electrode {shares.argmax() + 1}"
        return (text,)
