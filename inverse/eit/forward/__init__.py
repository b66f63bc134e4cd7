"""The forward model: from the conductivity of each cell to a survey's values, and their Jacobian."""

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from ..._shared.checks import checked_count
from ..._shared.memory import check_memory
from ..survey import MIN_CELLS, Survey, list_values, reading_patterns
from .grid import Box
from .ground import Ground
from .network import (
    FEWER_CELLS_HINT,
    Discretisation,
    check_model_memory,
    rowwise_kron,
    variational_potentials,
)
from .profile import Profile
from .tank import Tank
from .volume import Volume

_DISCRETISATIONS: dict[str, Callable[..., Discretisation]] = {
    "outline": Tank,
    "prism": Tank,
    "half-space": Volume,
    "profile": Profile,
    "box": Box,
}
_MAX_CELLS = 100_000  # far beyond any memory; under it, the memory needed is cheap to estimate
COSTLY_INNER_STEPS = 3  # in each outer step, where every Jacobian product costs PDE solves


def discretise(survey: Survey, cells: int | None = None, **options: Any) -> Discretisation:
    """Return the mesh or grid for the survey's geometry, with `cells` across its longest side.

    The `options` are those of `Ground`, and are ignored for a closed body.
    """
    cells = None if cells is None else checked_count("cells", cells, minimum=MIN_CELLS)
    if cells and cells > _MAX_CELLS:
        raise ValueError(f"cells must be at most {_MAX_CELLS:,}, not {cells}")
    discretisation = _DISCRETISATIONS["profile" if survey.is_profile else survey.geometry]
    return discretisation(survey, cells, **(options if survey.geometry == "half-space" else {}))


class Experiment:
    """A survey on a mesh or a grid, which predicts the measured values in C order and counts the PDE solves.

    By reciprocity, one solve for each electrode gives every Jacobian product without further solves. With
    many more electrodes than current patterns, it is cheaper to solve for the patterns, and again in each
    product; each of the `inner` steps takes two products.
    """

    def __init__(self, domain: Discretisation, survey: Survey, inner: int = 1) -> None:
        self.domain, self.survey, self.readings, self.solves = domain, survey, list_values(survey), 0
        self.base_conductivity = np.ones_like(domain.volumes)  # every `sigma` is relative to this
        self.base_fields: np.ndarray | None = None  # a closed body's fields there, if they are to be reused
        electrodes, patterns = survey.currents.shape
        self.uses_reciprocity = isinstance(domain, Ground) or electrodes <= patterns * (2 * inner + 1)
        # `sampling` takes a response's `potentials`, flattened, to the data.
        if isinstance(domain, Ground):
            self.sampling = domain.sampling
            return
        check_model_memory(
            domain.ports.shape[0], electrodes if self.uses_reciprocity else patterns, jacobian=inner > 0
        )
        drives, senses = reading_patterns(survey, self.readings)
        if self.uses_reciprocity:
            self.driven = np.unique(drives.indices)
            self.sources, drives = self.source_vectors(np.eye(electrodes)), drives[:, self.driven]
        else:
            self.driven, self.sources = np.arange(patterns), self.source_vectors(survey.currents)
            drives = sparse.eye_array(patterns, format="csr")[self.readings.pattern]
        self.sampling = rowwise_kron(senses, drives)

    def with_survey(self, survey: Survey) -> Self:
        """Return a copy for other values of the same measurements, with its own count of solves."""
        other = copy.copy(self)
        other.survey, other.readings, other.solves = survey, list_values(survey), 0
        return other

    def source_vectors(self, currents: np.ndarray) -> np.ndarray:
        """Return the right-hand side at the nodes for each column of a closed body's `currents`."""
        return self.domain.ports @ (currents - currents.mean(axis=0))

    def electrode_potentials(self, fields: np.ndarray) -> np.ndarray:
        """Return the potential of each electrode for each column of `fields`, relative to their mean."""
        potentials = self.domain.ports.T @ fields
        return potentials - potentials.mean(axis=0)

    def at(self, sigma: np.ndarray) -> "Response":
        """Solve the forward problem for the cells' conductivities `sigma`, relative to the base."""
        return (GroundResponse if isinstance(self.domain, Ground) else ClosedResponse)(self, sigma)


class Response:
    """The `Linearisation` at one conductivity: the predicted `data`, and products with their Jacobian."""

    data: np.ndarray
    potentials: np.ndarray  # of the electrodes, for each source

    def scaled(self, factor: float) -> Self:
        """Return the response for conductances `factor` times as large. Call it before any product."""
        scaled = copy.copy(self)
        scaled.potentials, scaled.data = self.potentials / factor, self.data / factor
        return scaled

    def derivative(self, change: np.ndarray) -> np.ndarray:
        """Return the change in the data for a small change in the conductivity."""
        raise NotImplementedError

    def derivatives(self, changes: sparse.csr_array) -> np.ndarray:
        """Return the `derivative` for each row of `changes`."""
        return np.array([self.derivative(row) for row in changes.toarray()]).reshape(-1, len(self.data))

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """Apply the transpose of `derivative`."""
        raise NotImplementedError


