"""Builds surveys from a tank's frames of voltages, inferring the patterns from their shape and values."""

import re
import warnings
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..survey import RING_GEOMETRIES, Survey, SurveyError
from .electrodes import ElectrodePositions
from .rim import in_plane, spread_round_rim

ORDERS = ("fixed", "rotating")
COLUMNS = ("frames", "re-im", "reference-frames", "reference-re-im")
REFERENCE_NAME = re.compile(
    r"ref|hom|empty|saline|water|base|background|(^|[^a-z])([uv]_?[h0]|h|bg)($|[^a-z0-9])", re.I
)

_USUAL_ELECTRODE_COUNTS = (16, 32, 8)  # tried unless the electrodes' positions are given
# Drives that skip electrodes are tried unasked only on rings up to this size, and frames of this length.
_MAX_ELECTRODES_FOR_SKIPS = 64
_MIN_VALUES_FOR_SKIPS = 64

TABLE_HINT = "; a table of four-point readings needs a header that names A, B, M, N and R"

Skip = int | tuple[int, int] | str | None  # see `read_survey`

# Electrode widths, as fractions of the mean gap between electrodes.
_ADJACENT_WIDTH = 1 / 4  # as in common tanks; voltages away from the driven electrodes hardly depend on it
_TRIGONOMETRIC_WIDTH = 32 / (12 * np.pi)  # each of Rensselaer's 32 electrodes is a sixth of the radius wide

# Measured tanks score about 0.95 in their true order, and 0.3 in another.
_MIN_SCORE = 0.6
_MIN_SCORE_MARGIN = 0.15  # by which the best order must beat any other
_ADJACENT_ADVANTAGE = 1.5  # pairs that skip electrodes must match this many times better than the usual ones
_CLEAR_ADVANTAGE = 1.2  # a skip that matches less well than this many times the next draws a warning
_NULL_SHARE = 0.2  # of the typical value; where values pass through zero, smaller ones are scored as this
_MAX_SCORED_FRAMES = 16  # enough to identify a scheme
_MIN_FINITE_FRACTION = 0.2  # with less of a table, a correlation could arise by chance

# Frames of one tank differ in scale by less than this; real and imaginary parts usually differ by more.
_MAX_FRAME_SCALE_RATIO = 1.3
_RE_IM_SIMILARITY = 5  # the two parts of one frame are this many times more alike than successive frames
_SUSPICIOUS_SCALE_RATIO = 2  # no body changes a frame's mean magnitude by this factor
_REFERENCE_EVENNESS = 2  # an empty tank is this many times more even round the ring than one with bodies
# Frames of these sizes may be laid end to end in one column. Smaller sizes would fit by chance.
_CONCATENATED_FRAME_SIZES = (208, 256, 928, 1024)


