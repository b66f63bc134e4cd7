"""Tells from a frame's length and values which pairs of a tank drove and measured, and in what order."""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..survey import SurveyError

ORDERS = ("fixed", "rotating")
Skip = int | tuple[int, int] | str | None  # see `read_survey`

USUAL_ELECTRODE_COUNTS = (16, 32, 8)  # tried unless the electrodes' positions are given
# Drives that skip electrodes are tried unasked only on rings up to this size, and frames of this length.
_MAX_ELECTRODES_FOR_SKIPS = 64
_MIN_VALUES_FOR_SKIPS = 64
# Frames of these sizes may be laid end to end in one column. Smaller sizes would fit by chance.
_CONCATENATED_FRAME_SIZES = (208, 256, 928, 1024)

# Measured tanks score about 0.95 in their true order, and 0.3 in another.
MIN_SCORE = 0.6
_MIN_SCORE_MARGIN = 0.15  # by which the best order must beat any other
_ADJACENT_ADVANTAGE = 1.5  # pairs that skip electrodes must match this many times better than the usual ones
_CLEAR_ADVANTAGE = 2  # they draw a warning unless they match this many times better than any other skip
_NULL_SHARE = 0.2  # of the typical value; where values pass through zero, smaller ones are scored as this
_MAX_SCORED_FRAMES = 16  # enough to identify a scheme
_MIN_FINITE_FRACTION = 0.2  # with less of a table, a correlation could arise by chance