class GroundResponse(Response):
    """The ground's response. It stores the Jacobian, since few combinations of electrodes are measured."""

    def __init__(self, experiment: Experiment, sigma: np.ndarray) -> None:
        self._ground, self._base = cast(Ground, experiment.domain), experiment.base_conductivity
        self._sigma, self._scale = self._base * sigma, 1.0
        self.potentials, self._solution = self._ground.transfer_resistances(self._sigma)
        self.data = experiment.sampling @ self.potentials
        experiment.solves += len(experiment.survey.electrodes)

    def scaled(self, factor: float) -> Self:
        scaled = super().scaled(factor)
        scaled._scale = self._scale * factor
        return scaled

    @cached_property
    def sensitivities(self) -> np.ndarray:
        """Minus the Jacobian's transpose, as (cells, values)."""
        cells, values = len(self._sigma), len(self.data)
        check_memory(
            f"cells: a Jacobian of {cells} cells and {values} values", 4 * cells * values, FEWER_CELLS_HINT
        )
        sensitivities, self._solution = self._ground.sensitivities(self._sigma, self._solution), None
        sensitivities *= (self._base / self._scale**2).astype(np.float32)[:, None]
        return sensitivities

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return -(change.astype(np.float32) @ self.sensitivities).astype(float)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return -(self.sensitivities @ residual.astype(np.float32)).astype(float)


class ClosedResponse(Response):
    """A closed body's response. Its products come from the voltages across the network's branches."""

    def __init__(self, experiment: Experiment, sigma: np.ndarray) -> None:
        self._experiment, self._network = experiment, experiment.domain.network
        self._base = experiment.base_conductivity
        if experiment.base_fields is not None and np.all(sigma == 1):
            self.fields = experiment.base_fields
        else:
            solvers = experiment.domain.solvers_at(self._base * sigma)
            self.fields = solvers.for_data(experiment.sources)
            if not experiment.uses_reciprocity:
                self._solver = solvers.for_derivatives
        experiment.solves += experiment.sources.shape[1]
        if experiment.uses_reciprocity and self.fields.dtype == np.float32:  # from an iterative solver
            matrix = self._network.matrix(self._base * sigma)
            potentials = variational_potentials(self.fields, experiment.sources, matrix)
        else:
            potentials = experiment.electrode_potentials(self.fields)
        self.potentials = potentials[:, experiment.driven]
        self.data = experiment.sampling @ self.potentials.ravel()

    def scaled(self, factor: float) -> Self:
        scaled = super().scaled(factor)
        scaled.fields, scaled._solver = self.fields / factor, lambda sources: self._solver(sources) / factor
        return scaled

    def _solve(self, sources: np.ndarray) -> np.ndarray:
        self._experiment.solves += sources.shape[1]
        return self._solver(sources)

    @cached_property
    def _to_voltages(self) -> sparse.csr_array:
        return self._network.to_voltages.astype(np.float32)

    @cached_property
    def _all_voltages(self) -> np.ndarray:
        """The voltage across each branch, with a column for each source."""
        return (self._network.to_voltages @ self.fields).astype(np.float32)

    @cached_property
    def _driven_voltages(self) -> np.ndarray:
        """The columns of `_all_voltages` for the sources that carry current in the survey."""
        driven = self._experiment.driven
        all_driven = len(driven) == self.fields.shape[1]
        return self._all_voltages if all_driven else np.ascontiguousarray(self._all_voltages[:, driven])

    def derivative(self, change: np.ndarray) -> np.ndarray:
        conductances = (self._network.to_conductances @ (self._base * change)).astype(np.float32)
        currents = conductances[:, None] * self._driven_voltages
        if self._experiment.uses_reciprocity:
            potentials = self._all_voltages.T @ currents
        else:
            potentials = self._experiment.electrode_potentials(self._solve(self._to_voltages.T @ currents))
        return -(self._experiment.sampling @ potentials.ravel())

    def derivatives(self, changes: sparse.csr_array) -> np.ndarray:
        """Return the `derivative` for each row of `changes`; far quicker where a row touches few cells."""
        if not self._experiment.uses_reciprocity:
            return super().derivatives(changes)
        rows = (
            (changes @ sparse.diags_array(self._base) @ self._network.to_conductances.T)
            .tocsr()
            .astype(np.float32)
        )
        tables = np.empty((rows.shape[0], self.potentials.size))
        for table, (start, stop) in zip(tables, pairwise(rows.indptr)):
            branches, conductances = rows.indices[start:stop], rows.data[start:stop, None]
            table[:] = (
                self._all_voltages[branches].T @ (conductances * self._driven_voltages[branches])
            ).ravel()
        return -(self._experiment.sampling @ tables.T).T

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        currents = (self._experiment.sampling.T @ residual).reshape(self.potentials.shape)
        if self._experiment.uses_reciprocity:
            voltages = self._all_voltages @ currents.astype(np.float32)
        else:
            voltages = self._to_voltages @ self._solve(self._experiment.source_vectors(currents))
        products = np.einsum("bk,bk->b", voltages, self._driven_voltages)
        return -self._base * (self._network.to_conductances.T @ products)
