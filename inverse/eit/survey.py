"""The `Survey` class: electrode positions, current and measurement patterns, and the measured voltages."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._shared.signatures import short_signature
from . import terrain
from .value_list import ValueList

if TYPE_CHECKING:
    from scipy.sparse import csr_array

GEOMETRIES = ("outline", "prism", "half-space", "box")
RING_GEOMETRIES = ("outline", "prism")  # cross-sections of a body with a ring of electrodes round it
MIN_CELLS = 8  # the fewest cells across a survey that can resolve a body
ROUNDING_TOLERANCE = 1e-3  # relative error of a length or a current that a file's rounding can explain


class SurveyError(ValueError):
    """Raised when a survey, or the file that holds it, is malformed.

    This is a subclass of `ValueError`. The message names the line or field at fault.

    Examples
    --------
    >>> from inverse.eit import Survey, SurveyError
    >>> electrodes = [[0, 0], [1, 0], [2, 0], [3, 0]]
    >>> try:
    ...     Survey.from_quadrupoles(electrodes, [[1, 1, 2, 3]], [0.5], geometry="half-space")
    ... except SurveyError as error:
    ...     print(error)
    abmn: row 1: a and b are the same electrode
    """


class Survey:
    """Voltages measured for K current patterns and M measurement patterns on E electrodes.

    Parameters
    ----------
    electrodes : (E, 2) or (E, 3) array_like
        Positions of the electrodes. The last coordinate points up.
    currents : (E, K) array_like
        Current patterns. Each column is the current into every electrode in one experiment, and sums to
        zero unless `remote` is set.
    measurements : (E, M) array_like or None
        Measurement patterns. Each column weights the electrode potentials to give one voltage. None measures
        the potential of every electrode; in a closed body, potentials are relative to their mean.
    values : (K, M) array_like
        The voltages. NaN marks one that was not measured.
    errors : float or (K, M) array_like, optional
        Standard deviations, in the units of `values`. Without them the noise level is unknown.
    geometry : {"outline", "prism", "half-space", "box"}, optional
        The kind of body:

        - "outline": a 2D body with the electrodes on its rim. This is the default for two coordinates.
        - "prism": a long body, such as a tree trunk, with a ring of point electrodes.
        - "half-space": the ground. This is the default for three coordinates. With two, the survey is a
          profile, and the ground does not vary across it.
        - "box": a closed 3D box.
    electrode_width : float or (E,) array_like, optional
        Length of rim that each electrode of an outline covers. None means point-like electrodes, such as
        nails or needles.
    boundary : (N, 2) or (2, 3) array_like, optional
        The corners of the outline, or two opposite corners of the box. The default is a smooth curve
        through the electrodes, or the smallest box that holds them.
    frame : (2, 2) array_like, optional
        Two opposite corners of the square that the image of an outline spans. The default is the outline's
        bounding square.
    remote : bool, optional
        Whether a remote electrode returns the current of patterns that do not sum to zero.
    surface : (N, 2) array_like, optional
        The terrain of a profile, as points (x, z). Electrodes below it are buried. By default the ground is
        flat at height 0 or, if an electrode is higher, passes through all electrodes not in a borehole.
    positions : (E, 3) array_like, optional
        Map coordinates of the electrodes (east, north, elevation), if `electrodes` has other coordinates,
        such as the distance along the line. `locate` and the outputs of the `eit` command use them.
    reference : Survey, optional
        The same measurements before a change. `reconstruct` uses it unless it is given another reference.
    notes : sequence of str, optional
        What the file reader assumed or changed.

    Attributes
    ----------
    electrodes, currents, measurements, values : ndarray
        Floating-point copies of the arguments. `measurements` is the identity matrix if None was given,
        and infinite `values` become NaN.
    errors, electrode_width : ndarray or None
        The arguments, broadcast to the shapes (K, M) and (E,).
    geometry : str
        The given or default geometry.
    surface : (N, 2) ndarray or None
        The terrain, sorted by x and adjusted to pass through the electrodes that lie on it. None means flat
        ground at height 0, or a closed body.
    boundary, frame, positions : ndarray or None
        Floating-point copies of the arguments.
    remote : bool
        Whether there is a remote electrode.
    reference : Survey or None
        The reference measurements.
    notes : tuple of str
        What the file reader assumed or changed.
    length_unit : str
        The unit of the positions: "m", or "radii" for a tank whose file gives no size.
    file_options : mapping of str
        The "file" that the survey was read from and, for a tank's frame, its "order", "skip" and "columns".

    Raises
    ------
    SurveyError
        If an argument is malformed or contradicts another. The message names the argument.

    See Also
    --------
    Survey.from_quadrupoles : Build a survey from four-point readings.
    read_survey : Read a survey from a file.

    Examples
    --------
    Describe a round tank with 16 electrodes and adjacent patterns, with placeholder voltages:

    >>> import numpy as np
    >>> from inverse.eit import Survey
    >>> angles = np.arange(16) * np.pi / 8
    >>> electrodes = 0.1 * np.column_stack([np.cos(angles), np.sin(angles)])
    >>> pairs = np.eye(16) - np.roll(np.eye(16), 1, axis=0)
    >>> Survey(electrodes, pairs, pairs, np.ones((16, 16)), electrode_width=0.015)
    <Survey: outline, 16 electrodes, 256 values>
    """

    length_unit = "m"
    file_options: Mapping[str, Any] = MappingProxyType({})

    @short_signature
    def __init__(
        self,
        electrodes: ArrayLike,
        currents: ArrayLike,
        measurements: ArrayLike | None,
        values: ArrayLike | ValueList,
        errors: ArrayLike | None = None,
        *,
        geometry: str | None = None,
        electrode_width: ArrayLike | None = None,
        boundary: ArrayLike | None = None,
        frame: ArrayLike | None = None,
        remote: bool = False,
        surface: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        reference: Survey | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.electrodes = _as_finite_matrix("electrodes", electrodes)
        count, dimensions = self.electrodes.shape
        self.geometry = geometry or ("outline" if dimensions == 2 else "half-space")
        self.remote = remote
        self.boundary = None if boundary is None else _as_finite_matrix("boundary", boundary)
        self.frame = None if frame is None else _as_finite_matrix("frame", frame)
        if self.frame is not None and (self.frame.shape != (2, 2) or not np.ptp(self.frame, axis=0).all()):
            raise SurveyError("frame: expected two opposite corners")
        self.electrode_width = None
        if electrode_width is not None:
            self.electrode_width = _as_positive_array("electrode_width", electrode_width, (count,))
        self.surface = None if surface is None else _as_finite_matrix("surface", surface)
        self.positions = None if positions is None else _as_finite_matrix("positions", positions)
        if self.positions is not None and self.positions.shape != (count, 3):
            raise SurveyError(f"positions: expected shape {(count, 3)}, not {self.positions.shape}")
        self.reference, self.notes = reference, tuple(notes)
        self._check_geometry()

        self.currents = _as_patterns("currents", currents, count)
        self.measurements = (
            np.eye(count) if measurements is None else _as_patterns("measurements", measurements, count)
        )
        if not remote:
            check_current_balance("currents", self.currents)

        if isinstance(values, ValueList):
            self._listed = values
        else:
            self._set_tables(values, errors)
        if not np.any(list_values(self).values):
            raise SurveyError("values: every measurement is NaN or zero")

    def _set_tables(self, values: ArrayLike, errors: ArrayLike | None) -> None:
        self.values = _as_real_array("values", values)
        shape = (self.currents.shape[1], self.measurements.shape[1])
        if self.values.shape != shape:
            raise SurveyError(
                f"values: expected shape {shape}, one row for each current pattern and one column "
                f"for each measurement pattern, not {self.values.shape}"
            )
        measured = np.isfinite(self.values)
        self.values[~measured] = np.nan
        self.errors = None if errors is None else _as_positive_array("errors", errors, shape, measured)

    # Four-point readings are kept as a list. Their table can take gigabytes, so it is made only when read.
    # From then on the table counts, since the caller may change it.
    @cached_property
    def values(self) -> np.ndarray:
        return self._listed.table()

    @cached_property
    def errors(self) -> np.ndarray | None:
        return None if self._listed.errors is None else self._listed.table(self._listed.errors)

    def __repr__(self) -> str:
        value_count = len(list_values(self).values)
        return f"<Survey: {self.geometry}, {len(self.electrodes)} electrodes, {value_count} values>"

    @classmethod
    def from_quadrupoles(
        cls,
        electrodes: ArrayLike,
        abmn: ArrayLike,
        resistances: ArrayLike,
        errors: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Build a survey from four-point resistances (U_m - U_n) / I, with I flowing from a to b.

        Parameters
        ----------
        electrodes : (E, 2) or (E, 3) array_like
            Positions of the electrodes. The last coordinate points up.
        abmn : (N, 4) array_like of int
            The electrodes a, b, m and n of each reading, counted from 1, with 0 for a remote electrode.
            Readings with identical rows are averaged.
        resistances : (N,) array_like
            The readings, in ohms. NaN marks one that was not measured.
        errors : float or (N,) array_like, optional
            Standard deviations of the readings, in ohms.
        **options
            Keyword arguments of `Survey`, such as `geometry`. By default, `remote` is true if `abmn`
            contains a 0.

        Returns
        -------
        survey : Survey
            A survey with a unit current pattern for each distinct pair (a, b) and a measurement pattern for
            each distinct pair (m, n). Combinations that were not measured are NaN.

        Raises
        ------
        SurveyError
            If the shapes disagree, an electrode number is out of range, a pair names one electrode twice,
            or `Survey` rejects the result.

        Examples
        --------
        Two Wenner readings on a line of five electrodes:

        >>> from inverse.eit import Survey
        >>> electrodes = [[x, 0] for x in range(5)]
        >>> abmn = [[1, 4, 2, 3], [2, 5, 3, 4]]
        >>> survey = Survey.from_quadrupoles(electrodes, abmn, [15.9, 16.2], geometry="half-space")
        >>> print(survey.values.tolist())
        [[15.9, nan], [nan, 16.2]]
        """
        count = len(_as_finite_matrix("electrodes", electrodes))
        quadrupoles, values = _as_finite_matrix("abmn", abmn), _as_real_array("resistances", resistances)
        if quadrupoles.shape[1] != 4 or values.shape != (len(quadrupoles),):
            raise SurveyError(
                f"abmn: expected 4 columns and one row for each of {values.size} resistances, "
                f"not shape {quadrupoles.shape}"
            )
        if invalid := find_invalid_quadrupole(quadrupoles, count):
            raise SurveyError(f"abmn: row {invalid[0] + 1}: {invalid[1]}")
        measured = np.isfinite(values)
        current_pairs, current_index = np.unique(
            quadrupoles[:, :2].astype(np.intp), axis=0, return_inverse=True
        )
        potential_pairs, potential_index = np.unique(
            quadrupoles[:, 2:].astype(np.intp), axis=0, return_inverse=True
        )

        shape = len(current_pairs), len(potential_pairs)
        keys = np.ravel_multi_index((current_index.ravel(), potential_index.ravel()), shape)[measured]
        keys, entry, repeats = np.unique(keys, return_inverse=True, return_counts=True)
        columns = [values]
        if errors is not None:
            columns.append(_as_positive_array("errors", errors, measured.shape, measured))
        means = (np.bincount(entry, column[measured]) / repeats for column in columns)
        pole_patterns = np.eye(count + 1)[1:]
        return cls(
            electrodes,
            pole_patterns[:, current_pairs[:, 0]] - pole_patterns[:, current_pairs[:, 1]],
            pole_patterns[:, potential_pairs[:, 0]] - pole_patterns[:, potential_pairs[:, 1]],
            ValueList(shape, *np.divmod(keys, shape[1]), *means),
            **{"remote": bool(np.any(quadrupoles == 0)), **options},
        )

    @property
    def is_profile(self) -> bool:
        """Whether the survey is a profile: a half-space whose electrodes have two coordinates, (x, z).

        Returns
        -------
        is_profile : bool
            True for a profile; false for 3D ground and for closed bodies.

        Examples
        --------
        >>> from inverse.eit import Survey
        >>> electrodes = [[0, 0], [1, 0], [2, 0], [3, 0]]
        >>> survey = Survey.from_quadrupoles(electrodes, [[1, 4, 2, 3]], [15.9], geometry="half-space")
        >>> survey.is_profile
        True
        """
        return self.geometry == "half-space" and self.electrodes.shape[1] == 2

    @property
    def depths(self) -> np.ndarray:
        """The depth of each electrode below the surface of the ground.

        Returns
        -------
        depths : (E,) ndarray
            Vertical distances, 0 for electrodes on the surface. They are meaningful only for a half-space.

        Examples
        --------
        >>> from inverse.eit import Survey
        >>> electrodes = [[0, 0], [1, 0], [2, -1.5], [3, 0]]
        >>> survey = Survey.from_quadrupoles(electrodes, [[1, 4, 2, 3]], [9.0], geometry="half-space")
        >>> print(survey.depths.tolist())
        [0.0, 0.0, 1.5, 0.0]
        """
        return np.maximum(terrain.height(self.surface, self.electrodes[:, 0]) - self.electrodes[:, -1], 0.0)

    def locate(self, points: ArrayLike) -> np.ndarray:
        """Convert points from the coordinates of `electrodes` to the map coordinates of `positions`.

        Parameters
        ----------
        points : (N, 2) or (N, 3) array_like
            Points in the coordinates of `electrodes`, such as the centres of reconstructed bodies.

        Returns
        -------
        located : (N, 3) ndarray
            The points as (east, north, elevation). If the survey has no `positions`, they are only padded to
            three coordinates: (x, 0, z) for a profile, and (x, y, 0) for an outline or a prism.

        Examples
        --------
        Locate a point 2 m under the middle of a line that runs north at an elevation of 50 m:

        >>> from inverse.eit import Survey
        >>> electrodes = [[x, 0] for x in range(4)]
        >>> positions = [[1000, 2000 + x, 50] for x in range(4)]
        >>> survey = Survey.from_quadrupoles(
        ...     electrodes, [[1, 4, 2, 3]], [15.9], geometry="half-space", positions=positions
        ... )
        >>> print(survey.locate([[1.5, -2]]).tolist())
        [[1000.0, 2001.5, 48.0]]
        """
        points = np.asarray(points, float)
        positions = self.positions
        if positions is None:
            positions = self.electrodes
            positions = (
                positions
                if positions.shape[1] == 3
                else np.insert(positions, 1 if self.is_profile else 2, 0.0, axis=1)
            )
        if not self.is_profile:
            electrodes, points = (np.pad(p, ((0, 0), (0, 3 - p.shape[1]))) for p in (self.electrodes, points))
            return points + np.median(positions - electrodes, axis=0)
        x, first = np.unique(self.electrodes[:, 0], return_index=True)
        east, north = (
            terrain.interpolate_with_trend(points[:, 0], x, axis) for axis in positions[first, :2].T
        )
        # A single borehole gives the line no direction, so let x run east.
        east += (points[:, 0] - x[0]) * (len(x) == 1)
        return np.column_stack(
            [east, north, points[:, 1] + np.median(positions[:, 2] - self.electrodes[:, 1])]
        )

    def _check_surface(self) -> None:
        """Validate the terrain, or derive it from the electrodes, and store it in `surface`."""
        electrodes = self.electrodes
        if self.surface is None and electrodes[:, -1].max() <= 0:
            return
        if not self.is_profile:
            raise SurveyError(
                f"electrodes: number {electrodes[:, -1].argmax() + 1} is above the surface at height 0, and "
                "topography is not supported in 3D"
            )
        points = electrodes[~terrain.in_boreholes(electrodes)] if self.surface is None else self.surface
        if points.shape[1] != 2:
            raise SurveyError(f"surface: expected 2 columns, x and z, not {points.shape[1]}")
        points, spacing = np.unique(points, axis=0), terrain.spacing(electrodes)
        for step in np.flatnonzero(np.diff(points[:, 0]) < ROUNDING_TOLERANCE * spacing):
            hint = "; give the surface" if self.surface is None else ""
            raise SurveyError(f"surface: the topography has two heights at x = {points[step, 0]:.6g}{hint}")
        clearance = electrodes[:, 1] - terrain.height(points, electrodes[:, 0])
        if clearance.max() > spacing:
            raise SurveyError(
                f"electrodes: number {clearance.argmax() + 1} is {clearance.max():.3g} above the surface"
            )
        self.surface = terrain.fit_surface_to_electrodes(points, electrodes)

    def _check_geometry(self) -> None:
        """Raise `SurveyError` if the electrodes or the other arguments do not suit the geometry."""
        count, dimensions = self.electrodes.shape
        if self.geometry not in GEOMETRIES:
            raise SurveyError(f"geometry: expected one of {GEOMETRIES}, not {self.geometry!r}")
        allowed = {"outline": (2,), "prism": (2,), "half-space": (2, 3), "box": (3,)}[self.geometry]
        if dimensions not in allowed or count < 3:
            raise SurveyError(
                f"electrodes: the geometry {self.geometry!r} needs at least 3 rows of "
                f"{' or '.join(map(str, allowed))} coordinates, not shape {self.electrodes.shape}"
            )
        _, first, unique_index = np.unique(self.electrodes, axis=0, return_index=True, return_inverse=True)
        for repeat in np.flatnonzero(first[unique_index] != np.arange(count)):
            original = first[unique_index[repeat]]
            raise SurveyError(f"electrodes: numbers {original + 1} and {repeat + 1} are at the same place")
        if self.remote and self.geometry != "half-space":
            raise SurveyError(f"remote: a closed {self.geometry} cannot have a remote electrode")
        if self.electrode_width is not None and self.geometry != "outline":
            raise SurveyError("electrode_width: only the electrodes of an outline have a width")
        if self.surface is not None and not self.is_profile:
            raise SurveyError("surface: only a profile has one; topography is not supported in 3D")
        if self.geometry == "half-space":
            if self.boundary is not None:
                raise SurveyError("boundary: a half-space has none")
            self._check_surface()
            return
        corners = self.electrodes if self.boundary is None else self.boundary
        if corners.shape[1] != dimensions:
            raise SurveyError(f"boundary: expected {dimensions} columns, not {corners.shape[1]}")
        if self.geometry in RING_GEOMETRIES:
            long_axis, short_axis = np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False)[[0, -1]]
            degenerate = len(corners) < 3 or short_axis <= ROUNDING_TOLERANCE * long_axis
        else:
            degenerate = np.any(np.ptp(corners, axis=0) == 0)
            if np.any(np.clip(self.electrodes, corners.min(0), corners.max(0)) != self.electrodes):
                raise SurveyError("electrodes: some lie outside the box given as boundary")
        if degenerate:
            name = "electrodes" if self.boundary is None else "boundary"
            raise SurveyError(
                f"{name}: the points enclose no {self.geometry}; for ground, use the geometry 'half-space'"
            )


