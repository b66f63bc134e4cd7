"""Compare predicted with measured values, allowing for errors, a reference, outliers and the background."""

import copy

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from ..gauss_newton import WeightedResidual, inverse_gram
from .forward import Experiment
from .forward.tank import Tank
from .selection import SMALL_VALUE_SHARE
from .survey import Survey, SurveyError, list_values, reading_patterns
from .value_list import ValueList

_OUTLIER_DEVIATIONS = 3.0  # robust standard deviations at which a squared residual's weight has halved
_MAD_TO_DEVIATION = 1.48  # a normal distribution's standard deviation over its median absolute value
_DEFAULT_KNEE = 3e-3  # as a share of the potentials; the grid cannot predict a smaller difference
_MAX_VALUE_FACTOR = 10  # times a uniform body's largest value; a larger one must not set the scale of all
# A channel's error scale gains this many times the part of its reference that a uniform tank cannot explain.
_BAD_CHANNEL_FACTOR = 10
_LINEAR_NOISE_FLOOR = 0.05  # in per cent, where no errors are given; tuned on the benchmark surveys
_LOG_NOISE_FLOOR = 0.5  # the same, for values that are compared as logarithms
_NUISANCE_STEPS = 4  # Gauss-Newton steps on the nuisance unknowns, which are nearly linear
_VARIANCE_FIT_PASSES = 3  # the fit is reweighted, because a variance's own error grows with it
_MIN_VARIANCE_SHARE = 0.05  # of the default variance; it keeps any one value from taking all the weight
_EDGE_ERROR_SHARE = 0.2  # the share of the anomaly that sharp edges on a mesh may leave unexplained
_EDGE_ERROR_PER_CENT = 3.0  # the same allowance, in per cent of the values
_MAX_FLIPPED_SHARE = 0.02  # this share of the values may truly differ in sign from a uniform body's
_MAX_STRAY_NEGATIVE_SHARE = 0.05  # among unsigned values, this share may be negative through noise
_MIN_VALUES_PER_DIPOLE = 8  # with fewer values, an electrode pair's gain cannot be told from a body

# A bad reading is off by this many robust deviations, and also by this much of its value, in per cent.
_BAD_DEVIATIONS = 6.0
_BAD_PER_CENT = 10.0
_SUSPECT_PER_CENT = 150.0  # the same while the model is unfinished, and smaller residuals may be signal
_MAX_BAD_SHARE = 0.2  # if more readings seem bad, the model is more likely at fault than they are
_LEFT_OUT_WEIGHT = 1e-4  # not 0, so that a reading's residual is still known, and it can come back
_SCREENING_PASSES = 3  # at the start, where the bad readings have dragged the background with them


