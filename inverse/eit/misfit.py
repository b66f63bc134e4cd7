"""Compares predicted with measured values: weights, the reference, outliers and the fitted background."""

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from ..gauss_newton import WeightedResidual, inverse_gram
from .forward import Experiment
from .survey import Survey, SurveyError

_OUTLIER = 3.0  # robust deviations at which a residual's weight has halved
_MAD = 1.48  # a normal distribution's deviation over its median size
_KNEE = 3e-3  # of the potentials: the grid cannot predict a smaller difference between them
_SMALL_VALUE = 0.3  # of a tank's RMS value: below it, errors no longer shrink with the value
_BAD_CHANNEL = 10  # times what a uniform tank cannot explain of the reference is added to a channel's scale
_LINEAR_FLOOR, _LOG_FLOOR = 0.05, 0.5  # per cent, where no errors are given; tuned on the benchmark surveys
_LOG_STEPS = 4  # of Gauss-Newton on the nuisance unknowns, which are nearly linear
_REWEIGHTINGS = 3  # of the fit of variances, whose own errors grow with them
_USUAL = 0.05  # of the usual variance is kept, so that no value can take all the weight
_EDGE_SHARE, _EDGE_PER_CENT = 0.2, 3.0  # of the anomaly and of the values: what edges on a mesh may leave
_MAY_FLIP = 0.02  # of the values: so few may have another sign than in a uniform body by right
_STRAY = 0.05  # of the values: so few negative ones among magnitudes are noise
_OFTEN = 8  # values that share a pair of electrodes; fewer cannot tell its gain from a body


