"""Builds surveys from a tank's frames of voltages: finds their reference, and lays out the electrodes."""

import re
import warnings
from collections.abc import Mapping

import numpy as np

from ..survey import RING_GEOMETRIES, Survey, SurveyError
from .electrodes import ElectrodePositions
from .rim import in_plane, spread_round_rim
from .schemes import (
    MIN_SCORE,
    ORDERS,
    USUAL_ELECTRODE_COUNTS,
    Interpretation,
    Scheme,
    Skip,
    best_interpretation,
    can_hold_frames,
    in_phase_part,
    nanmean,
)

COLUMNS = ("frames", "re-im", "reference-frames", "reference-re-im")
REFERENCE_NAME = re.compile(
    r"ref|hom|empty|saline|water|base|background|(^|[^a-z])([uv]_?[h0]|h|bg)($|[^a-z0-9])", re.I
)
TABLE_HINT = "; a table of four-point readings needs a header that names A, B, M, N and R"

# Electrode widths, as fractions of the mean gap between electrodes.
_ADJACENT_WIDTH = 1 / 4  # as in common tanks; voltages away from the driven electrodes hardly depend on it
_TRIGONOMETRIC_WIDTH = 32 / (12 * np.pi)  # each of Rensselaer's 32 electrodes is a sixth of the radius wide

# Frames of one tank differ in scale by less than this; real and imaginary parts usually differ by more.
_MAX_FRAME_SCALE_RATIO = 1.3
_RE_IM_SIMILARITY = 5  # the two parts of one frame are this many times more alike than successive frames
_SUSPICIOUS_SCALE_RATIO = 2  # no body changes a frame's mean magnitude by this factor
_REFERENCE_EVENNESS = 2  # an empty tank is this many times more even round the ring than one with bodies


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
    counts = USUAL_ELECTRODE_COUNTS if electrodes is None else (len(electrodes.points),)
    scheme, interpretations = _interpret_arrays(arrays, counts, order, skip)

    notes = [f"Read as {scheme.describe()}."]
    series: dict[str, np.ndarray] = {}
    for name, (_, array_scheme, frames) in interpretations.items():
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
        series[name] = np.array([in_phase_part(table) for table in array_scheme.to_tables(frames)])

    reference_table = None
    reference_names = [name for name in series if REFERENCE_NAME.search(name)]
    if len(reference_names) == 1 and len(series) > 1 and not columns:
        reference_table = nanmean(series.pop(reference_names[0]), 0)
        notes.append(f"The reference is {reference_names[0]}.")
    tables = np.concatenate(list(series.values()))
    magnitudes = nanmean(np.abs(tables).reshape(len(tables), -1), 1)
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
    if len(scheme.drive_index) == scheme.electrode_count**2:
        notes.append("Values on the driven electrodes were left out.")
    for empty in np.flatnonzero(np.isnan(tables).all(axis=(1, 2))):
        raise SurveyError(f"frame {empty + 1} holds only zeros or NaN")

    ring, width = _lay_out_ring(scheme, electrodes, boundary, notes)
    file_options = {"order": scheme.order, "skip": scheme.skips} if scheme.order in ORDERS else {}
    file_options["columns"] = "reference-" * reference_first + ("re-im" if is_re_im else "frames")

    def build_survey(table: np.ndarray, reference: Survey | None) -> Survey:
        survey = Survey(
            ring,
            *scheme.patterns(table),
            table,
            geometry=geometry,
            electrode_width=None if geometry == "prism" else width,
            reference=reference,
            notes=list(dict.fromkeys(notes)),
        )
        survey.length_unit = "radii" if electrodes is None and boundary is None else "m"
        survey.file_options = dict(file_options)
        return survey

    reference = None if reference_table is None else build_survey(reference_table, None)
    return [build_survey(table, reference) for table in tables]


def _interpret_arrays(
    arrays: Mapping[str, np.ndarray], counts: tuple[int, ...], order: str | None, skip: Skip
) -> tuple[Scheme, dict[str, Interpretation]]:
    """Return the file's scheme, and the interpretation of each array that holds frames."""
    usable = {name: array for name, array in arrays.items() if can_hold_frames(array.shape, counts, skip)}
    if not usable:
        n, shapes = counts[0], ", ".join(f"{name} {array.shape}".strip() for name, array in arrays.items())
        expected = f"of {n * (n - 3)} or {n * n} values" if skip is None else f"with the skip {skip!r}"
        hint = TABLE_HINT * ("" in arrays)
        raise SurveyError(f"expected frames {expected} for {n} electrodes, but found {shapes[:200]}{hint}")
    interpretations = {
        name: best_interpretation(array, counts, order, skip) for name, array in usable.items()
    }
    # If some arrays look like frames, others of the same length are indices, masks or times.
    interpretations = {
        name: candidate for name, candidate in interpretations.items() if candidate.score >= MIN_SCORE
    } or interpretations
    score, scheme, _ = max(interpretations.values(), key=lambda candidate: candidate.score)
    if score < MIN_SCORE:
        patterns = "adjacent or skipping drive and measurement" if skip is None else f"the skip {skip!r}"
        message = f"the values are not like a tank's under {patterns}"
        if order is None:
            raise SurveyError(
                f"{message}; if they are, name their order with --order (order=): {' or '.join(ORDERS)}"
            )
        warnings.warn(f"{message} in {order} order", UserWarning, stacklevel=2)
    for name, (_, other, _) in interpretations.items():
        same_drive = (other.order == "trigonometric") == (scheme.order == "trigonometric")
        if not same_drive or (other.electrode_count, other.skips) != (scheme.electrode_count, scheme.skips):
            hint = "; if they are the same, name their skip with --skip (skip=)" * same_drive
            raise SurveyError(f"{name}: its frames have other patterns than the rest of the file{hint}")
    return scheme, interpretations


def _lay_out_ring(
    scheme: Scheme, electrodes: ElectrodePositions | None, boundary: np.ndarray | None, notes: list[str]
) -> tuple[np.ndarray, float | None]:
    """Return the electrodes' positions and their usual width. By default the ring has radius 1."""
    count, trigonometric = scheme.electrode_count, scheme.order == "trigonometric"
    turns = (np.arange(count) + trigonometric) / count
    numbering = f"clockwise with {count if trigonometric else 1} on top"
    width_share = _TRIGONOMETRIC_WIDTH if trigonometric else _ADJACENT_WIDTH
    if electrodes is not None:
        ring = in_plane(electrodes)
    elif boundary is not None:
        ring = spread_round_rim(boundary, turns)
        notes.append(f"The electrodes were spread evenly round the rim, {numbering}.")
    else:
        notes.append(f"The tank was given radius 1, numbered {numbering}.")
        ring = np.column_stack([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)])
        return ring, 2 * np.pi / count * width_share
    gaps = np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1)
    gap = min(gaps.mean(), gaps.min() / (1 if trigonometric else 2 * _ADJACENT_WIDTH))
    return ring, gap * width_share or None  # `Survey` names the electrodes that are at one place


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


def _unevenness(table: np.ndarray) -> float:
    """Return the mean absolute log ratio of the values when all patterns are rotated by one electrode."""
    return float(nanmean(np.abs(np.log(np.abs(table / np.roll(table, 1, axis=(0, 1))))), None))