class Misfit:
    """Turns predicted values into residuals, in units of the errors, or in per cent if the survey has none.

    Predictions are for a background of unit conductivity. The real background only scales them, and an
    electrode's contact resistance only adds to its own voltage, so both are fitted exactly without a PDE
    solve. These, and the gains of electrode pairs on a trunk, are the nuisance unknowns.

    Where values are compared as logarithms, a voltage smaller than `knee` times its electrodes' potentials is
    compared linearly instead. `kept` marks the readings that have not been found bad.
    """

    def __init__(self, experiment: Experiment, reference: Survey | None, knee: float = _DEFAULT_KNEE) -> None:
        survey, readings = experiment.survey, experiment.readings
        drives, senses = reading_patterns(survey, readings)
        before = list_values(reference).look_up(readings.pattern, readings.channel) if reference else None
        self.uniform = uniform = experiment.at(np.ones_like(experiment.base_conductivity))
        self.has_errors = readings.errors is not None
        self._signs = _sign_corrections(readings.values, uniform.data)
        self.unsigned = bool(np.any(self._signs < 0))
        self._values = baseline = readings.values * self._signs
        if before:
            baseline = before.values * _sign_corrections(before.values, uniform.data)
        self._background_guess = _typical_ratio(baseline, uniform.data)

        # Four-point resistances span decades and have relative errors, so they are compared as logarithms;
        # asinh acts as a logarithm that allows a change of sign, and is linear below its knee.
        logarithmic = survey.geometry != "box" and survey.electrode_width is None
        self._knee, self._size_floor = None, np.zeros_like(baseline)
        if logarithmic:
            potentials = abs(experiment.sampling) @ np.abs(uniform.potentials).ravel()
            potentials = np.maximum(potentials, 1e-6 * potentials.max())  # the knee must never be 0
            if isinstance(experiment.domain, Tank):
                self._size_floor = _size_floor_on_ring(experiment.domain, drives, senses, uniform.data)
                self._size_floor *= self._background_guess
            self._knee = np.maximum(knee * self._background_guess * potentials, self._size_floor)
        floor = _LOG_NOISE_FLOOR if logarithmic else _LINEAR_NOISE_FLOOR
        self.noise_floor = 1.0 if self.has_errors else floor  # a lower misfit than this is meaningless
        # Wood and ground are never uniform, and only a reference cancels that.
        self.heterogeneous = logarithmic and not reference
        self._target = self._transform(baseline)

        # The other nuisance unknowns that `fit` solves for, beside the background.
        self._contact_basis = _contact_resistance_basis(drives, senses)
        self._gain_basis = np.empty((0, len(baseline)))
        if survey.geometry == "prism" and not reference:
            self._gain_basis = _dipole_gain_basis(survey, readings) * np.tanh(self._target)

        largest = _MAX_VALUE_FACTOR * self._background_guess * np.abs(uniform.data).max()
        plausible = np.where(np.abs(baseline) < largest, baseline, self._background_guess * uniform.data)
        sizes = (
            np.ones_like(baseline) if logarithmic else np.hypot(plausible, SMALL_VALUE_SHARE * rms(plausible))
        )
        # The quantities with which the errors may grow, for `fit_error_model`.
        self._error_scales = [np.ones_like(baseline), plausible, self._values - baseline]
        self.reference_background = np.nan
        if reference:
            sizes = self._calibrate_to_reference(sizes)
        self._per_cent_weights = 100 / sizes
        self.base_weights = self._inverse_errors(readings, before)
        self._screen_against_uniform_body()

    def _screen_against_uniform_body(self) -> None:
        """Start from the `base_weights`, without the readings that are far from a uniform body's."""
        self.kept, self.too_many_bad = np.ones(len(self._values), bool), 0
        for _ in range(_SCREENING_PASSES):
            # One wrong reading with a small error must not set the background.
            self.reweigh(self._per_cent_weights)
            if not self.screen(self.fit(self.uniform.data), finished=False):
                break
        self.reweigh(self.base_weights)

    def _calibrate_to_reference(self, sizes: np.ndarray) -> np.ndarray:
        """Fit a uniform body to the reference, and set the target to its values plus the measured change.

        On entry the target is the reference. Return the `sizes` to which errors are relative, raised on those
        channels of a tank that the uniform body does not explain.
        """
        self.base_weights = self._per_cent_weights = 100 / sizes
        self._screen_against_uniform_body()
        calibration = self.fit(self.uniform.data)
        self.reference_background = calibration.fitted
        expected = self._transform(calibration.fitted * self.uniform.data)
        self._target = self._transform(self._values) - self._target + expected
        if self._knee is not None:
            return sizes
        unexplained = calibration.values / self.weights
        self._error_scales.append(unexplained)
        # Without the limit, a glitch in the reference would excuse itself, and not be found.
        return np.hypot(sizes, _BAD_CHANNEL_FACTOR * np.minimum(np.abs(unexplained), sizes))

    def _inverse_errors(self, readings: ValueList, before: ValueList | None) -> np.ndarray:
        """Return 1 / error for each transformed value. Without stated errors, each error is one per cent."""
        if (errors := readings.errors) is None:
            return self._per_cent_weights
        if before and before.errors is not None:
            errors = np.hypot(errors, before.errors)
        sizes = 1.0 if self._knee is None else np.maximum(np.hypot(self._values, self._size_floor), errors)
        return sizes / errors

    def _transform(self, values: np.ndarray) -> np.ndarray:
        """Return the values as they are compared: unchanged, or through asinh."""
        return values if self._knee is None else np.arcsinh(values / self._knee)

    def fit(self, predicted: np.ndarray) -> WeightedResidual:
        """Return the residual with the best nuisance unknowns. Its `fitted` is the background resistivity."""
        basis = np.vstack([predicted, self._contact_basis])
        # The amounts are the background resistivity, and then the contact resistances.
        amounts, gains = np.zeros(len(basis)), np.zeros(len(self._gain_basis))
        amounts[0] = self._background_guess
        if self._knee is not None:  # start from the median ratio of measured to predicted magnitudes
            sizes = np.hypot(predicted, self._knee / self._background_guess)
            amounts[0] = np.median(np.cosh(self._target) * self._knee / sizes)

        def residual() -> np.ndarray:
            return self.weights * (self._transform(amounts @ basis) + gains @ self._gain_basis - self._target)

        for _ in range(1 if self._knee is None else _NUISANCE_STEPS):
            model = amounts @ basis
            slope = self.weights if self._knee is None else self.weights / np.hypot(model, self._knee)
            nuisance = np.vstack([basis * slope, self._gain_basis * self.weights])
            change = -inverse_gram(nuisance) @ (nuisance @ residual())
            if self._knee is not None:
                change /= max(1, 2 * abs(change[0] / amounts[0]))  # keeps the background positive
            amounts += change[: len(amounts)]
            gains += change[len(amounts) :]
        return WeightedResidual(residual(), amounts[0] * slope, nuisance, float(amounts[0]))

    def predicted(self, fit: WeightedResidual) -> np.ndarray:
        """Return the predicted values behind `fit`, with the nuisance unknowns and the reference applied."""
        values = self._transform(self._values) + fit.values / self.weights
        return self._signs * (values if self._knee is None else self._knee * np.sinh(values))

    def undiscounted(self, residual: np.ndarray) -> np.ndarray:
        """Convert a residual under the current `weights` to one in which no outlier is discounted."""
        return residual * self.base_weights / self.weights

    def per_cent(self, fit: WeightedResidual) -> np.ndarray:
        """Return the residual in per cent of the values, whatever their errors."""
        return fit.values * self._per_cent_weights / self.weights

    def rms_misfit(self, fit: WeightedResidual) -> float:
        """Return the root mean square of the kept readings' residual, each at its full weight."""
        return rms(self.undiscounted(fit.values)[self.kept])

    def uniform_misfit(self) -> float:
        """Return the misfit of the best uniform body, on the kept readings."""
        fresh = copy.copy(self)
        fresh.reweigh(self.base_weights)
        return fresh.rms_misfit(fresh.fit(self.uniform.data))

    def reweigh(self, weights: np.ndarray) -> None:
        """Make `weights` the current weights of the kept readings, and all but ignore the others."""
        self.weights = weights * np.where(self.kept, 1.0, _LEFT_OUT_WEIGHT)

    def screen(self, fit: WeightedResidual, finished: bool) -> bool:
        """Decide afresh which readings are `kept`, and return whether that has changed.

        Until the model is `finished`, only the wildest readings are left out. The same goes if over a fifth
        seem bad, and `too_many_bad` is then their number.
        """
        sizes = np.abs(self.undiscounted(fit.values))
        per_cent = np.abs(self.per_cent(fit))
        stands_out = sizes > _BAD_DEVIATIONS * max(robust_deviation(sizes), self.noise_floor)
        wild = (
            stands_out | (per_cent > _BAD_DEVIATIONS * robust_deviation(per_cent)) | self.has_wrong_sign(fit)
        )
        suspect = wild & (per_cent > _SUSPECT_PER_CENT)
        bad = suspect | (stands_out & (per_cent > _BAD_PER_CENT) & finished)
        self.too_many_bad = int(bad.sum()) if bad.mean() > _MAX_BAD_SHARE else 0
        previous, self.kept = self.kept, ~(suspect if self.too_many_bad else bad)
        return not np.array_equal(previous, self.kept)

    def has_wrong_sign(self, fit: WeightedResidual) -> np.ndarray:
        """Return a mask of the readings whose sign is not the predicted one."""
        return self.predicted(fit) * self._signs * self._values < 0

    def rms_without_model_error(self, fit: WeightedResidual) -> float:
        """Return the misfit by which sharp bodies are judged, without what no such model could explain.

        Edges on a mesh leave a little of the anomaly, however small the errors. In a trunk, bark and sapwood
        turn the values between nearby electrodes into outliers.
        """
        per_cent = rms(self.per_cent(fit)[self.kept])
        if per_cent < _EDGE_ERROR_PER_CENT and (
            self.rms_misfit(fit) < _EDGE_ERROR_SHARE * self.rms_misfit(self.fit(self.uniform.data))
        ):
            return min(self.rms_misfit(fit), self.noise_floor)
        return rms(fit.values) if len(self._gain_basis) else self.rms_misfit(fit)

    def at_noise_level(self, fit: WeightedResidual) -> bool:
        """Return whether the misfit is as low as noise alone would leave it."""
        sampling_error = 2 / np.sqrt(2 * len(fit.values))  # two deviations of the RMS of pure noise
        return bool(self.rms_misfit(fit) <= self.noise_floor * (1 + sampling_error))

    def discount_outliers(self, fit: WeightedResidual, weights: np.ndarray | None = None) -> None:
        """Lower `weights` (by default `base_weights`) by Cauchy's rule, and make them the current weights.

        Each residual is measured against the median size of all.
        """
        weights = self.base_weights if weights is None else weights
        undiscounted = fit.values * weights / self.weights
        deviation = max(robust_deviation(undiscounted), self.noise_floor)
        self.screen(fit, finished=False)
        self.reweigh(weights / np.hypot(1, undiscounted / (_OUTLIER_DEVIATIONS * deviation)))

    def fit_error_model(self, fit: WeightedResidual) -> None:
        """Estimate the errors from the residual if a tank's survey states none, and discount the outliers.

        The variance is modelled as a constant, plus terms that grow with the value, with its change, and with
        the part of the reference that a uniform tank cannot explain.
        """
        if self.has_errors or self._knee is not None or self.at_noise_level(fit):
            return self.discount_outliers(fit)
        errors = fit.values / self.weights
        scales = [scale * self.kept for scale in self._error_scales]
        components = np.array([(scale / rms(scale)) ** 2 for scale in scales if scale.any()])
        variances = default_variances = (self.rms_misfit(fit) / self.base_weights) ** 2
        for _ in range(_VARIANCE_FIT_PASSES):
            squares = np.minimum(errors**2 / variances, _OUTLIER_DEVIATIONS**2)
            scale = variances.mean()  # SciPy 1.12's solver has an absolute tolerance
            variances = (
                scale * nnls((components * scale / variances).T, squares)[0] @ components
                + _MIN_VARIANCE_SHARE * default_variances
            )
        self.discount_outliers(
            fit, self.rms_misfit(fit) / rms((errors / np.sqrt(variances))[self.kept]) / np.sqrt(variances)
        )