def list_values(survey: Survey) -> ValueList:
    """Return the survey's measured values and their errors, without making a table that is not yet made."""
    tables = vars(survey)
    if "values" in tables or tables.get("errors") is not None:
        return ValueList.from_table(survey.values, survey.errors)
    return survey._listed._replace(errors=None) if "errors" in tables else survey._listed


def with_values(survey: Survey, listed: ValueList) -> Survey:
    """Return a copy of the survey that holds the `listed` values and errors instead of its own."""
    changed = copy.copy(survey)
    changed._listed = listed
    for table in ("values", "errors"):
        vars(changed).pop(table, None)
    return changed


def reading_patterns(survey: Survey, listed: ValueList) -> tuple[csr_array, csr_array]:
    """Return the current pattern and the measurement pattern of each listed value, as sparse rows."""
    from scipy.sparse import csr_array

    return csr_array(survey.currents.T)[listed.pattern], csr_array(survey.measurements.T)[listed.channel]


def check_current_balance(name: str, currents: np.ndarray) -> None:
    """Raise `SurveyError` if the currents of a pattern do not sum to zero, allowing for rounding."""
    for pattern in np.flatnonzero(np.abs(currents.sum(0)) > ROUNDING_TOLERANCE * np.abs(currents).sum(0)):
        total = currents[:, pattern].sum()
        raise SurveyError(f"{name}: the currents of pattern {pattern + 1} sum to {total:.3g}, not zero")


