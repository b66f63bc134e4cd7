"""Errors from readings that were repeated with the current and potential electrodes exchanged."""

import warnings

import numpy as np

_FLOOR = 0.01  # pairs cannot show the errors of positions and of the model, which are never smaller
_GROSS = 0.2  # of their mean: readings that differ by more are faulty, and nothing tells which
_SHARE = 0.1  # of the readings: fewer pairs arise by chance in one kind of array, and say nothing of the rest
_BINS, _PER_BIN = 10, 5  # of pairs by size, in which the scatter is measured


def reciprocal_errors(abmn: np.ndarray, values: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """Each value's standard deviation, and NaN for those to drop; None if there are too few pairs."""
    dipoles = np.sort(abmn.reshape(-1, 2, 2), axis=2) @ [abmn.max() + 1, 1]
    pair = np.unique(np.sort(dipoles, axis=1), axis=0, return_inverse=True)[1].ravel()
    side, known = (dipoles[:, 0] > dipoles[:, 1]).astype(int), np.isfinite(values)
    polarity = np.sign(abmn[:, 0] - abmn[:, 1]) * np.sign(abmn[:, 2] - abmn[:, 3])
    signed = values * polarity if np.any(values < 0) else values  # magnitudes have no polarity
    sums, counts = np.zeros((2, 2, pair.max() + 1))
    np.add.at(sums, (side[known], pair[known]), signed[known])
    np.add.at(counts, (side[known], pair[known]), 1)
    paired = counts.all(axis=0)
    if paired[pair[known]].mean() < _SHARE:
        return None
    means = sums / np.maximum(counts, 1)
    gaps, sizes = np.abs(means[0] - means[1]) * paired, np.abs(means).mean(axis=0)
    gross = gaps > _GROSS * sizes
    good = paired & ~gross & (sizes > 0)
    if gross.sum() > good.sum():
        warnings.warn(
            f"{gross.sum()} of {paired.sum()} reciprocal pairs differ by over {_GROSS:.0%}",
            UserWarning,
            stacklevel=2,
        )
    least, share = _error_model(sizes[good], gaps[good]) if good.any() else (0.0, _GROSS)
    notes.append(
        f"The errors come from {good.sum()} reciprocal pairs: {share:.2%} + {least:.2g} ohm, and at least "
        f"{_FLOOR:.0%} or a pair's own difference."
    )
    if gross.any():
        notes.append(f"{gross.sum()} reciprocal pairs that differ by over {_GROSS:.0%} were dropped.")
    errors = np.maximum(np.maximum(least + share * np.abs(values), _FLOOR * np.abs(values)), gaps[pair])
    return np.where(gross[pair], np.nan, errors)


def _error_model(sizes: np.ndarray, gaps: np.ndarray) -> tuple[float, float]:
    """The deviation of one reading as a + b |R|, fitted to the relative scatter in bins of like size."""
    from scipy.optimize import nnls

    bins = np.array_split(np.argsort(sizes), np.clip(len(sizes) // _PER_BIN, 1, _BINS))
    scatter = np.array([np.sqrt(np.mean((gaps[chosen] / sizes[chosen]) ** 2) / 2) for chosen in bins])
    if len(bins) == 1:
        return 0.0, float(scatter[0])
    typical = np.median(sizes)
    terms = np.array([(typical / np.median(sizes[chosen]), 1.0) for chosen in bins])
    least, share = nnls(terms, scatter)[0]
    return least * typical, share
