"""Four-point readings as parsed from a file, with the checks and corrections that all formats share."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Self

import numpy as np

from .. import terrain
from ..survey import SurveyError
from .electrodes import ElectrodePositions
from .text import Row, is_number

MAX_ELECTRODES = 3000  # limited because the tables of their distances and patterns are dense
_POSITION_DECIMALS = 4  # positions in metres that agree to this many decimals are the same electrode
_DUPLICATE_TOLERANCE = 0.02  # electrodes within this many spacings are one electrode, surveyed twice

_MAX_REMOTE_ELECTRODES = 4
_MIN_REMOTE_SPACINGS = 10  # a remote electrode is at least this many spacings from the rest
REMOTE_DISTANCE = 0.5  # survey lengths beyond which an electrode is treated as remote
PLACEHOLDER_DISTANCE = 20  # survey lengths beyond which a position is a placeholder, such as 99999

_MATCH_TOLERANCE = 0.25  # a true position within this many spacings of a nominal one is the same electrode
_SPACING_TOLERANCE = 0.1  # a larger relative difference between true and nominal spacing gets a note
_MAX_GAP_RATIO = 1.8  # a gap that is stretched this many times more than is typical gets a warning

WRONG_UNIT_RATIO = 1.5  # small enough to catch feet taken for metres
_WRONG_PREFIX_RATIO = 30  # small enough to catch centimetres taken for metres
_CONTRADICTION_RATIO = 2  # rounding cannot explain a larger ratio between two forms of one reading
_MIN_CHECKED_RHOA = 0.05  # ohm m; smaller apparent resistivities may be rounded too coarsely to compare


@dataclass
class Readings:
    """The four-point readings of one survey, which the methods correct in place."""

    positions: ElectrodePositions
    abmn: np.ndarray  # counted from 1, with 0 for a remote electrode
    values: np.ndarray  # in ohms; NaN for none
    rows: list[Row]  # the file's line for each reading
    errors: np.ndarray | None = None  # as fractions of the values
    topography: np.ndarray | None = None  # points (x, z) of the terrain, if the file lists them
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.positions.points) > MAX_ELECTRODES:
            raise SurveyError(
                f"{len(self.positions.points)} electrodes are too many; the limit is {MAX_ELECTRODES}"
            )
        if len(np.unique(self.positions.points, axis=0)) < 3:
            raise SurveyError("electrodes: there must be at least 3, at different places")

    @classmethod
    def from_coordinates(cls, coordinates: np.ndarray, values: np.ndarray, rows: list[Row]) -> Self:
        """Build readings from the coordinates of a, b, m and n in each, an array of shape (N, 4, 2 or 3).

        An electrode whose x is NaN is remote.
        """
        present = np.isfinite(coordinates[..., 0])
        for bad in np.flatnonzero(~present[:, ::2].all(axis=1)):
            raise rows[bad].error("the position of electrode A or M is missing")
        rounded = np.nan_to_num(coordinates[present]).round(_POSITION_DECIMALS) + 0.0
        points, index = np.unique(rounded, axis=0, return_inverse=True)
        abmn = np.zeros(present.shape, int)
        abmn[present] = index.ravel() + 1
        return cls(ElectrodePositions(points, "xz" if points.shape[1] == 2 else "xyz"), abmn, values, rows)

    def renumber(self, target: np.ndarray) -> None:
        """Replace electrode i with electrode `target[i]`, or a remote one for -1, and drop the others."""
        kept = np.unique(target[target >= 0])
        self.abmn = np.append(0, np.where(target < 0, 0, np.searchsorted(kept, target) + 1))[self.abmn]
        self.positions = self.positions.subset(kept)

    def merge_duplicates(self) -> None:
        """Merge electrodes that are listed twice, such as those that a roll-along leaves in the ground."""
        from scipy.spatial.distance import cdist

        points = self.positions.points
        # Duplicates would shrink the median gap, so take the upper quartile.
        gap = np.percentile(terrain.neighbour_distances(points), 75)
        target = (cdist(points, points) <= _DUPLICATE_TOLERANCE * gap).argmax(axis=0)
        merged = np.append(-1, target)[self.abmn]
        used_together = any(
            np.any((merged[:, i] == merged[:, j]) & (self.abmn[:, i] != self.abmn[:, j]))
            for i, j in permutations(range(4), 2)
        )
        if not used_together and (duplicates := len(points) - len(np.unique(target))):
            self.renumber(target)
            self.notes.append(f"{duplicates} electrodes that are listed twice were merged.")

    def make_distant_remote(self, min_distance: float) -> None:
        """Make electrodes remote if they are more than `min_distance` survey lengths from the rest.

        The resistances are rescaled so that the apparent resistivities stay the same.
        """
        far = _find_remote(self.positions, min_distance)
        pairs = self.abmn.reshape(-1, 2)
        far_pairs = pairs[np.append(False, far)[pairs].all(axis=1) & (pairs[:, 0] != pairs[:, 1])] - 1
        # A pair with both ends far away, as in a gradient array or a sounding, stays where it is unless its
        # positions are placeholders.
        far[far_pairs] = _find_remote(self.positions, PLACEHOLDER_DISTANCE)[far_pairs]
        if not far.any():
            return
        flagged = np.zeros_like(far) if self.positions.remote is None else self.positions.remote
        made_remote = np.append(False, far)[self.abmn]
        placeholders = _find_remote(self.positions, PLACEHOLDER_DISTANCE)
        at_infinity = np.append(False, flagged | placeholders)[self.abmn]
        inverse_k_before, inverse_k_after = (
            inverse_k_on_surface(self.positions.points, np.where(remote, 0, self.abmn))
            for remote in (at_infinity, made_remote)
        )
        ratio = np.where((made_remote == at_infinity).all(axis=1), 1.0, inverse_k_after / inverse_k_before)
        # Drop a reading to which the distant electrode contributes much: a correction that assumes uniform
        # ground would not be reliable.
        self.values = self.values * np.where(
            (ratio > 1 / _CONTRADICTION_RATIO) & (ratio < _CONTRADICTION_RATIO), ratio, np.nan
        )
        self.renumber(np.where(far, -1, np.arange(len(far))))
        scaled = ", and the values scaled to match" if np.any(made_remote != at_infinity) else ""
        self.notes.append(f"{far.sum()} distant electrodes were taken for remote ones{scaled}.")

    def replace_positions(self, true_positions: ElectrodePositions) -> None:
        """Replace nominal positions with true ones, matched by x and y or, failing that, by order."""
        nominal = self.positions.points
        # Sort by numeric label, since the positions may have been surveyed in any order.
        if true_positions.labels and all(map(is_number, true_positions.labels)):
            true_positions = true_positions.subset(
                np.argsort(list(map(float, true_positions.labels)), kind="stable")
            )
        if len(true_positions.points) != len(nominal):
            true_positions = true_positions.subset(
                np.flatnonzero(~_find_remote(true_positions, REMOTE_DISTANCE))
            )
        index = _match_by_position(self.positions, true_positions)
        if index is None:
            index = _match_by_order(nominal, true_positions.points)
            self._report_spacing_changes(true_positions.points[index])
        self.abmn, self.positions, self.topography = np.append(0, index + 1)[self.abmn], true_positions, None
        self.__post_init__()

    def _report_spacing_changes(self, true_points: np.ndarray) -> None:
        """Note how the true gaps between neighbours compare with the nominal ones, and warn of an outlier.

        A different overall spacing is not an error, since an instrument is often left set to 1 m.
        """
        from scipy.spatial import KDTree

        nominal_gaps, neighbour = (
            column[:, 1] for column in KDTree(self.positions.points).query(self.positions.points, 2)
        )
        ratios = np.linalg.norm(true_points - true_points[neighbour], axis=1) / nominal_gaps
        typical = float(np.median(ratios))
        text = "The given positions were matched to the file's by their order"
        self.notes.append(
            f"{text}, and are {typical:.3g} times as far apart."
            if abs(typical - 1) > _SPACING_TOLERANCE
            else f"{text}."
        )
        for outlier in np.flatnonzero(ratios > _MAX_GAP_RATIO * typical)[:1]:
            warnings.warn(
                f"electrodes: number {outlier + 1} is {ratios[outlier] / typical:.2g} times as far from its "
                "neighbour as the readings have it; check the order of the positions",
                UserWarning,
                stacklevel=2,
            )

    def check_apparent_resistivities(
        self, rhoa: np.ndarray, inverse_ks: Sequence[np.ndarray], exact: bool = True
    ) -> None:
        """Compare the resistances with the file's apparent resistivities `rhoa`.

        Each reading is compared under whichever of the candidates for 1/k in `inverse_ks` fits it best. If
        most readings disagree, raise `SurveyError`. If one candidate is known to be `exact`, also drop single
        readings that disagree; otherwise only an error as large as a wrong unit prefix can be detected.
        """
        computed = np.abs(self.values / np.array(inverse_ks))
        log_ratios = np.abs(np.log(computed / np.abs(rhoa)))
        log_ratios = np.where(np.isfinite(log_ratios), log_ratios, np.inf)
        best, log_ratios = log_ratios.argmin(axis=0), log_ratios.min(axis=0)
        comparable = np.isfinite(log_ratios) & (np.abs(rhoa) > _MIN_CHECKED_RHOA)

        def mismatch_error(wrong: np.ndarray) -> SurveyError:
            i = int(wrong.argmax())
            return self.rows[i].error(
                f"the apparent resistivity is {abs(rhoa[i]):.4g}, but k·U/I is {computed[best[i], i]:.4g}"
            )

        wrong = comparable & (log_ratios > np.log(WRONG_UNIT_RATIO if exact else _WRONG_PREFIX_RATIO))
        if wrong.sum() > comparable.sum() / 2:
            raise SurveyError(
                f"{mismatch_error(wrong)}, and most readings are as far off; "
                "check the units and the positions"
            )
        wrong = comparable & (log_ratios > np.log(_CONTRADICTION_RATIO))
        if exact and wrong.any():
            warnings.warn(
                f"{mismatch_error(wrong)}; {wrong.sum()} such readings were dropped",
                UserWarning,
                stacklevel=2,
            )
            self.values = np.where(wrong, np.nan, self.values)


def inverse_k_on_surface(points: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    """Return 1/k, the resistance of uniform ground of 1 Ω·m, for electrodes on its surface.

    k is the geometric factor, here computed from the straight distances between the electrodes.
    """
    return _four_point_sum(points, points, abmn) / (2 * np.pi)


def inverse_k_in_half_space(points: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    """Return 1/k for electrodes on or under flat ground at height 0, by the method of images."""
    images = points * np.append(np.ones(points.shape[1] - 1), -1)
    return (_four_point_sum(points, points, abmn) + _four_point_sum(points, images, abmn)) / (4 * np.pi)


def _four_point_sum(points: np.ndarray, sources: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    """Return 1/AM - 1/BM - 1/AN + 1/BN, with A and B at `points` and M and N at `sources`.

    Terms with a remote electrode are 0.
    """
    from scipy.spatial.distance import cdist

    separations = cdist(points, sources)
    green = np.pad(1 / np.where(separations > 0, separations, np.nan), (1, 0))
    a, b, m, n = abmn.T
    return green[a, m] - green[b, m] - green[a, n] + green[b, n]


def _find_remote(positions: ElectrodePositions, min_distance: float) -> np.ndarray:
    """Return a mask of the electrodes that are flagged remote or lie `min_distance` survey lengths away."""
    from scipy.spatial.distance import cdist

    points = positions.points
    far = np.zeros(len(points), bool) if positions.remote is None else positions.remote.copy()
    order = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    for count in range(1, min(_MAX_REMOTE_ELECTRODES, (len(points) - 1) // 2) + 1):
        core, outer = points[order[:-count]], order[-count:]
        length = np.linalg.norm(np.ptp(core, axis=0))
        if length and cdist(points[outer], core).min() > max(
            min_distance * length, _MIN_REMOTE_SPACINGS * terrain.spacing(core)
        ):
            far[outer] = True
    return far


def _match_by_position(nominal: ElectrodePositions, true_positions: ElectrodePositions) -> np.ndarray | None:
    """Return the index of the true position at each nominal one, or None if any has no unique match."""
    from scipy.spatial import KDTree

    nominal_points, true_points = (
        p.points if p.axes == "xyz" else np.insert(p.points, 1, 0.0, axis=1)
        for p in (nominal, true_positions)
    )
    for axes in (3, 2):  # try with heights and then without, since the file may have none
        separations, index = KDTree(true_points[:, :axes]).query(nominal_points[:, :axes], 2)
        near = separations < _MATCH_TOLERANCE * terrain.spacing(nominal_points)
        if near[:, 0].all() and not near[:, 1].any():
            return index[:, 0]
    return None


def _match_by_order(nominal: np.ndarray, true_points: np.ndarray) -> np.ndarray:
    """Return the index of the true position for each nominal one, assuming that they are listed in order."""
    from scipy.spatial import KDTree

    count, varies = len(nominal), np.ptp(nominal, axis=0) > 0
    if count == len(true_points):
        # A grid may be listed along either axis. The right order is the one in which an affine map takes the
        # nominal grid closest to the true one.
        def affine_residual(index: np.ndarray) -> float:
            terms = np.column_stack([nominal - nominal.mean(axis=0), np.ones(count)])
            return float(
                np.linalg.norm(
                    true_points[index] - terms @ np.linalg.lstsq(terms, true_points[index], rcond=None)[0]
                )
            )

        orders = [np.argsort(np.lexsort(nominal.T[list(axes)])) for axes in permutations(range(len(varies)))]
        return min(orders, key=affine_residual)
    if varies.sum() == 1 and count < len(true_points):  # some electrodes of the line were never used
        x = nominal[:, varies][:, 0]
        step = np.diff(x).min()
        for origin in (x[0], 0.0, step):
            index = (x - origin) / step
            on_grid = np.abs(index - index.round()).max() < _MATCH_TOLERANCE and index[0] > -_MATCH_TOLERANCE
            if on_grid and round(index[-1]) == len(true_points) - 1:
                return index.round().astype(int)
        separations, index = KDTree(terrain.cumulative_distances(true_points)[:, None]).query(x[:, None])
        if separations.max() < _MATCH_TOLERANCE * step:
            return index
    raise SurveyError(
        f"electrodes: {len(true_points)} positions were given, but the readings use {count} electrodes"
    )
