"""What was measured, where, and with which currents."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import terrain

GEOMETRIES = ("outline", "prism", "half-space", "box")
SECTIONS = ("outline", "prism")
LEAST_CELLS = 8  # across a survey; fewer cannot hold a body
ROUNDED = 1e-3  # of a size or a current: what may differ only by the digits that a file leaves out


class SurveyError(ValueError):
    """A survey, or the file that holds it, is malformed. The message names the line or field."""


class Survey:
    """Voltages measured for K current patterns and M measurement patterns on E electrodes.

    Parameters
    ----------
    electrodes : (E, 2) or (E, 3) array
        Positions. The last coordinate points up.
    currents : (E, K) array
        Each column is the current into every electrode in one experiment. It sums to zero.
    measurements : (E, M) array or None
        Each column weights the electrode potentials to give one voltage. None measures the
        potential of every electrode; in a closed body potentials are relative to their mean.
    values : (K, M) array
        The voltages. NaN marks one that was not measured.
    errors : number or (K, M) array, optional
        Standard deviations, in the units of `values`. Without them the noise level is unknown.
    geometry : "outline", "prism", "half-space" or "box"
        A 2D body with the electrodes on its rim (the default for two coordinates); a long body, such as a
        trunk, with a ring of point electrodes; the ground (the default for three coordinates; with two, it
        does not vary across the profile); or a closed 3D box.
    electrode_width : number or (E,) array, optional
        Length of rim that each electrode of an outline covers. None means nails or needles.
    boundary : array, optional
        The corners of the outline, (N, 2), or two opposite corners of the box, (2, 3). The
        default is a smooth curve through the electrodes, or the smallest box that holds them.
    frame : (2, 2) array, optional
        Two opposite corners of the square that the picture of an outline spans, if not its bounding square.
    remote : bool
        Whether a remote electrode returns the current of patterns that do not sum to zero.
    surface : (N, 2) array, optional
        The terrain of a profile, as points (x, z). Electrodes below it are buried. Without it the ground is
        flat at height 0 or, if an electrode is higher, passes through all that are not down a borehole.
    positions : (E, 3) array, optional
        The electrodes on the map (east, north, elevation), if `electrodes` has other coordinates, such as
        the distance along the line. `locate` uses them, and so do the command's outputs.
    reference : Survey, optional
        The same measurements before a change, for `reconstruct` to use unless it is given another.
    notes : strings
        What a reader assumed or changed.
    """

    def __init__(
        self,
        electrodes: ArrayLike,
        currents: ArrayLike,
        measurements: ArrayLike | None,
        values: ArrayLike,
        errors: ArrayLike | None = None,
        *,
        geometry: str | None = None,
        electrode_width: ArrayLike | None = None,
        boundary: ArrayLike | None = None,
        frame: ArrayLike | None = None,
        remote: bool = False,
        surface: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        reference: "Survey | None" = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.electrodes = _table("electrodes", electrodes)
        count, dimensions = self.electrodes.shape
        self.geometry = geometry or ("outline" if dimensions == 2 else "half-space")
        self.remote = remote
        self.boundary = None if boundary is None else _table("boundary", boundary)
        self.frame = None if frame is None else _table("frame", frame)
        if self.frame is not None and (self.frame.shape != (2, 2) or not np.ptp(self.frame, axis=0).all()):
            raise SurveyError("frame: expected two opposite corners")
        self.electrode_width = None
        if electrode_width is not None:
            self.electrode_width = _positive("electrode_width", electrode_width, (count,))
        self.surface = None if surface is None else _table("surface", surface)
        self.positions = None if positions is None else _table("positions", positions)
        if self.positions is not None and self.positions.shape != (count, 3):
            raise SurveyError(f"positions: expected shape {(count, 3)}, not {self.positions.shape}")
        self.reference, self.notes = reference, tuple(notes)
        self._check_geometry()

        self.currents = _patterns("currents", currents, count)
        self.measurements = (
            np.eye(count) if measurements is None else _patterns("measurements", measurements, count)
        )
        if not remote:
            check_balance("currents", self.currents)

        self.values = _real("values", values)
        shape = (self.currents.shape[1], self.measurements.shape[1])
        if self.values.shape != shape:
            raise SurveyError(
                f"values: expected shape {shape}, one row for each current pattern and one column "
                f"for each measurement pattern, not {self.values.shape}"
            )
        measured = np.isfinite(self.values)
        self.values[~measured] = np.nan
        if not np.any(self.values[measured]):
            raise SurveyError("values: every measurement is NaN or zero")
        self.errors = None if errors is None else _positive("errors", errors, shape, measured)

    def __repr__(self) -> str:
        values = np.count_nonzero(~np.isnan(self.values))
        return f"<Survey: {self.geometry}, {len(self.electrodes)} electrodes, {values} values>"

    @classmethod
    def from_quadrupoles(
        cls,
        electrodes: ArrayLike,
        abmn: ArrayLike,
        resistances: ArrayLike,
        errors: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """A survey of four-point resistances (U_m - U_n) / I, with I flowing from a to b.

        The rows of `abmn` count electrodes from 1, with 0 for a remote one. `errors` are in ohms.
        Repeated rows are averaged. `options` are the keywords of `Survey`.
        """
        count = len(_table("electrodes", electrodes))
        numbers, values = _table("abmn", abmn), _real("resistances", resistances)
        if numbers.shape[1] != 4 or values.shape != (len(numbers),):
            raise SurveyError(
                f"abmn: expected 4 columns and one row for each of {values.size} resistances, "
                f"not shape {numbers.shape}"
            )
        if fault := quadrupole_fault(numbers, count):
            raise SurveyError(f"abmn: row {fault[0] + 1}: {fault[1]}")
        keep = np.isfinite(values)
        drives, drive = np.unique(numbers[:, :2].astype(np.intp), axis=0, return_inverse=True)
        senses, sense = np.unique(numbers[:, 2:].astype(np.intp), axis=0, return_inverse=True)

        def mean_table(column: np.ndarray) -> np.ndarray:
            sums, repeats = np.zeros((2, len(drives), len(senses)))
            np.add.at(sums, (drive[keep], sense[keep]), column[keep])
            np.add.at(repeats, (drive[keep], sense[keep]), 1)
            return sums / np.where(repeats > 0, repeats, np.nan)

        poles = np.eye(count + 1)[1:]
        return cls(
            electrodes,
            poles[:, drives[:, 0]] - poles[:, drives[:, 1]],
            poles[:, senses[:, 0]] - poles[:, senses[:, 1]],
            mean_table(values),
            None if errors is None else mean_table(_positive("errors", errors, keep.shape, keep)),
            **{"remote": bool(np.any(numbers == 0)), **options},
        )

    @property
    def is_profile(self) -> bool:
        return self.geometry == "half-space" and self.electrodes.shape[1] == 2

    @property
    def depths(self) -> np.ndarray:
        """Of the electrodes under the surface of the ground."""
        return np.maximum(terrain.height(self.surface, self.electrodes[:, 0]) - self.electrodes[:, -1], 0.0)

    def locate(self, points: ArrayLike) -> np.ndarray:
        """Rows of coordinates like those of `electrodes`, as (x, y, z) in those of `positions`."""
        points = np.asarray(points, float)
        own = self.positions
        if own is None:
            own = self.electrodes
            own = own if own.shape[1] == 3 else np.insert(own, 1 if self.is_profile else 2, 0.0, axis=1)
        if not self.is_profile:
            ours, points = (np.pad(p, ((0, 0), (0, 3 - p.shape[1]))) for p in (self.electrodes, points))
            return points + np.median(own - ours, axis=0)
        x, first = np.unique(self.electrodes[:, 0], return_index=True)
        east, north = (terrain.continued(points[:, 0], x, axis) for axis in own[first, :2].T)
        east += (points[:, 0] - x[0]) * (len(x) == 1)  # one borehole has no direction
        return np.column_stack([east, north, points[:, 1] + np.median(own[:, 2] - self.electrodes[:, 1])])

    def _check_surface(self) -> None:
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
        for step in np.flatnonzero(np.diff(points[:, 0]) < ROUNDED * spacing):
            hint = "; give the surface" if self.surface is None else ""
            raise SurveyError(f"surface: the topography has two heights at x = {points[step, 0]:.6g}{hint}")
        above = electrodes[:, 1] - terrain.height(points, electrodes[:, 0])
        if above.max() > spacing:
            raise SurveyError(
                f"electrodes: number {above.argmax() + 1} is {above.max():.3g} above the surface"
            )
        self.surface = terrain.through(points, electrodes)

    def _check_geometry(self) -> None:
        count, dimensions = self.electrodes.shape
        if self.geometry not in GEOMETRIES:
            raise SurveyError(f"geometry: expected one of {GEOMETRIES}, not {self.geometry!r}")
        allowed = {"outline": (2,), "prism": (2,), "half-space": (2, 3), "box": (3,)}[self.geometry]
        if dimensions not in allowed or count < 3:
            raise SurveyError(
                f"electrodes: the geometry {self.geometry!r} needs at least 3 rows of "
                f"{' or '.join(map(str, allowed))} coordinates, not shape {self.electrodes.shape}"
            )
        _, first, place = np.unique(self.electrodes, axis=0, return_index=True, return_inverse=True)
        for repeat in np.flatnonzero(first[place] != np.arange(count)):
            original = first[place[repeat]]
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
        if self.geometry in SECTIONS:
            long, short = np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False)[[0, -1]]
            flat = len(corners) < 3 or short <= ROUNDED * long
        else:
            flat = np.any(np.ptp(corners, axis=0) == 0)
            if np.any(np.clip(self.electrodes, corners.min(0), corners.max(0)) != self.electrodes):
                raise SurveyError("electrodes: some lie outside the box given as boundary")
        if flat:
            name = "electrodes" if self.boundary is None else "boundary"
            raise SurveyError(
                f"{name}: the points enclose no {self.geometry}; for ground, use the geometry 'half-space'"
            )


def check_balance(name: str, currents: np.ndarray) -> None:
    """Refuse patterns that put more current in than they take out, beyond rounding."""
    for pattern in np.flatnonzero(np.abs(currents.sum(0)) > ROUNDED * np.abs(currents).sum(0)):
        total = currents[:, pattern].sum()
        raise SurveyError(f"{name}: the currents of pattern {pattern + 1} sum to {total:.3g}, not zero")


def quadrupole_fault(abmn: np.ndarray, count: int) -> tuple[int, str] | None:
    """The first row that is not a four-point measurement on `count` electrodes, and why."""
    for row, column in np.argwhere(~np.isin(abmn, np.arange(count + 1))):
        return row, (
            f"electrode {'abmn'[column]} = {abmn[row, column]:g} is out of range: "
            f"there are {count} electrodes, and 0 is remote"
        )
    for row, pair in np.argwhere(abmn[:, ::2] == abmn[:, 1::2]):
        return row, f"{('a and b', 'm and n')[pair]} are the same electrode"
    return None


def _real(name: str, data: ArrayLike) -> np.ndarray:
    try:
        if not np.iscomplexobj(data):
            return np.array(np.ma.filled(np.ma.asarray(data, dtype=float), np.nan))
    except (TypeError, ValueError):
        pass
    raise SurveyError(f"{name}: expected an array of real numbers")


def _table(name: str, data: ArrayLike) -> np.ndarray:
    table = _real(name, data)
    if table.ndim != 2 or table.size == 0:
        raise SurveyError(f"{name}: expected a 2D array, not shape {table.shape}")
    if not np.isfinite(table).all():
        raise SurveyError(f"{name}: holds NaN or infinity")
    return table


def _patterns(name: str, data: ArrayLike, count: int) -> np.ndarray:
    table = _table(name, data)
    if len(table) != count:
        raise SurveyError(f"{name}: expected a row for each of {count} electrodes, not {len(table)}")
    return table


def _positive(name: str, data: ArrayLike, shape: tuple[int, ...], where: ArrayLike = True) -> np.ndarray:
    array = _real(name, data)
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise SurveyError(f"{name}: expected a number or shape {shape}, not {array.shape}") from None
    if np.any(~(np.isfinite(array) & (array > 0)) & np.asarray(where)):
        raise SurveyError(f"{name}: must be positive and finite")
    return array
