"""The result of an inversion."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ..descent.result import Reason
from .bodies import Body
from .survey import Survey
from .value_list import ValueList


class _Table:
    """A field that may be given as a `ValueList`, and becomes a table only if it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self._name] = np.empty(0) if value is self else value

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        if result is None:
            return self
        if isinstance(stored := vars(result)[self._name], ValueList):
            vars(result)[self._name] = stored.table()
        return vars(result)[self._name]


@dataclass(frozen=True)
class Reconstruction:
    """The picture, the bodies and the quality of fit that `reconstruct` found.

    Attributes
    ----------
    labels : ndarray of uint8
        For each pixel, 0 for background, 1 for a resistive body and 2 for a conductive one.
    axes : mapping of str to ndarray
        The name and the pixel centres of each axis of the pictures, in order: (y, x) for an outline or a
        prism, (z, x) for a profile and (z, y, x) in 3D. Both y and z descend, as in a picture.
    bodies : tuple of Body
        The connected bodies in `labels`, largest first.
    background : float
        The resistivity of the background, in the units of `resistivity`.
    contrast : mapping of str to float
        For each kind of body that was found, the factor by which it differs from the background.
    misfit_start : float
        The misfit of the best uniform body, on the same readings as `misfit`.
    misfit : float
        The RMS residual of `predicted`, in units of the survey's errors, or in per cent if it has none. The
        readings that were left out do not count.
    poor_fit : bool
        Whether the misfit is too large for the picture to be trusted.
    outer_iterations : int
        The number of Gauss-Newton steps.
    pde_solves : int
        The number of right-hand sides for which the forward problem was solved.
    reason : Reason
        Why the run ended. On measured data, "stalled" is a usual and sound end.
    history : mapping of str to ndarray
        The course of the search: "misfit", "residual", "pde_solves", "step", and the level set's "width" or
        the smooth model's "weight". All but "step" begin with an entry for the start.
    survey : Survey
        The survey that was inverted.
    resistivity : ndarray
        The picture, in Ω·m (for an outline, divided by the body's height), with NaN in the air.
    predicted : ndarray
        The values that `resistivity` predicts, shaped as `survey.values`, with NaN for those left out.
    change : ndarray or None
        The resistivity divided by the reference's, or None without a reference.
    sensitivity : ndarray or None
        How strongly the data respond to each pixel, in standard deviations of the noise. Where it is under 1
        the data see nothing. None unless the survey is of the ground.
    geometric_factors : ndarray
        The factors that turn `survey.values` into apparent resistivities, in the same shape.
    model : {"level-set", "smooth"}
        The model that was fitted.
    notes : tuple of str
        Remarks on what was assumed or left out, and on what is doubtful.
    left_out : mapping of str to int
        The number of readings that were left out for each cause that applies: "with a dropped electrode",
        "on a current electrode", "not in the reference", "of the wrong sign" or "far from the fit".
    cells : int
        The number of cells across the longest side, as given or as chosen.

    Examples
    --------
    >>> import numpy as np
    >>> from inverse import eit
    >>> angles = np.arange(16) * np.pi / 8
    >>> electrodes = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> pairs = np.eye(16) - np.roll(np.eye(16), 1, axis=0)
    >>> survey = eit.Survey(electrodes, pairs, pairs, np.ones((16, 16)), electrode_width=0.15)
    >>> survey.values = eit.simulate(survey, lambda x, y: np.where(np.hypot(x - 0.4, y) < 0.3, 0.01, 1.0))
    >>> result = eit.reconstruct(survey, cells=24)
    >>> print(list(result.axes), result.resistivity.shape, result.predicted.shape)
    ['y', 'x'] (256, 256) (16, 16)
    >>> print(round(result.background, 1), result.misfit < result.misfit_start)
    1.0 True
    """

    labels: np.ndarray = field(repr=False)
    axes: Mapping[str, np.ndarray] = field(repr=False)
    bodies: tuple[Body, ...]
    background: float
    contrast: Mapping[str, float]
    misfit_start: float
    misfit: float
    poor_fit: bool
    outer_iterations: int
    pde_solves: int
    reason: Reason
    history: Mapping[str, np.ndarray] = field(repr=False)
    survey: Survey = field(repr=False)
    resistivity: np.ndarray = field(repr=False, default_factory=lambda: np.empty(0))
    predicted: np.ndarray = field(repr=False, default=cast(np.ndarray, _Table()))
    change: np.ndarray | None = field(repr=False, default=None)
    sensitivity: np.ndarray | None = field(repr=False, default=None)
    geometric_factors: np.ndarray = field(repr=False, default=cast(np.ndarray, _Table()))
    model: str = "level-set"
    notes: tuple[str, ...] = ()
    left_out: Mapping[str, int] = field(repr=False, default_factory=dict)
    cells: int | None = field(repr=False, default=None)

    @property
    def converged(self) -> bool:
        """Whether the run ended by itself, with a fit that is not poor.

        Returns
        -------
        converged : bool
            True if the search reached the noise level or stalled, and `poor_fit` is false. A run that was
            ended by `max_iter` or by a callback has not converged.

        Examples
        --------
        >>> import numpy as np
        >>> from inverse import eit
        >>> angles = np.arange(8) * np.pi / 4
        >>> electrodes = np.column_stack([np.cos(angles), np.sin(angles)])
        >>> pairs = np.eye(8) - np.roll(np.eye(8), 1, axis=0)
        >>> survey = eit.Survey(electrodes, pairs, pairs, np.ones((8, 8)), electrode_width=0.3)
        >>> survey.values = eit.simulate(survey, lambda x, y: 1.0, cells=16)
        >>> result = eit.reconstruct(survey, cells=16)
        >>> print(result.converged, result.reason)
        True noise level
        """
        return self.reason in (Reason.NOISE_LEVEL, Reason.STALLED) and not self.poor_fit


def with_pixels(
    result: Reconstruction, axes: Mapping[str, np.ndarray], resample: Callable[[np.ndarray], np.ndarray]
) -> Reconstruction:
    """Return a copy of the result on these `axes`, with `resample` applied to each of its pictures."""
    changed = copy.copy(result)  # `dataclasses.replace` would read the listed fields, and make their tables
    vars(changed)["axes"] = axes
    for name in ("labels", "resistivity", "change", "sensitivity"):
        if (picture := getattr(result, name)) is not None:
            vars(changed)[name] = resample(picture)
    return changed


def listed_field(result: Reconstruction, name: str, readings: ValueList) -> np.ndarray:
    """Return the "predicted" values or the "geometric_factors" for `readings`, without making their table."""
    stored = vars(result)[name]
    if isinstance(stored, ValueList):
        return stored.look_up(readings.pattern, readings.channel).values
    return stored[readings.pattern, readings.channel]
