"""Frames of a tank's voltages that come without their patterns: what they are is told from their shape."""

import re
import warnings
from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..survey import SECTIONS, Survey, SurveyError
from .electrodes import Places

ORDERS = ("fixed", "rotating")
COLUMNS = ("frames", "re-im", "reference-frames", "reference-re-im")
REFERENCE = re.compile(
    r"ref|hom|empty|saline|water|base|background|(^|[^a-z])([uv]_?[h0]|h|bg)($|[^a-z0-9])", re.I
)

_COUNTS = (16, 32, 8)  # of electrodes, unless their positions are given
_WIDTH = 1 / 4  # of the mean gap, as in common tanks; voltages off the driven electrodes hardly depend on it
_TRIGONOMETRIC_WIDTH = 32 / (12 * np.pi)  # of the gap: Rensselaer's 32 electrodes are a sixth of the radius
_ALIKE, _CLEARLY = 0.6, 0.15  # correlations: measured tanks reach 0.95 in their own order, and 0.3 in another
_SAME_SCALE = 1.3  # frames of one tank differ by less in scale; real and imaginary parts by more
_PAIRED = 5  # times more alike than successive frames are: two parts of one frame
_OTHER_TANK = 2  # times the mean size of another frame: more than any body brings about
_EVENER = 2  # times less uneven round the ring: a tank without bodies, beside one with
_END_TO_END = (208, 256, 928, 1024)  # sizes of frames that may share a column; smaller ones fit by chance
_KNOWN = 0.2  # of a table: fewer values are alike by chance
_SAMPLE = 16  # frames that are enough to tell a layout


