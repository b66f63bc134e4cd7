"""`Report`: the account of a run, in the image's units."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inverse.descent import Reason

from .arrays.notes import Caveat
from .noise import NoiseModel

VERSION = "0.1.0"  # as in pyproject.toml, since asking the installed package's metadata is slow


@dataclass(frozen=True, kw_only=True)
class Report:
    """What `denoise` or `deblur` found and did, in the image's own units. `full_output=True` returns one.

    For a Dask array nothing has run yet, so the figures are estimates: from a sample of the image, or for a
    stack of small frames, from the middle frame alone.

    Attributes
    ----------
    method, step : str
        The names of the method and of its step rule.
    iterations : int
        The number of steps taken.
    converged : bool
        Whether the run ended by its own stopping test.
    reason : inverse.descent.Reason
        Why it ended.
    sigma : float
        The deviation of the noise, measured or given.
    misfit : float
        The RMS of result − image. For `deblur`, the result is blurred again first.
    noise : NoiseModel or None
        The full model of the noise, where one was used.
    gamma, beta : float or None
        The penalty's threshold and weight, for methods that have them.
    history : dict of str to ndarray
        The step sizes as "step", and the method's other records for each iterate, starting before the first
        step. Diffusion, learned or not, records "limit", "change" and "misfit".
    hot_pixels : int
        The number of hot and dead pixels that were repaired.
    notes : tuple of str
        What the image was taken for, and any warnings.
    psf : ndarray or None
        The kernel that `deblur` used.
    parts : tuple of Report
        A report for each time point and channel, if `axes` gave several. The other attributes are then those
        of the worst or longest run, with `sigma` and `misfit` as the RMS over all of them.
    uncertainty : ndarray or None
        Each value's expected RMS error, in the result's shape and units, if `uncertainty=True` asked for it.
        It is NaN at missing pixels, and is lazy or labelled if the result is.
    version : str
        The version of this package.
    options : dict
        The call's arguments as they were resolved. ``denoise(image, **report.options)`` repeats the run, and
        so it is with `deblur`. None stands for what was measured, or was not the same in every part.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise import denoise
    >>> noisy = np.random.default_rng(0).normal(100, 10, (128, 128))
    >>> _, report = denoise(noisy, full_output=True)
    >>> print(report.method, report.converged, round(report.sigma))
    learned True 10
    >>> print(report.options["strength"], np.array_equal(denoise(noisy, **report.options), denoise(noisy)))
    1.0 True
    """

    method: str
    step: str
    iterations: int
    converged: bool
    reason: Reason
    sigma: float
    misfit: float
    noise: NoiseModel | None = None
    gamma: float | None = None
    beta: float | None = None
    history: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    hot_pixels: int = 0
    notes: tuple[str, ...] = ()
    psf: np.ndarray | None = field(default=None, repr=False)
    parts: tuple["Report", ...] = field(default=(), repr=False)
    uncertainty: Any = field(default=None, repr=False)
    version: str = field(default=VERSION, repr=False)
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, which has no options if it is from an earlier release."""
        vars(self).update({"options": {}} | state)


def combine_reports(reports: Sequence[Report], sizes: Sequence[int] | None = None) -> Report:
    """Return one report for several parts, which are weighted by their `sizes` if those differ."""
    if len(reports) == 1:
        return reports[0]
    weights = np.sqrt(np.divide(sizes, sum(sizes))) if sizes else np.full(len(reports), len(reports) ** -0.5)
    return replace(
        max(reports, key=lambda report: (not report.converged, report.iterations)),
        sigma=math.hypot(*(report.sigma * weight for report, weight in zip(reports, weights))),
        misfit=math.hypot(*(report.misfit * weight for report, weight in zip(reports, weights))),
        hot_pixels=sum(report.hot_pixels for report in reports),
        notes=tuple(dict.fromkeys(note for report in reports for note in report.notes)),
        parts=tuple(reports),
        uncertainty=None,
        options={
            name: value if all(_is_same(value, report.options.get(name)) for report in reports) else None
            for name, value in reports[0].options.items()
        },
    )


def _is_same(value: Any, other: Any) -> bool:
    return value is other or bool(np.array_equal(value, other))


def warn_of_caveats(report: Report, stacklevel: int) -> None:
    """Issue each of the report's caveats as a warning. `stacklevel` is counted from the caller."""
    for note in report.notes:
        if isinstance(note, Caveat):
            warnings.warn(str(note), stacklevel=stacklevel + 1)