def find_invalid_quadrupole(abmn: np.ndarray, count: int) -> tuple[int, str] | None:
    """Return the index of the first invalid row of `abmn` and the reason, or None if all are valid.

    `count` is the number of electrodes.
    """
    for row, column in np.argwhere(~np.isin(abmn, np.arange(count + 1))):
        return row, (
            f"electrode {'abmn'[column]} = {abmn[row, column]:g} is out of range: "
            f"there are {count} electrodes, and 0 is remote"
        )
    for row, pair in np.argwhere(abmn[:, ::2] == abmn[:, 1::2]):
        return row, f"{('a and b', 'm and n')[pair]} are the same electrode"
    return None


def _as_real_array(name: str, data: ArrayLike) -> np.ndarray:
    """Copy `data` to a float array, with NaN for masked entries. `name` labels the error message."""
    try:
        if not np.iscomplexobj(data):
            return np.array(np.ma.filled(np.ma.asarray(data, dtype=float), np.nan))
    except (TypeError, ValueError):
        pass
    raise SurveyError(f"{name}: expected an array of real numbers")


def _as_finite_matrix(name: str, data: ArrayLike) -> np.ndarray:
    table = _as_real_array(name, data)
    if table.ndim != 2 or table.size == 0:
        raise SurveyError(f"{name}: expected a 2D array, not shape {table.shape}")
    if not np.isfinite(table).all():
        raise SurveyError(f"{name}: holds NaN or infinity")
    return table


def _as_patterns(name: str, data: ArrayLike, count: int) -> np.ndarray:
    """Return `data` as a finite matrix with a row for each of `count` electrodes."""
    table = _as_finite_matrix(name, data)
    if len(table) != count:
        raise SurveyError(f"{name}: expected a row for each of {count} electrodes, not {len(table)}")
    return table


def _as_positive_array(
    name: str, data: ArrayLike, shape: tuple[int, ...], where: ArrayLike = True
) -> np.ndarray:
    """Broadcast `data` to `shape`, and check that it is positive and finite wherever `where` is true."""
    array = _as_real_array(name, data)
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise SurveyError(f"{name}: expected a number or shape {shape}, not {array.shape}") from None
    if np.any(~(np.isfinite(array) & (array > 0)) & np.asarray(where)):
        raise SurveyError(f"{name}: must be positive and finite")
    return array
