"""Four-point readings as a file has them, and the checks and changes that they need in any format."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Self

import numpy as np

from .. import terrain
from ..survey import SurveyError
from .electrodes import Places
from .layout import distances
from .text import Row, is_number

_MOST_ELECTRODES = 3000  # tables of all their distances, and of their patterns, are dense
_DIGITS = 4  # of a metre, in which two readings must agree to name one electrode
_TWICE = 0.02  # spacings: electrodes that are nearer are one, surveyed twice
_REMOTES, _FAR_SPACINGS = 4, 10  # at most so many electrodes are remote, and each at least so far away
FAR, INFINITE = 0.5, 20  # lengths of the survey: to a remote electrode, and to a stand-in such as 99999
_MATCH = 0.25  # spacings: a true position that is so near a nominal one is that electrode's
_OTHER_UNIT, _ANOTHER_PREFIX = 1.5, 30  # ratios: under that of feet to metres, and of metres to centimetres
_STRETCH, _JUMP = 0.1, 1.8  # of the nominal gaps: a difference that is told, and a ratio that is doubted
_CONTRADICTS, _LEAST_RHOA = 2, 0.05  # a ratio that no rounding explains, above so many ohm m


@dataclass
class Readings:
    places: Places
    abmn: np.ndarray  # counted from 1, with 0 for a remote electrode
    values: np.ndarray  # in ohms; NaN for none
    rows: list[Row]  # the line of each
    errors: np.ndarray | None = None  # relative
    listed: np.ndarray | None = None  # points (x, z) of the terrain
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.places.points) > _MOST_ELECTRODES:
            raise SurveyError(
                f"{len(self.places.points)} electrodes are too many; the limit is {_MOST_ELECTRODES}"
            )
        if len(np.unique(self.places.points, axis=0)) < 3:
            raise SurveyError("electrodes: there must be at least 3, at different places")

    @classmethod
    def at(cls, coordinates: np.ndarray, values: np.ndarray, rows: list[Row]) -> Self:
        """From the positions of a, b, m and n in each reading, (N, 4, 2 or 3). Those with no x are remote."""
        there = np.isfinite(coordinates[..., 0])
        for bad in np.flatnonzero(~there[:, ::2].all(axis=1)):
            raise rows[bad].fault("the position of electrode A or M is missing")
        listed = np.nan_to_num(coordinates[there]).round(_DIGITS) + 0.0
        points, index = np.unique(listed, axis=0, return_inverse=True)
        abmn = np.zeros(there.shape, int)
        abmn[there] = index.ravel() + 1
        return cls(Places(points, "xz" if points.shape[1] == 2 else "xyz"), abmn, values, rows)

    def renumber(self, target: np.ndarray) -> None:
        """Make each electrode the one of index `target`, or remote for -1, and forget the rest."""
        kept = np.unique(target[target >= 0])
        self.abmn = np.append(0, np.where(target < 0, 0, np.searchsorted(kept, target) + 1))[self.abmn]
        self.places = self.places.only(kept)

    def merge_repeats(self) -> None:
        """A roll-along lists again the electrodes that stay in the ground."""
        from scipy.spatial.distance import cdist

        points = self.places.points
        gap = np.percentile(terrain.gaps(points), 75)  # repeats shrink the median
        target = (cdist(points, points) <= _TWICE * gap).argmax(axis=0)
        merged = np.append(-1, target)[self.abmn]
        together = any(
            np.any((merged[:, i] == merged[:, j]) & (self.abmn[:, i] != self.abmn[:, j]))
            for i, j in permutations(range(4), 2)
        )
        if not together and (repeats := len(points) - len(np.unique(target))):
            self.renumber(target)
            self.notes.append(f"{repeats} electrodes that are listed twice were merged.")

    def send_away(self, lengths: float) -> None:
        """Make electrodes remote that lie `lengths` of the survey from it. Apparent resistivities stay."""
        far = _remote(self.places, lengths)
        pairs = self.abmn.reshape(-1, 2)
        both = pairs[np.append(False, far)[pairs].all(axis=1) & (pairs[:, 0] != pairs[:, 1])] - 1
        far[both] = _remote(self.places, INFINITE)[both]  # as in a gradient array or a sounding
        if not far.any():
            return
        marked = np.zeros_like(far) if self.places.remote is None else self.places.remote
        away = np.append(False, far)[self.abmn]
        nowhere = np.append(False, marked | _remote(self.places, INFINITE))[self.abmn]
        here, there = (
            on_surface(self.places.points, np.where(gone, 0, self.abmn)) for gone in (nowhere, away)
        )
        ratio = np.where((away == nowhere).all(axis=1), 1.0, there / here)
        # Where the distant electrode gives much of the value, no uniform ground can stand in for it.
        self.values = self.values * np.where(
            (ratio > 1 / _CONTRADICTS) & (ratio < _CONTRADICTS), ratio, np.nan
        )
        self.renumber(np.where(far, -1, np.arange(len(far))))
        scaled = ", and the values scaled to match" if np.any(away != nowhere) else ""
        self.notes.append(f"{far.sum()} distant electrodes were taken for remote ones{scaled}.")

    def move_to(self, true: Places) -> None:
        """Replace nominal positions with true ones, which have the same x and y or come in the same order."""
        nominal = self.places.points
        if true.labels and all(map(is_number, true.labels)):  # they may have been surveyed in any order
            true = true.only(np.argsort(list(map(float, true.labels)), kind="stable"))
        if len(true.points) != len(nominal):
            true = true.only(np.flatnonzero(~_remote(true, FAR)))
        index = _same_places(self.places, true)
        if index is None:
            index = _same_order(nominal, true.points)
            self._compare_gaps(true.points[index])
        self.abmn, self.places, self.listed = np.append(0, index + 1)[self.abmn], true, None
        self.__post_init__()

    def _compare_gaps(self, true: np.ndarray) -> None:
        """Of neighbours. Another spacing may be right, as an instrument is often left at 1 m."""
        from scipy.spatial import KDTree

        nominal, neighbour = (
            found[:, 1] for found in KDTree(self.places.points).query(self.places.points, 2)
        )
        ratios = np.linalg.norm(true - true[neighbour], axis=1) / nominal
        typical, text = (
            float(np.median(ratios)),
            "The given positions were matched to the file's by their order",
        )
        self.notes.append(
            f"{text}, and are {typical:.3g} times as far apart."
            if abs(typical - 1) > _STRETCH
            else f"{text}."
        )
        for odd in np.flatnonzero(ratios > _JUMP * typical)[:1]:
            warnings.warn(
                f"electrodes: number {odd + 1} is {ratios[odd] / typical:.2g} times as far from its "
                "neighbour as the readings have it; check the order of the positions",
                UserWarning,
                stacklevel=2,
            )

    def check(self, rhoa: np.ndarray, uniform: Sequence[np.ndarray], exact: bool = True) -> None:
        """Compare with apparent resistivities, under whichever of the `uniform` resistances, 1/k, fits best.

        Unless one of them is `exact`, only a wrong prefix of a unit can be told.
        """
        computed = np.abs(self.values / np.array(uniform))
        logs = np.abs(np.log(computed / np.abs(rhoa)))
        logs = np.where(np.isfinite(logs), logs, np.inf)
        best, logs = logs.argmin(axis=0), logs.min(axis=0)
        known = np.isfinite(logs) & (np.abs(rhoa) > _LEAST_RHOA)

        def fault(wrong: np.ndarray) -> SurveyError:
            i = int(wrong.argmax())
            return self.rows[i].fault(
                f"the apparent resistivity is {abs(rhoa[i]):.4g}, but k·U/I is {computed[best[i], i]:.4g}"
            )

        wrong = known & (logs > np.log(_OTHER_UNIT if exact else _ANOTHER_PREFIX))
        if wrong.sum() > known.sum() / 2:
            raise SurveyError(
                f"{fault(wrong)}, and most readings are as far off; check the units and the positions"
            )
        wrong = known & (logs > np.log(_CONTRADICTS))
        if exact and wrong.any():
            warnings.warn(
                f"{fault(wrong)}; {wrong.sum()} such readings were dropped", UserWarning, stacklevel=2
            )
            self.values = np.where(wrong, np.nan, self.values)


def on_surface(points: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    """1/k: the resistances of ground of 1 Ω·m, from the straight distances between electrodes on it."""
    return _four_point(points, points, abmn) / (2 * np.pi)


def in_half_space(points: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    """1/k for electrodes on or under flat ground at height 0, by the method of images."""
    images = points * np.append(np.ones(points.shape[1] - 1), -1)
    return (_four_point(points, points, abmn) + _four_point(points, images, abmn)) / (4 * np.pi)


def _four_point(points: np.ndarray, sources: np.ndarray, abmn: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    apart = cdist(points, sources)
    green = np.pad(1 / np.where(apart > 0, apart, np.nan), (1, 0))
    a, b, m, n = abmn.T
    return green[a, m] - green[b, m] - green[a, n] + green[b, n]


def _remote(places: Places, lengths: float) -> np.ndarray:
    from scipy.spatial.distance import cdist

    points = places.points
    far = np.zeros(len(points), bool) if places.remote is None else places.remote.copy()
    order = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    for count in range(1, min(_REMOTES, (len(points) - 1) // 2) + 1):
        core, outer = points[order[:-count]], order[-count:]
        length = np.linalg.norm(np.ptp(core, axis=0))
        if length and cdist(points[outer], core).min() > max(
            lengths * length, _FAR_SPACINGS * terrain.spacing(core)
        ):
            far[outer] = True
    return far


def _same_places(nominal: Places, true: Places) -> np.ndarray | None:
    from scipy.spatial import KDTree

    ours, theirs = (
        p.points if p.axes == "xyz" else np.insert(p.points, 1, 0.0, axis=1) for p in (nominal, true)
    )
    for axes in (3, 2):  # a file's heights may be true ones, or none
        apart, index = KDTree(theirs[:, :axes]).query(ours[:, :axes], 2)
        near = apart < _MATCH * terrain.spacing(ours)
        if near[:, 0].all() and not near[:, 1].any():
            return index[:, 0]
    return None


def _same_order(nominal: np.ndarray, true: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    count, varies = len(nominal), np.ptp(nominal, axis=0) > 0
    if count == len(true):
        # A grid may be listed along either axis. The right order maps it onto the true one most evenly.
        def unevenness(index: np.ndarray) -> float:
            terms = np.column_stack([nominal - nominal.mean(axis=0), np.ones(count)])
            return float(
                np.linalg.norm(true[index] - terms @ np.linalg.lstsq(terms, true[index], rcond=None)[0])
            )

        orders = [np.argsort(np.lexsort(nominal.T[list(axes)])) for axes in permutations(range(len(varies)))]
        return min(orders, key=unevenness)
    if varies.sum() == 1 and count < len(true):  # some electrodes of the line were never used
        x = nominal[:, varies][:, 0]
        step = np.diff(x).min()
        for origin in (x[0], 0.0, step):
            index = (x - origin) / step
            whole = np.abs(index - index.round()).max() < _MATCH and index[0] > -_MATCH
            if whole and round(index[-1]) == len(true) - 1:
                return index.round().astype(int)
        apart, index = KDTree(distances(true)[:, None]).query(x[:, None])
        if apart.max() < _MATCH * step:
            return index
    raise SurveyError(
        f"electrodes: {len(true)} positions were given, but the readings use {count} electrodes"
    )