def _typical_ratio(values: np.ndarray, uniform: np.ndarray) -> float:
    """Return the median ratio of measured to uniform values, over the larger half of the uniform ones."""
    large = np.abs(uniform) >= np.median(np.abs(uniform))
    ratio = float(np.median(values[large] / uniform[large]))
    if not ratio > 0:
        raise SurveyError(
            "values: most have the opposite sign to those of a uniform body; check the polarity and the "
            "numbering of the electrodes"
        )
    return ratio


def _size_floor_on_ring(
    tank: Tank, drives: sparse.csr_array, senses: sparse.csr_array, uniform: np.ndarray
) -> np.ndarray:
    """Return, for each value on a ring, the size under which it is compared linearly.

    If M and N lie on the same arc between A and B, their voltage keeps its sign whatever the body, and the
    floor is 0. Otherwise it can pass through zero, and its logarithm would be mostly noise.
    """
    round_the_ring = np.argsort(tank.electrode_arcs)
    currents, weights = (patterns[:, round_the_ring].toarray() for patterns in (drives, senses))
    current_between = np.sum(np.cumsum(currents, axis=1) * weights, axis=1)
    scale = np.abs(currents).sum(axis=1) * np.abs(weights).sum(axis=1)
    crossing = (np.abs(current_between) > 1e-3 * scale) & ~np.any(currents * weights, axis=1)
    return crossing * (SMALL_VALUE_SHARE * rms(uniform[crossing]) if crossing.any() else 0.0)