class Misfit:
    """Residuals in units of the errors, or in per cent where the survey gives none.

    Predictions are for a background of unit conductivity. The real one only scales them, and an electrode's
    contact resistance only adds to its own voltage, so both are fitted exactly at no PDE solve.

    `knee` is the share of the potentials below which their differences are no longer compared as logarithms.
    """

    def __init__(self, experiment: Experiment, reference: Survey | None, knee: float = _KNEE) -> None:
        survey, measured = experiment.survey, experiment.measured
        self.uniform = uniform = experiment.at(experiment.start)
        self.knows_noise = survey.errors is not None
        self._signs = _lost_signs(survey.values[measured], uniform.data)
        self.unsigned = bool(np.any(self._signs < 0))
        self._values = baseline = survey.values[measured] * self._signs
        if reference:
            baseline = reference.values[measured] * _lost_signs(reference.values[measured], uniform.data)
        self._guess = _typical_ratio(baseline, uniform.data)

        # Four-point resistances span decades and have relative errors, so they are compared as logarithms;
        # asinh is the logarithm that survives a change of sign. It is linear below its knee.
        logarithmic = survey.geometry != "box" and survey.electrode_width is None
        self._knee = None
        if logarithmic:
            potentials = abs(experiment.sampling) @ np.abs(uniform.potentials).ravel()
            self._knee = knee * self._guess * np.maximum(potentials, 1e-6 * potentials.max())  # never 0
        floor = _LOG_FLOOR if logarithmic else _LINEAR_FLOOR
        self.noise_floor = 1.0 if self.knows_noise else floor  # below it, a better fit means nothing
        # Wood and ground are never uniform, and only a reference cancels that.
        self.heterogeneous = logarithmic and not reference
        self._target = self._transform(baseline)

        # What `fit` finds beside the background.
        self._contacts = _contacts(survey, measured)
        self._gains = np.empty((0, len(baseline)))
        if survey.geometry == "prism" and not reference:
            self._gains = _dipole_gains(survey, measured) * np.tanh(self._target)

        sizes = np.ones_like(baseline) if logarithmic else np.hypot(baseline, _SMALL_VALUE * rms(baseline))
        self._scales = [np.ones_like(baseline), baseline, self._values - baseline]  # errors may grow so
        self.background_before = np.nan
        if reference:
            sizes = self._calibrate(sizes)
        self._per_cent = 100 / sizes
        self.plain_weights = self._inverse_errors(survey, reference, measured)
        self.weights = self.plain_weights  # a search lowers those of outliers

    def _calibrate(self, sizes: np.ndarray) -> np.ndarray:
        """Fit a uniform body to the reference, which is the target so far, and aim at that plus the change.

        Returns the values' `sizes`, raised on a tank's channels that this fit does not explain.
        """
        self.weights = 100 / sizes
        calibration = self.fit(self.uniform.data)
        self.background_before = calibration.fitted
        expected = self._transform(calibration.fitted * self.uniform.data)
        self._target = self._transform(self._values) - self._target + expected
        if self._knee is not None:
            return sizes
        unexplained = calibration.values / self.weights
        self._scales.append(unexplained)
        return np.hypot(sizes, _BAD_CHANNEL * unexplained)

    def _inverse_errors(self, survey: Survey, reference: Survey | None, measured: np.ndarray) -> np.ndarray:
        """Of the values as they are compared. Without errors, each is one per cent."""
        if survey.errors is None:
            return self._per_cent
        errors = survey.errors[measured]
        if reference and reference.errors is not None:
            errors = np.hypot(errors, reference.errors[measured])
        return (1.0 if self._knee is None else np.maximum(np.abs(self._values), errors)) / errors

    def _transform(self, values: np.ndarray) -> np.ndarray:
        return values if self._knee is None else np.arcsinh(values / self._knee)

    def fit(self, predicted: np.ndarray) -> WeightedResidual:
        """The residual under the best contact resistances and background, whose resistivity is `fitted`."""
        basis = np.vstack([predicted, self._contacts])
        amounts, gains = np.zeros(len(basis)), np.zeros(len(self._gains))
        amounts[0] = self._guess
        if self._knee is not None:  # the median ratio of measured to predicted sizes
            sizes = np.hypot(predicted, self._knee / self._guess)
            amounts[0] = np.median(np.cosh(self._target) * self._knee / sizes)

        def residual() -> np.ndarray:
            return self.weights * (self._transform(amounts @ basis) + gains @ self._gains - self._target)

        for _ in range(1 if self._knee is None else _LOG_STEPS):
            model = amounts @ basis
            slope = self.weights if self._knee is None else self.weights / np.hypot(model, self._knee)
            nuisance = np.vstack([basis * slope, self._gains * self.weights])
            change = -inverse_gram(nuisance) @ (nuisance @ residual())
            if self._knee is not None:
                change /= max(1, 2 * abs(change[0] / amounts[0]))  # keeps the background positive
            amounts += change[: len(amounts)]
            gains += change[len(amounts) :]
        return WeightedResidual(residual(), amounts[0] * slope, nuisance, float(amounts[0]))

    def predicted(self, fit: WeightedResidual) -> np.ndarray:
        """The values that `fit` stands for, with all that was fitted and the reference's correction."""
        values = self._transform(self._values) + fit.values / self.weights
        return self._signs * (values if self._knee is None else self._knee * np.sinh(values))

    def plain(self, residual: np.ndarray) -> np.ndarray:
        """A residual under the present `weights`, as it is with no outlier discounted."""
        return residual * self.plain_weights / self.weights

    def size(self, fit: WeightedResidual) -> float:
        """The root mean square of the residual, outliers included."""
        return rms(self.plain(fit.values))

    def beyond_bodies(self, fit: WeightedResidual) -> float:
        """The `size` by which a fit of sharp bodies is judged: without what no such model could explain.

        Edges on a mesh leave a little of the anomaly, however small the errors. In a trunk, bark and sapwood
        make outliers of the values between near electrodes.
        """
        per_cent = rms(fit.values * self._per_cent / self.weights)
        if per_cent < _EDGE_PER_CENT and self.size(fit) < _EDGE_SHARE * self.size(
            self.fit(self.uniform.data)
        ):
            return min(self.size(fit), self.noise_floor)
        return rms(fit.values) if len(self._gains) else self.size(fit)

    def at_noise_level(self, fit: WeightedResidual) -> bool:
        sampling_error = 2 / np.sqrt(2 * len(fit.values))  # two deviations of the RMS of pure noise
        return bool(self.size(fit) <= self.noise_floor * (1 + sampling_error))

    def discount_outliers(self, fit: WeightedResidual, weights: np.ndarray | None = None) -> None:
        """Cauchy weights, from residuals relative to their median size."""
        weights = self.plain_weights if weights is None else weights
        plain = fit.values * weights / self.weights
        deviation = max(robust_deviation(plain), self.noise_floor)
        self.weights = weights / np.hypot(1, plain / (_OUTLIER * deviation))

    def learn_errors(self, fit: WeightedResidual) -> None:
        """Discount outliers among errors that are fitted to the residual, where a tank gives none.

        Their variance has a constant part, and parts that grow with the value, with its change, and with
        what a uniform tank cannot explain of the reference.
        """
        if self.knows_noise or self._knee is not None or self.at_noise_level(fit):
            return self.discount_outliers(fit)
        errors = fit.values / self.weights
        parts = np.array([(scale / rms(scale)) ** 2 for scale in self._scales if scale.any()])
        variances = usual = (self.size(fit) / self.plain_weights) ** 2
        for _ in range(_REWEIGHTINGS):
            squares = np.minimum(errors**2 / variances, _OUTLIER**2)
            scale = variances.mean()  # SciPy 1.12's solver has an absolute tolerance
            variances = scale * nnls((parts * scale / variances).T, squares)[0] @ parts + _USUAL * usual
        self.discount_outliers(fit, self.size(fit) / rms(errors / np.sqrt(variances)) / np.sqrt(variances))