class _Scheme(NamedTuple):
    """Where each value of a frame belongs in the table of drives and measurements."""

    order: str
    electrodes: int
    drive: np.ndarray
    sense: np.ndarray

    def tables(self, frames: np.ndarray) -> np.ndarray:
        tables = np.full((len(frames), self.drive.max() + 1, self.electrodes), np.nan, frames.dtype)
        tables[:, self.drive, self.sense] = np.where(np.isfinite(frames) & (frames != 0), frames, np.nan)
        if self.order == "trigonometric":
            return tables - _mean(tables, 2)[..., None]
        tables = np.pad(
            tables, ((0, 0), (0, self.electrodes - tables.shape[1]), (0, 0)), constant_values=np.nan
        )
        return np.where(np.isnan(_uniform(self.electrodes)), np.nan, tables)

    def likeness(self, frames: np.ndarray) -> float:
        """To a uniform tank's pattern, and of each value to its reciprocal; up to 1."""
        tables = self.tables(frames[:: -(-len(frames) // _SAMPLE)])
        if self.order == "trigonometric":
            table = _mean(tables, 0)
            return abs(
                _correlation(
                    table / np.sqrt(_mean(abs(table) ** 2, 1) + 1e-300)[:, None], _waves(self.electrodes)
                )
            )
        logs = np.log(_mean(np.abs(tables), 0))
        pattern = _correlation(logs, np.log(_uniform(self.electrodes))).real
        return (pattern + (_correlation(logs, logs.T).real or pattern)) / 2


def frame_surveys(
    arrays: Mapping[str, np.ndarray],
    geometry: str | None,
    electrodes: Places | None = None,
    order: str | None = None,
    columns: str | None = None,
) -> list[Survey]:
    """A survey for each frame in the named arrays. One whose name says so is the reference of the others."""
    if geometry not in (None, *SECTIONS):
        raise SurveyError(f"geometry: a tank is an outline or a prism, not a {geometry}")
    counts = _COUNTS if electrodes is None else (len(electrodes.points),)
    usable = {name: array for name, array in arrays.items() if fits(array.shape, counts)}
    if not usable:
        n, shapes = counts[0], ", ".join(f"{name} {array.shape}".strip() for name, array in arrays.items())
        raise SurveyError(
            f"expected frames of {n * (n - 3)} or {n * n} values for {n} electrodes, but found {shapes[:200]}"
        )
    layouts = {name: _layout(array, counts, order) for name, array in usable.items()}
    # Beside true frames, an array of the same length is an index, a mask or the times.
    layouts = {name: found for name, found in layouts.items() if found[0] >= _ALIKE} or layouts
    likeness, scheme, _ = max(layouts.values(), key=lambda found: found[0])
    if likeness < _ALIKE:
        doubt = "the values are not like a tank's under adjacent drive and measurement"
        if order is None:
            raise SurveyError(
                f"{doubt}; if they are, name their order with --order (order=): {' or '.join(ORDERS)}"
            )
        warnings.warn(f"{doubt} in {order} order", UserWarning, stacklevel=2)

    notes: list[str] = []
    series: dict[str, np.ndarray] = {}
    for name, (_, own, frames) in layouts.items():
        if own.electrodes != scheme.electrodes or (own.order == "trigonometric") != (
            scheme.order == "trigonometric"
        ):
            raise SurveyError(f"{name}: its frames have other patterns than the rest of the file")
        paired = frames.dtype.kind != "c" and (columns.endswith("re-im") if columns else _are_parts(frames))
        if paired:
            if len(frames) % 2:
                raise SurveyError(f"columns: {len(frames)} columns are not pairs of real and imaginary parts")
            frames = frames[::2] + 1j * frames[1::2]
            notes.append("Columns were taken in pairs, as real and imaginary parts.")
        if frames.dtype.kind == "c":
            notes.append("Complex values were reduced to their part in phase with the frame's largest.")
        series[name] = np.array([_in_phase(table) for table in own.tables(frames)])

    before = None
    named = [name for name in series if REFERENCE.search(name)]
    if len(named) == 1 and len(series) > 1 and not columns:
        before = _mean(series.pop(named[0]), 0)
        notes.append(f"The reference is {named[0]}.")
    tables = np.concatenate(list(series.values()))
    sizes = _mean(np.abs(tables).reshape(len(tables), -1), 1)
    if np.any(sizes > _OTHER_TANK * np.fmin.reduce(sizes)) and not columns:
        doubt = "the frames differ greatly in scale; say what they are with --columns (columns=)"
        warnings.warn(doubt, UserWarning, stacklevel=2)
    if len(series) > 1:
        notes.append(f"The frames are those of {', '.join(series)}, in that order.")
    if columns:
        leads = columns.startswith("reference")
        if leads and len(tables) < 2:
            raise SurveyError("columns: there is only one frame, so none is its reference")
    else:
        leads = (
            before is None
            and len(tables) == 2
            and (paired or _EVENER * _unevenness(tables[0]) < _unevenness(tables[1]))
        )
    if leads:
        before, tables = tables[0], tables[1:]
        notes.append("The first frame was taken for the reference.")
    return _surveys(tables, before, scheme, geometry, electrodes, list(dict.fromkeys(notes)))


def _surveys(
    tables: np.ndarray,
    before: np.ndarray | None,
    scheme: _Scheme,
    geometry: str | None,
    electrodes: Places | None,
    notes: list[str],
) -> list[Survey]:
    count, waves = scheme.electrodes, scheme.order == "trigonometric"
    if waves:
        notes.insert(0, f"Read as {count - 1} trigonometric patterns, cosines first, on {count} electrodes.")
    else:
        notes.insert(0, f"Read as adjacent patterns on {count} electrodes, in {scheme.order} order.")
        if len(scheme.drive) == count**2:
            notes.append("Values on the driven electrodes were left out.")
    if electrodes is None:
        angles = 2 * np.pi * (np.arange(count) + waves) / count
        ring = np.column_stack([np.sin(angles), np.cos(angles)])
        notes.append(f"The tank was given radius 1, numbered clockwise with {count if waves else 1} on top.")
    else:
        ring = electrodes.points
        if ring.shape[1] == 3:
            ring = np.delete(ring, 2 - np.ptp(ring, axis=0)[::-1].argmin(), axis=1)
    gaps = np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1)
    gap = (
        2 * np.pi / count
        if electrodes is None
        else min(gaps.mean(), gaps.min() / (1 if waves else 2 * _WIDTH))
    )
    width = None if geometry == "prism" or not gap else gap * (_TRIGONOMETRIC_WIDTH if waves else _WIDTH)
    pairs = np.eye(count) - np.roll(np.eye(count), 1, axis=0)

    def survey(table: np.ndarray, reference: Survey | None) -> Survey:
        # Instruments differ in which end of a pair is positive. The patterns follow, and the values stay.
        if waves:
            currents, senses = _waves(count).T * _sign(table * _waves(count), None), None
        else:
            signs = _sign(np.sign(table), 0)
            currents, senses = pairs * _sign(np.sign(table) * signs, 1), -pairs * signs
        return Survey(
            ring,
            currents,
            senses,
            table,
            geometry=geometry,
            electrode_width=width,
            reference=reference,
            notes=notes,
        )

    for empty in np.flatnonzero(np.isnan(tables).all(axis=(1, 2))):
        raise SurveyError(f"frame {empty + 1} holds only zeros or NaN")
    reference = None if before is None else survey(before, None)
    return [survey(table, reference) for table in tables]


def fits(shape: tuple[int, ...], counts: tuple[int, ...] = _COUNTS) -> bool:
    """Whether an array of this shape can hold frames."""
    return 0 not in shape and any(_readings(np.broadcast_to(False, shape), counts))


def _schemes(count: int) -> Iterator[_Scheme]:
    drive, step = np.divmod(np.arange(count**2), count)
    free = ~np.isnan(_uniform(count)).ravel()
    for kept in (free, free & (step > drive), slice(None)):  # the second is without reciprocals
        yield _Scheme("fixed", count, drive[kept], step[kept])
    for start, width in ((2, count - 3), (0, count), (1, count), (2, count), (-1, count)):
        by_drive = np.indices((count, width))
        for drives, steps in (by_drive, by_drive.transpose(0, 2, 1)):
            yield _Scheme("rotating", count, drives.ravel(), (drives + start + steps).ravel() % count)
    yield _Scheme("trigonometric", count, drive[:-count], step[:-count])


def _readings(array: np.ndarray, counts: tuple[int, ...]) -> Iterator[tuple[_Scheme, np.ndarray]]:
    """Each way to see the array as rows of frames: along one axis, as matrices, or end to end."""
    array = array.squeeze()
    for scheme in (scheme for count in counts for scheme in _schemes(count) if array.ndim <= 3):
        size = len(scheme.drive)
        if array.ndim == 1 and (array.size == size or (array.size % size == 0 and size in _END_TO_END)):
            yield scheme, array.reshape(-1, size)
        for axes in (*permutations(range(array.ndim), 1), *permutations(range(array.ndim), 2)):
            shape = [array.shape[axis] for axis in axes]
            if array.ndim > 1 and np.prod(shape) == size and (len(axes) == 1 or scheme.electrodes in shape):
                yield scheme, np.moveaxis(array, axes, range(-len(axes), 0)).reshape(-1, size)


def _layout(
    array: np.ndarray, counts: tuple[int, ...], order: str | None
) -> tuple[float, _Scheme, np.ndarray]:
    """The reading that is most like a tank, and how much: not at all if another order does as well."""
    array = array.astype(complex) if array.imag.any() else array.real.astype(float)
    found = [(scheme.likeness(frames), scheme, frames) for scheme, frames in _readings(array, counts)]
    allowed = [reading for reading in found if order in (None, reading[1].order)]
    if not allowed:
        raise SurveyError(f"order: an array of shape {array.shape} has no {order} order")
    # Of readings that are equally good, such as a matrix and its transpose, the first is the usual one.
    most = max(reading[0] for reading in allowed)
    best = next(reading for reading in allowed if reading[0] > most - 1e-9)
    rival = max((value for value, scheme, _ in allowed if scheme.order != best[1].order), default=0.0)
    return best if best[0] > rival + _CLEARLY else (0.0, *best[1:])


def _are_parts(frames: np.ndarray) -> bool:
    """Whether rows alternate between real and imaginary parts, and are not all frames of one tank."""
    if len(frames) % 2:
        return False
    frames = np.nan_to_num(frames, posinf=0, neginf=0)
    first, second = frames[::2], frames[1::2]
    # The largest values decide this ratio, and bodies change those least.
    ratio = np.median(np.sum(first * second, axis=1) / (np.sum(first**2, axis=1) + 1e-300))
    if not 1 / _SAME_SCALE < ratio < _SAME_SCALE:
        return True
    # Near 45° the parts have one scale, but they are more like each other than like the next frame's.
    shapes = frames / (np.linalg.norm(frames, axis=1, keepdims=True) + 1e-300)
    steps = np.linalg.norm(np.diff(shapes, axis=0), axis=1)
    return len(frames) > 2 and bool(_PAIRED * steps[::2].max() + 1e-9 < steps[1::2].min())


def _in_phase(table: np.ndarray) -> np.ndarray:
    """The signed part along the phase of the largest values, where stray capacitance matters least.

    It depends on this frame alone, so a reference reads the same from its own file as from a shared one.
    """
    values = table[np.isfinite(table)]
    if table.dtype.kind != "c" or not values.size:
        return table.real
    squares = values[np.argsort(-np.abs(values))[: 2 * table.shape[1]]] ** 2  # squares have no sign
    mean = np.angle(squares.sum())
    phase = (mean + np.median(np.angle(squares * np.exp(-1j * mean)))) / 2
    return (table * np.exp(-1j * phase)).real


def _unevenness(table: np.ndarray) -> float:
    """How much the values change when the patterns move on by one electrode."""
    return float(_mean(np.abs(np.log(np.abs(table / np.roll(table, 1, axis=(0, 1))))), None))


def _uniform(count: int) -> np.ndarray:
    """The sizes of a uniform disc's voltages, by drive and pair; NaN on the driven electrodes."""
    apart = (np.arange(count) - np.arange(count)[:, None]) % count
    angles = np.pi / count * np.where((apart > 1) & (apart < count - 1), apart, np.nan)
    return -np.log1p(-((np.sin(np.pi / count) / np.sin(angles)) ** 2))


def _waves(count: int) -> np.ndarray:
    angles = np.outer(np.arange(1, count // 2 + 1), 2 * np.pi * np.arange(1, count + 1) / count)
    return np.vstack([np.cos(angles), np.sin(angles)])[: count - 1]


def _mean(values: np.ndarray, axis: int | None) -> np.ndarray:
    """Without NaN, and without NumPy's warning where there is nothing else."""
    known = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) * np.where(known, 1 / np.maximum(known, 1), np.nan)


def _sign(values: np.ndarray, axis: int | None) -> np.ndarray:
    return np.where(np.nansum(values, axis) < 0, -1.0, 1.0)


def _correlation(first: np.ndarray, second: np.ndarray) -> complex:
    both = np.isfinite(first + second)
    if both.mean() < _KNOWN:
        return 0.0
    first, second = first[both] - first[both].mean(), second[both] - second[both].mean()
    return np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-100)
