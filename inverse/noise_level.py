"""An estimate of the standard deviation of white noise, from the noisy data alone."""

import numpy as np

from ._shared.patches import coefficient_frequencies, cosine_transform, extract_patches, patch_shape

_MAX_PATCHES = 4096  # ample for estimating a single number
_MIN_COMPLETE_FRACTION = 0.05  # the patch size shrinks until this fraction of the patches has no gap
_FINE_CUTOFF = 0.45  # this fraction of the highest frequency splits the coefficients into about equal halves
_FLATTEST_ONE_IN = 8  # one patch in this many is measured, taking the flattest
_ENOUGH_COEFFICIENTS = 4000  # more patches, up to half of them, are measured to reach this many coefficients
_MIN_LINE = 16  # samples; a shorter axis, such as that of colour, need not be smooth


def white_noise_level(data: np.ndarray, valid: np.ndarray | None = None, count: int = _MAX_PATCHES) -> float:
    """Estimate the noise's standard deviation from the fine detail of the patches with least coarse detail.

    The cosine coefficients of white noise are independent and have equal power, so choosing patches by the
    coarse half does not bias the fine half. Constant patches, such as those in a black border, are left out,
    and so are patches with a sample that is not finite or not `valid`. At most about `count` are looked at.
    """
    data = np.atleast_1d(np.squeeze(data))
    usable = np.isfinite(data) if valid is None else np.isfinite(data) & np.reshape(valid, data.shape)
    patch = patch_shape(data.shape)
    complete = extract_patches(usable, patch, count).all(axis=1)
    while complete.mean() < _MIN_COMPLETE_FRACTION and max(patch) > 2:
        # Between scattered gaps, only small patches are complete.
        patch = tuple(min(n, max(max(patch) // 2, 2)) for n in patch)
        complete = extract_patches(usable, patch, count).all(axis=1)
    patches = extract_patches(data, patch, count)[complete].astype(float)
    patches = patches - patches[:, :1]
    patches = patches[patches.any(axis=1)]
    if not len(patches):
        return 0.0
    unit = np.abs(patches).max()
    power = cosine_transform(patches / unit, patch).astype(float) ** 2
    frequency = coefficient_frequencies(patch)
    fine = frequency > _FINE_CUTOFF
    order = np.argsort(power[:, (frequency > 0) & ~fine].sum(axis=1), kind="stable")
    enough = min(len(order) // 2 + 1, _ENOUGH_COEFFICIENTS // fine.sum())
    flattest = order[: max(len(order) // _FLATTEST_ONE_IN, enough)]
    return float(unit * np.sqrt(power[flattest][:, fine].mean()))


def white_noise_along_lines(data: np.ndarray) -> float:
    """Return the least `white_noise_level` of the array read as one line, over the axes to read it along.

    This suits measurements that are smooth along only one axis, or were flattened. Zeros count as gaps.
    """
    axes = [axis for axis, n in enumerate(data.shape) if n >= min(_MIN_LINE, max(data.shape))]
    lines = (np.moveaxis(data, axis, -1) for axis in axes)
    return min(white_noise_level(line[line != 0]) for line in lines) if data.any() else 0.0
