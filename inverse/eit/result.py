"""What an inversion hands over."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..descent.result import Reason
from .bodies import Body
from .survey import Survey


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` found.

    `resistivity` is a picture in Ω·m (for an outline, divided by the body's height), with NaN in the air.
    `labels` is 0 for background, 1 for resistive and 2 for conductive. `axes` maps the name of each of their
    axes, in order, to the pixel centres: (y, x) for an outline, (z, x) for a profile and (z, y, x) in 3D,
    with y and z descending as in a picture. `background` is a resistivity, and `contrast` gives the factor
    from it of each kind found. With a reference, `change` is the resistivity over the reference's.

    `predicted` has the values of `resistivity`, shaped as the survey's. `misfit` is their RMS residual in
    units of the errors, or in per cent without them; `misfit_start` is that of the best uniform body.
    A value times its entry in `geometric_factors` is an apparent resistivity.
    `history` follows the search, with "misfit", "pde_solves", "step", and the level set's "width" or the
    smooth model's "weight". In the ground, `sensitivity` is under 1 where the data see nothing.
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
    predicted: np.ndarray = field(repr=False, default_factory=lambda: np.empty(0))
    change: np.ndarray | None = field(repr=False, default=None)
    sensitivity: np.ndarray | None = field(repr=False, default=None)
    geometric_factors: np.ndarray = field(repr=False, default_factory=lambda: np.empty(0))
    model: str = "level-set"
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the run ended by itself, with a fit that is not poor."""
        return self.reason in (Reason.NOISE_LEVEL, Reason.STALLED) and not self.poor_fit