class _Scheme(NamedTuple):
    """A measurement order: where each value of a frame belongs in the table of drives and measurements."""

    order: str
    electrode_count: int
    drive_index: np.ndarray
    measurement_index: np.ndarray
    skips: tuple[int, int] = (0, 0)  # the electrodes between those of a driven pair, and of a measuring pair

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
            return tables - _nanmean(tables, 2)[..., None]
        tables = np.pad(
            tables, ((0, 0), (0, self.electrode_count - tables.shape[1]), (0, 0)), constant_values=np.nan
        )
        return np.where(np.isnan(_uniform_disc_voltages(self.electrode_count, self.skips)), np.nan, tables)

    def score(self, frames: np.ndarray) -> float:
        """Score how much the frames resemble a tank's under this scheme, up to 1.

        The score is the correlation with a uniform tank's pattern. Where the same pairs drive and measure, it
        is averaged with the correlation between the values and their reciprocals.
        """
        tables = self.to_tables(frames[:: -(-len(frames) // _MAX_SCORED_FRAMES)])
        if self.order == "trigonometric":
            table = _nanmean(tables, 0)
            return abs(
                _correlation(
                    table / np.sqrt(_nanmean(abs(table) ** 2, 1) + 1e-300)[:, None],
                    _trigonometric_patterns(self.electrode_count),
                )
            )
        sizes = _nanmean(np.abs(tables), 0), np.abs(_uniform_disc_voltages(self.electrode_count, self.skips))
        floor = _NULL_SHARE * all(self.skips)
        logs, uniform_logs = (np.log(np.hypot(size, floor * _nanmean(size, None))) for size in sizes)
        pattern_score = max(_correlation(logs, uniform_logs).real, self._signed_score(tables[0]))
        reciprocity = _correlation(logs, logs.T).real if self.skips[0] == self.skips[1] else 0.0
        return (pattern_score + (reciprocity or pattern_score)) / 2

    def mismatch(self, frames: np.ndarray) -> float:
        """Return the RMS difference from a uniform tank in about the logarithm, which decides between skips.

        A correlation cannot do that, since the values fall off in much the same way under every skip.
        """
        values = _in_phase_part(self.to_tables(frames[:1])[0])
        expected = _uniform_disc_voltages(self.electrode_count, self.skips)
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

    def _signed_score(self, table: np.ndarray) -> float:
        """Return the correlation of signed roots with a uniform tank's, or 0 if the values have one sign."""
        values, expected = _in_phase_part(table), _uniform_disc_voltages(self.electrode_count, self.skips)
        if not (any(self.skips) and np.any(values > 0) and np.any(values < 0)):
            return 0.0
        return abs(_correlation(*(np.sign(v) * np.sqrt(np.abs(v)) for v in (values, expected))))


_Interpretation = tuple[float, _Scheme, np.ndarray]  # a score, and the scheme and frames that earn it


def surveys_from_frames(
    arrays: Mapping[str, np.ndarray],
    geometry: str | None,
    electrodes: ElectrodePositions | None = None,
    order: str | None = None,
    columns: str | None = None,
    skip: Skip = None,
    boundary: np.ndarray | None = None,
) -> list[Survey]:
    """Return a survey for each frame in the named arrays.

    An array whose name matches `REFERENCE_NAME` becomes the reference of the others.
    """
    if geometry not in (None, *RING_GEOMETRIES):
        raise SurveyError(f"geometry: a tank is an outline or a prism, not a {geometry}")
    counts = _USUAL_ELECTRODE_COUNTS if electrodes is None else (len(electrodes.points),)
    usable = {name: array for name, array in arrays.items() if can_hold_frames(array.shape, counts, skip)}
    if not usable:
        n, shapes = counts[0], ", ".join(f"{name} {array.shape}".strip() for name, array in arrays.items())
        expected = f"of {n * (n - 3)} or {n * n} values" if skip is None else f"with the skip {skip!r}"
        hint = TABLE_HINT * ("" in arrays)
        raise SurveyError(f"expected frames {expected} for {n} electrodes, but found {shapes[:200]}{hint}")
    interpretations = {
        name: _best_interpretation(array, counts, order, skip) for name, array in usable.items()
    }
    # If some arrays look like frames, others of the same length are indices, masks or times.
    interpretations = {
        name: candidate for name, candidate in interpretations.items() if candidate[0] >= _MIN_SCORE
    } or interpretations
    score, scheme, _ = max(interpretations.values(), key=lambda candidate: candidate[0])
    if score < _MIN_SCORE:
        patterns = "adjacent or skipping drive and measurement" if skip is None else f"the skip {skip!r}"
        message = f"the values are not like a tank's under {patterns}"
        if order is None:
            raise SurveyError(
                f"{message}; if they are, name their order with --order (order=): {' or '.join(ORDERS)}"
            )
        warnings.warn(f"{message} in {order} order", UserWarning, stacklevel=2)

    notes: list[str] = []
    series: dict[str, np.ndarray] = {}
    for name, (_, array_scheme, frames) in interpretations.items():
        same_drive = (array_scheme.order == "trigonometric") == (scheme.order == "trigonometric")
        if not same_drive or (array_scheme.electrode_count, array_scheme.skips) != (
            scheme.electrode_count,
            scheme.skips,
        ):
            raise SurveyError(f"{name}: its frames have other patterns than the rest of the file")
        is_re_im = frames.dtype.kind != "c" and (
            columns.endswith("re-im") if columns else _alternates_re_im(frames)
        )
        if is_re_im:
            if len(frames) % 2:
                raise SurveyError(f"columns: {len(frames)} columns are not pairs of real and imaginary parts")
            frames = frames[::2] + 1j * frames[1::2]
            notes.append("Columns were taken in pairs, as real and imaginary parts.")
        if frames.dtype.kind == "c":
            notes.append("Complex values were reduced to their part in phase with the frame's largest.")
        series[name] = np.array([_in_phase_part(table) for table in array_scheme.to_tables(frames)])

    reference_table = None
    reference_names = [name for name in series if REFERENCE_NAME.search(name)]
    if len(reference_names) == 1 and len(series) > 1 and not columns:
        reference_table = _nanmean(series.pop(reference_names[0]), 0)
        notes.append(f"The reference is {reference_names[0]}.")
    tables = np.concatenate(list(series.values()))
    magnitudes = _nanmean(np.abs(tables).reshape(len(tables), -1), 1)
    if np.any(magnitudes > _SUSPICIOUS_SCALE_RATIO * np.fmin.reduce(magnitudes)) and not columns:
        message = "the frames differ greatly in scale; say what they are with --columns (columns=)"
        warnings.warn(message, UserWarning, stacklevel=2)
    if len(series) > 1:
        notes.append(f"The frames are those of {', '.join(series)}, in that order.")
    if columns:
        reference_first = columns.startswith("reference")
        if reference_first and len(tables) < 2:
            raise SurveyError("columns: there is only one frame, so none is its reference")
    else:
        reference_first = (
            reference_table is None
            and len(tables) == 2
            and (is_re_im or _REFERENCE_EVENNESS * _unevenness(tables[0]) < _unevenness(tables[1]))
        )
    if reference_first:
        reference_table, tables = tables[0], tables[1:]
        notes.append("The first frame was taken for the reference.")
    surveys = _build_surveys(
        tables, reference_table, scheme, geometry, electrodes, boundary, list(dict.fromkeys(notes))
    )
    columns = "reference-" * reference_first + ("re-im" if is_re_im else "frames")
    for survey in surveys:
        survey.length_unit = "radii" if electrodes is None and boundary is None else "m"
        if scheme.order in ORDERS:
            survey.file_options = {"order": scheme.order, "skip": scheme.skips}
        survey.file_options = {**survey.file_options, "columns": columns}
    return surveys


def _build_surveys(
    tables: np.ndarray,
    reference_table: np.ndarray | None,
    scheme: _Scheme,
    geometry: str | None,
    electrodes: ElectrodePositions | None,
    boundary: np.ndarray | None,
    notes: list[str],
) -> list[Survey]:
    """Build a survey from each table, with the scheme's patterns and, by default, a ring of radius 1."""
    count, trigonometric = scheme.electrode_count, scheme.order == "trigonometric"
    if trigonometric:
        notes.insert(0, f"Read as {count - 1} trigonometric patterns, cosines first, on {count} electrodes.")
    else:
        notes.insert(0, f"Read as {_describe_pairs(scheme)} on {count} electrodes, in {scheme.order} order.")
        if len(scheme.drive_index) == count**2:
            notes.append("Values on the driven electrodes were left out.")
    turns, numbering = (
        (np.arange(count) + trigonometric) / count,
        f"clockwise with {count if trigonometric else 1} on top",
    )
    if electrodes is not None:
        ring = in_plane(electrodes)
    elif boundary is not None:
        ring = spread_round_rim(boundary, turns)
        notes.append(f"The electrodes were spread evenly round the rim, {numbering}.")
    else:
        ring = np.column_stack([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)])
        notes.append(f"The tank was given radius 1, numbered {numbering}.")
    gaps = np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1)
    gap = (
        2 * np.pi / count
        if electrodes is None and boundary is None
        else min(gaps.mean(), gaps.min() / (1 if trigonometric else 2 * _ADJACENT_WIDTH))
    )
    width = (
        None
        if geometry == "prism" or not gap
        else gap * (_TRIGONOMETRIC_WIDTH if trigonometric else _ADJACENT_WIDTH)
    )
    drives, senses = (_pairs(count, skip) for skip in scheme.skips)

    def build_survey(table: np.ndarray, reference: Survey | None) -> Survey:
        # Instruments differ in which end of a pair is positive, so flip the patterns to suit the values.
        if trigonometric:
            patterns = _trigonometric_patterns(count)
            currents, measurements = patterns.T * _sign_of_sum(table * patterns, None), None
        else:
            drive_signs, signs = _polarities(table, _uniform_disc_voltages(count, scheme.skips))
            currents, measurements = drives * drive_signs, -senses * signs
        return Survey(
            ring,
            currents,
            measurements,
            table,
            geometry=geometry,
            electrode_width=width,
            reference=reference,
            notes=notes,
        )

    for empty in np.flatnonzero(np.isnan(tables).all(axis=(1, 2))):
        raise SurveyError(f"frame {empty + 1} holds only zeros or NaN")
    reference = None if reference_table is None else build_survey(reference_table, None)
    return [build_survey(table, reference) for table in tables]


def _describe_pairs(scheme: _Scheme) -> str:
    drive, measurement = (
        "adjacent" if not skip else "opposite" if 2 * skip + 2 == scheme.electrode_count else f"skip-{skip}"
        for skip in scheme.skips
    )
    return f"{drive} patterns" if drive == measurement else f"{drive} drive with {measurement} measurement"


def can_hold_frames(
    shape: tuple[int, ...], counts: tuple[int, ...] = _USUAL_ELECTRODE_COUNTS, skip: Skip = None
) -> bool:
    """Return whether an array of this shape can hold frames for one of the electrode `counts`."""
    return 0 not in shape and any(_interpretations(np.broadcast_to(False, shape), counts, skip))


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


def _candidate_schemes(count: int, skip: Skip) -> Iterator[_Scheme]:
    """Yield every known order of a frame's values for `count` electrodes."""
    drive, step = np.divmod(np.arange(count**2), count)
    for skips in _candidate_skips(count, skip):
        undriven = ~np.isnan(_uniform_disc_voltages(count, skips))
        subsets = [undriven.ravel(), step >= 0]
        if skips[0] == skips[1]:
            subsets.append(undriven.ravel() & (step > drive))  # without the reciprocals
        if 2 * skips[0] + 2 == count:
            subsets += [kept & (2 * drive < count) for kept in subsets[:2]]  # each opposite pair drives once
        schemes = [_Scheme("fixed", count, drive[kept], step[kept], skips) for kept in subsets]
        starts = (0,) if any(skips) else (0, 1, 2, -1)
        # Each drive has a value for the pairs that are these numbers of places after the driven one.
        for offsets in (np.flatnonzero(undriven[0]), *(np.arange(count) + start for start in starts)):
            by_drive = np.array(np.broadcast_arrays(np.arange(count)[:, None], offsets))
            for drives, steps in (by_drive, by_drive.transpose(0, 2, 1)):
                schemes.append(
                    _Scheme("rotating", count, drives.ravel(), (drives + steps).ravel() % count, skips)
                )
        asked_for = skip is not None or not any(skips)
        yield from (s for s in schemes if len(s.drive_index) >= (1 if asked_for else _MIN_VALUES_FOR_SKIPS))
    if skip is None:
        yield _Scheme("trigonometric", count, drive[:-count], step[:-count])


def _interpretations(
    array: np.ndarray, counts: tuple[int, ...], skip: Skip
) -> Iterator[tuple[_Scheme, np.ndarray]]:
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


def _best_interpretation(
    array: np.ndarray, counts: tuple[int, ...], order: str | None, skip: Skip
) -> _Interpretation:
    """Return the score, scheme and frames of the interpretation that most resembles a tank.

    The score is 0 if another order does nearly as well.
    """
    array = array.astype(complex) if array.imag.any() else array.real.astype(float)
    scored = [
        (scheme.score(frames), scheme, frames) for scheme, frames in _interpretations(array, counts, skip)
    ]
    allowed = [candidate for candidate in scored if order in (None, candidate[1].order)]
    if not allowed:
        raise SurveyError(f"order: an array of shape {array.shape} has no {order} order")
    skips = _choose_skips(allowed)
    allowed = [candidate for candidate in allowed if candidate[1].skips == skips]
    # Among equally good interpretations, such as a matrix and its transpose, the first is the usual one.
    best_score = max(candidate[0] for candidate in allowed)
    best = next(candidate for candidate in allowed if candidate[0] > best_score - 1e-9)
    rival_score = max((value for value, scheme, _ in allowed if scheme.order != best[1].order), default=0.0)
    return best if best[0] > rival_score + _MIN_SCORE_MARGIN else (0.0, *best[1:])


def _choose_skips(candidates: list[_Interpretation]) -> tuple[int, int]:
    """Return the skips that match the values best, and warn if others match nearly as well."""
    best: dict[tuple[int, int], tuple[_Scheme, np.ndarray]] = {}
    for score, scheme, frames in sorted(candidates, key=lambda candidate: -round(candidate[0], 9)):
        if score >= _MIN_SCORE:
            best.setdefault(scheme.skips, (scheme, frames))
    if not best:
        return candidates[0][1].skips
    if len(best) == 1 or next(iter(best.values()))[0].order == "trigonometric":
        return next(iter(best))
    (least, skips), (next_least, rival), *_ = sorted(
        (scheme.mismatch(frames) / (1 if any(skips) else _ADJACENT_ADVANTAGE), skips)
        for skips, (scheme, frames) in best.items()
    )
    if next_least < _CLEAR_ADVANTAGE * least:
        choices = " or ".join("{},{}".format(*pair) for pair in (skips, rival))
        message = f"the skip may be {choices}, and the first was taken; name it with --skip (skip=)"
        warnings.warn(message, UserWarning, stacklevel=2)
    return skips


def _polarities(table: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sign of each drive and of each measurement that gives most values their `expected` sign."""
    agreement = np.sign(table) * np.sign(expected.round(9))
    signs = _sign_of_sum(agreement, 0)
    return _sign_of_sum(agreement * signs, 1), signs


def _alternates_re_im(frames: np.ndarray) -> bool:
    """Return whether the rows alternate between real and imaginary parts, rather than all being frames."""
    if len(frames) % 2:
        return False
    frames = np.nan_to_num(frames, posinf=0, neginf=0)
    first, second = frames[::2], frames[1::2]
    # The largest values decide this ratio, and bodies change those least.
    ratio = np.median(np.sum(first * second, axis=1) / (np.sum(first**2, axis=1) + 1e-300))
    if not 1 / _MAX_FRAME_SCALE_RATIO < ratio < _MAX_FRAME_SCALE_RATIO:
        return True
    # At a phase near 45° both parts have the same scale, but they resemble each other more than they resemble
    # the next frame's.
    normalised = frames / (np.linalg.norm(frames, axis=1, keepdims=True) + 1e-300)
    steps = np.linalg.norm(np.diff(normalised, axis=0), axis=1)
    return len(frames) > 2 and bool(_RE_IM_SIMILARITY * steps[::2].max() + 1e-9 < steps[1::2].min())


def _in_phase_part(table: np.ndarray) -> np.ndarray:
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


def _unevenness(table: np.ndarray) -> float:
    """Return the mean absolute log ratio of the values when all patterns are rotated by one electrode."""
    return float(_nanmean(np.abs(np.log(np.abs(table / np.roll(table, 1, axis=(0, 1))))), None))


def _pairs(count: int, skip: int) -> np.ndarray:
    """Return a pattern for each electrode: +1 on it, and -1 on the next but `skip`."""
    return np.eye(count) - np.roll(np.eye(count), 1 + skip, axis=0)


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


def _nanmean(values: np.ndarray, axis: int | None) -> np.ndarray:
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