class Scheme(NamedTuple):
    """A measurement order: where each value of a frame belongs in the table of drives and measurements."""

    order: str
    electrode_count: int
    drive_index: np.ndarray
    measurement_index: np.ndarray
    skips: tuple[int, int] = (0, 0)  # the electrodes between those of a driven pair, and of a measuring pair

    @property
    def _uniform_voltages(self) -> np.ndarray:
        return _uniform_disc_voltages(self.electrode_count, self.skips)

    def to_tables(self, frames: np.ndarray) -> np.ndarray:
        """Rearrange rows of frames into tables indexed by (frame, drive, measurement).

        Zeros and missing values become NaN, as do the values on the driven electrodes of pairs.
        Trigonometric potentials are made relative to their mean.
        """
        tables = np.full(
            (len(frames), self.drive_index.max() + 1, self.electrode_count), np.nan, frames.dtype
        )
        tables[:, self.drive_index, self.measurement_index] = np.where(
            np.isfinite(frames) & (frames != 0), frames, np.nan
        )
        if self.order == "trigonometric":
            return tables - nanmean(tables, 2)[..., None]
        tables = np.pad(
            tables, ((0, 0), (0, self.electrode_count - tables.shape[1]), (0, 0)), constant_values=np.nan
        )
        return np.where(np.isnan(self._uniform_voltages), np.nan, tables)

    def describe(self) -> str:
        """Return what the patterns are, for a note."""
        count = self.electrode_count
        if self.order == "trigonometric":
            return f"{count - 1} trigonometric patterns, cosines first, on {count} electrodes"
        drive, sense = (
            "adjacent" if not skip else "opposite" if 2 * skip + 2 == count else f"skip-{skip}"
            for skip in self.skips
        )
        pairs = f"{drive} patterns" if drive == sense else f"{drive} drive with {sense} measurement"
        return f"{pairs} on {count} electrodes, in {self.order} order"

    def patterns(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the current patterns and the measurement patterns, as `Survey` takes them.

        Instruments differ in which end of a pair is positive, so the patterns are flipped to suit `table`.
        """
        count = self.electrode_count
        if self.order == "trigonometric":
            patterns = _trigonometric_patterns(count)
            return patterns.T * _sign_of_sum(table * patterns, None), None
        drives, senses = (np.eye(count) - np.roll(np.eye(count), 1 + skip, axis=0) for skip in self.skips)
        drive_signs, sense_signs = _polarities(table, self._uniform_voltages)
        return drives * drive_signs, -senses * sense_signs

    def score(self, frames: np.ndarray) -> float:
        """Score how much the frames resemble a tank's under this scheme, up to 1.

        The score is the correlation with a uniform tank's pattern. Where the same pairs drive and measure, it
        is averaged with the correlation between the values and their reciprocals.
        """
        tables = self.to_tables(frames[:: -(-len(frames) // _MAX_SCORED_FRAMES)])
        if self.order == "trigonometric":
            table = nanmean(tables, 0)
            return abs(
                _correlation(
                    table / np.sqrt(nanmean(abs(table) ** 2, 1) + 1e-300)[:, None],
                    _trigonometric_patterns(self.electrode_count),
                )
            )
        sizes = nanmean(np.abs(tables), 0), np.abs(self._uniform_voltages)
        floor = _NULL_SHARE * all(self.skips)
        logs, uniform_logs = (np.log(np.hypot(size, floor * nanmean(size, None))) for size in sizes)
        pattern_score = max(_correlation(logs, uniform_logs).real, self._signed_score(tables[0]))
        reciprocity = _correlation(logs, logs.T).real if self.skips[0] == self.skips[1] else 0.0
        return (pattern_score + (reciprocity or pattern_score)) / 2

    def mismatch(self, frames: np.ndarray) -> float:
        """Return the RMS difference from a uniform tank in about the logarithm, which decides between skips.

        A correlation cannot do that, since the values fall off in much the same way under every skip.
        """
        values = in_phase_part(self.to_tables(frames[:1])[0])
        expected = self._uniform_voltages
        if np.any(np.real(frames[0]) < 0):
            values = values * np.outer(*_polarities(values, expected))
        else:  # magnitudes
            values, expected = np.abs(values), np.abs(expected)
        if not (known := np.isfinite(values + expected)).any():
            return np.inf
        logs = [
            np.arcsinh(v[known] / (_NULL_SHARE * np.median(np.abs(v[known])) + 1e-100))
            for v in (values, expected)
        ]
        return float(np.sqrt(np.mean((logs[0] - logs[1]) ** 2)))

    def driven_values_stand_out(self, frame: np.ndarray) -> bool:
        """Return whether the values on the driven electrodes are missing, or larger than all others.

        Under the right scheme that usually holds whatever is in the tank, but some instruments clip them.
        """
        count = self.electrode_count
        sizes = np.full((count, count), np.inf)  # by drive, and by the measuring pair's distance from it
        places = self.drive_index, (self.measurement_index - self.drive_index) % count
        sizes[places] = np.where(np.abs(frame) > 0, np.abs(frame), np.inf)
        typical, driven = np.median(sizes, axis=0), np.isnan(self._uniform_voltages[0])
        return bool(typical[driven].min() >= typical[~driven].max())

    def _signed_score(self, table: np.ndarray) -> float:
        """Return the correlation of signed roots with a uniform tank's, or 0 if the values have one sign."""
        values, expected = in_phase_part(table), self._uniform_voltages
        if not (any(self.skips) and np.any(values > 0) and np.any(values < 0)):
            return 0.0
        return abs(_correlation(*(np.sign(v) * np.sqrt(np.abs(v)) for v in (values, expected))))


class Interpretation(NamedTuple):
    """An array, rearranged to one frame in each row, with the scheme of those frames and its score."""

    score: float
    scheme: Scheme
    frames: np.ndarray


def can_hold_frames(
    shape: tuple[int, ...], counts: tuple[int, ...] = USUAL_ELECTRODE_COUNTS, skip: Skip = None
) -> bool:
    """Return whether an array of this shape can hold frames for one of the electrode `counts`."""
    return 0 not in shape and any(_fitting_schemes(np.broadcast_to(False, shape), counts, skip))


def best_interpretation(
    array: np.ndarray, counts: tuple[int, ...], order: str | None, skip: Skip
) -> Interpretation:
    """Return the interpretation that most resembles a tank.

    Its score is 0 if another order does nearly as well.
    """
    array = array.astype(complex) if array.imag.any() else array.real.astype(float)
    candidates = [
        Interpretation(scheme.score(frames), scheme, frames)
        for scheme, frames in _fitting_schemes(array, counts, skip)
        if order in (None, scheme.order)
    ]
    if not candidates:
        raise SurveyError(f"order: an array of shape {array.shape} has no {order} order")
    skips = _choose_skips(candidates)
    candidates = [candidate for candidate in candidates if candidate.scheme.skips == skips]
    # Among equally good interpretations, such as a matrix and its transpose, the first is the usual one.
    best_score = max(candidate.score for candidate in candidates)
    best = next(candidate for candidate in candidates if candidate.score > best_score - 1e-9)
    rival = max((score for score, scheme, _ in candidates if scheme.order != best.scheme.order), default=0.0)
    return best if best.score > rival + _MIN_SCORE_MARGIN else best._replace(score=0.0)


def _choose_skips(candidates: list[Interpretation]) -> tuple[int, int]:
    """Return the skips that match the values best, and warn unless the values leave little doubt."""
    best: dict[tuple[int, int], Interpretation] = {}
    for candidate in sorted(candidates, key=lambda candidate: -round(candidate.score, 9)):
        best.setdefault(candidate.scheme.skips, candidate)
    plausible = [skips for skips, candidate in best.items() if candidate.score >= MIN_SCORE]
    if not plausible:
        return candidates[0].scheme.skips
    if len(best) == 1 or best[plausible[0]].scheme.order == "trigonometric":
        return plausible[0]
    mismatches = {skips: scheme.mismatch(frames) for skips, (_, scheme, frames) in best.items()}
    chosen = min(plausible, key=lambda skips: mismatches[skips] / (1 if any(skips) else _ADJACENT_ADVANTAGE))
    if any(chosen):
        rivals = [skips for skips in best if mismatches[skips] < _CLEAR_ADVANTAGE * mismatches[chosen]]
    else:  # the usual drive is doubted only if another fits better, or alone explains the driven values
        stand_out = {
            skips: best[skips].scheme.driven_values_stand_out(best[skips].frames[0]) for skips in best
        }
        rivals = [
            s for s in plausible if mismatches[s] < mismatches[chosen] or stand_out[s] > stand_out[chosen]
        ]
    if rival := min(set(rivals) - {chosen}, key=mismatches.__getitem__, default=None):
        choices = " or ".join("{},{}".format(*skips) for skips in (chosen, rival))
        message = f"the skip may be {choices}, and the first was taken; name it with --skip (skip=)"
        warnings.warn(message, UserWarning, stacklevel=2)
    return chosen


def _candidate_skips(count: int, skip: Skip) -> list[tuple[int, int]]:
    """Return the skips of drive and measurement to try. Unless told, measuring pairs skip as many or none."""
    if isinstance(skip, tuple):
        return [skip] if max(skip) < count - 1 else []
    if skip is None:
        drives = range(count // 2 if count <= _MAX_ELECTRODES_FOR_SKIPS else 1)
    else:
        drives = (
            range(count // 2 - 1, count // 2)
            if isinstance(skip, str)
            else range(skip, min(skip + 1, count - 1))
        )
    return [(drive, measurement) for drive in drives for measurement in sorted({0, drive}, reverse=True)]


def _candidate_schemes(count: int, skip: Skip) -> Iterator[Scheme]:
    """Yield every known order of a frame's values for `count` electrodes."""
    drive, step = np.divmod(np.arange(count**2), count)
    for skips in _candidate_skips(count, skip):
        undriven = ~np.isnan(_uniform_disc_voltages(count, skips))
        subsets = [undriven.ravel(), step >= 0]
        if skips[0] == skips[1]:
            subsets.append(undriven.ravel() & (step > drive))  # without the reciprocals
        if 2 * skips[0] + 2 == count:
            subsets += [kept & (2 * drive < count) for kept in subsets[:2]]  # each opposite pair drives once
        schemes = [Scheme("fixed", count, drive[kept], step[kept], skips) for kept in subsets]
        starts = (0,) if any(skips) else (0, 1, 2, -1)
        # Each drive has a value for the pairs that are these numbers of places after the driven one.
        for offsets in (np.flatnonzero(undriven[0]), *(np.arange(count) + start for start in starts)):
            by_drive = np.array(np.broadcast_arrays(np.arange(count)[:, None], offsets))
            for drives, steps in (by_drive, by_drive.transpose(0, 2, 1)):
                schemes.append(
                    Scheme("rotating", count, drives.ravel(), (drives + steps).ravel() % count, skips)
                )
        asked_for = skip is not None or not any(skips)
        yield from (s for s in schemes if len(s.drive_index) >= (1 if asked_for else _MIN_VALUES_FOR_SKIPS))
    if skip is None:
        yield Scheme("trigonometric", count, drive[:-count], step[:-count])


def _fitting_schemes(
    array: np.ndarray, counts: tuple[int, ...], skip: Skip
) -> Iterator[tuple[Scheme, np.ndarray]]:
    """Yield each scheme that fits the array, with the array reshaped to one frame per row.

    Frames may lie along one axis, form matrices, or be laid end to end.
    """
    array = array.squeeze()
    for scheme in (
        scheme for count in counts for scheme in _candidate_schemes(count, skip) if array.ndim <= 3
    ):
        size = len(scheme.drive_index)
        if array.ndim == 1 and (
            array.size == size or (array.size % size == 0 and size in _CONCATENATED_FRAME_SIZES)
        ):
            yield scheme, array.reshape(-1, size)
        for axes in (*permutations(range(array.ndim), 1), *permutations(range(array.ndim), 2)):
            shape = [array.shape[axis] for axis in axes]
            if (
                array.ndim > 1
                and np.prod(shape) == size
                and (len(axes) == 1 or scheme.electrode_count in shape)
            ):
                yield scheme, np.moveaxis(array, axes, range(-len(axes), 0)).reshape(-1, size)


def _polarities(table: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sign of each drive and of each measurement that gives most values their `expected` sign."""
    agreement = np.sign(table) * np.sign(expected.round(9))
    signs = _sign_of_sum(agreement, 0)
    return _sign_of_sum(agreement * signs, 1), signs


def in_phase_part(table: np.ndarray) -> np.ndarray:
    """Return the signed component along the phase of the largest values.

    Stray capacitance affects the largest values least. The phase depends on this frame alone, so a reference
    reads the same from its own file as from a shared one.
    """
    values = table[np.isfinite(table)]
    if table.dtype.kind != "c" or not values.size:
        return table.real
    # Squaring removes the sign of each value, and doubles its phase.
    squares = values[np.argsort(-np.abs(values))[: 2 * table.shape[1]]] ** 2
    mean = np.angle(squares.sum())
    phase = (mean + np.median(np.angle(squares * np.exp(-1j * mean)))) / 2
    return (table * np.exp(-1j * phase)).real


@lru_cache(maxsize=8)
def _uniform_disc_voltages(count: int, skips: tuple[int, int]) -> np.ndarray:
    """Return a uniform disc's voltages by drive and pair, positive if adjacent; NaN on driven electrodes."""
    chords = np.abs(np.sin(np.pi / count * np.arange(count)))
    logs = np.log(np.where(chords > 0, chords, np.nan))
    offsets, (drive, sense) = np.arange(count) - np.arange(count)[:, None], np.add(skips, 1)
    return (
        logs[offsets % count]
        - logs[(offsets + sense) % count]
        - logs[(offsets - drive) % count]
        + logs[(offsets + sense - drive) % count]
    )


def _trigonometric_patterns(count: int) -> np.ndarray:
    """Return the `count` - 1 trigonometric current patterns as rows, cosines first."""
    angles = np.outer(np.arange(1, count // 2 + 1), 2 * np.pi * np.arange(1, count + 1) / count)
    return np.vstack([np.cos(angles), np.sin(angles)])[: count - 1]


def nanmean(values: np.ndarray, axis: int | None) -> np.ndarray:
    """Return the mean ignoring NaN, without NumPy's warning where all values are NaN."""
    finite_count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) * np.where(finite_count, 1 / np.maximum(finite_count, 1), np.nan)


def _sign_of_sum(values: np.ndarray, axis: int | None) -> np.ndarray:
    """Return -1 where the sum along `axis`, ignoring NaN, is negative, and 1 elsewhere."""
    return np.where(np.nansum(values, axis) < 0, -1.0, 1.0)


def _correlation(first: np.ndarray, second: np.ndarray) -> complex:
    """Return the correlation of the entries that are finite in both arrays, or 0 if there are too few."""
    both = np.isfinite(first + second)
    if both.mean() < _MIN_FINITE_FRACTION:
        return 0.0
    first, second = first[both] - first[both].mean(), second[both] - second[both].mean()
    return np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-100)