def _contact_resistance_basis(drives: sparse.csr_array, senses: sparse.csr_array) -> np.ndarray:
    """Return, for each electrode that senses while it drives, what 1 Ω at its contact adds to the values."""
    products = (drives * senses).T
    return products.tocsr()[abs(products).sum(axis=1) > 0].toarray()


def _sign_corrections(values: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return factors of ±1 that give unsigned values a uniform body's signs, and leave signed ones alone."""
    negative = uniform < 0
    max_strays = min(negative.mean() / 4, _MAX_STRAY_NEGATIVE_SHARE)
    unsigned = negative.mean() > _MAX_FLIPPED_SHARE and np.mean(values < 0) < max_strays
    return np.where(negative & unsigned, -1.0, 1.0)


def _dipole_gain_basis(survey: Survey, readings: ValueList) -> np.ndarray:
    """Return a row for each frequently used pair of electrodes, marking the values that share its gain.

    Bark, sapwood and misplaced nails scale everything that a pair drives or senses. Left in the data, that
    error grows a ring of false bodies. The rows are centred, or the gains would stand in for the background.
    """
    pairs = np.hstack([survey.currents, survey.measurements]).T != 0
    pair = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    drive, sense = pair[readings.pattern], pair[survey.currents.shape[1] + readings.channel]
    frequent_pairs = np.flatnonzero(np.bincount(np.append(drive, sense)) >= _MIN_VALUES_PER_DIPOLE)[:, None]
    rows = (drive == frequent_pairs) + 1.0 * (sense == frequent_pairs)
    return rows - rows.mean(axis=0) if len(rows) else rows


def robust_deviation(values: np.ndarray) -> float:
    """Estimate the standard deviation of values around zero from their median absolute value."""
    return _MAD_TO_DEVIATION * float(np.median(np.abs(values)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