def _typical_ratio(values: np.ndarray, uniform: np.ndarray) -> float:
    clear = np.abs(uniform) >= np.median(np.abs(uniform))
    ratio = float(np.median(values[clear] / uniform[clear]))
    if not ratio > 0:
        raise SurveyError(
            "values: most have the opposite sign to those of a uniform body; check the polarity and the "
            "numbering of the electrodes"
        )
    return ratio


def _contacts(survey: Survey, measured: np.ndarray) -> np.ndarray:
    """For each electrode that senses while it drives, what an ohm at its contact adds to the values."""
    pattern, channel = np.nonzero(measured)
    own = sparse.csc_array(survey.currents)[:, pattern] * sparse.csc_array(survey.measurements)[:, channel]
    return own.tocsr()[abs(own).sum(axis=1) > 0].toarray()


def _lost_signs(values: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Factors that give magnitudes the signs of a uniform body, and leave signed values alone."""
    opposite = uniform < 0
    unsigned = opposite.mean() > _MAY_FLIP and np.mean(values < 0) < min(opposite.mean() / 4, _STRAY)
    return np.where(opposite & unsigned, -1.0, 1.0)


def _dipole_gains(survey: Survey, measured: np.ndarray) -> np.ndarray:
    """For each pair of electrodes that is used often, the values that share its gain.

    Bark, sapwood and misplaced nails scale everything that a pair drives or senses. Left in the data, that
    grows a ring of false bodies. The gains average to none, or they would stand in for the background.
    """
    pattern, channel = np.nonzero(measured)
    pairs = np.hstack([survey.currents, survey.measurements]).T != 0
    pair = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    drive, sense = pair[pattern], pair[survey.currents.shape[1] + channel]
    often = np.flatnonzero(np.bincount(np.append(drive, sense)) >= _OFTEN)[:, None]
    rows = (drive == often) + 1.0 * (sense == often)
    return rows - rows.mean(axis=0) if len(rows) else rows


def robust_deviation(values: np.ndarray) -> float:
    return _MAD * float(np.median(np.abs(values)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
