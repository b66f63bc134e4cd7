"""Aligns a reference survey with the electrodes and patterns of another survey."""

import copy

import numpy as np

from . import terrain
from .survey import RING_GEOMETRIES, ROUNDING_TOLERANCE, Survey, SurveyError, list_values, with_values

_MIN_PARALLEL_COSINE = 1 - 1e-5  # patterns with a larger cosine differ only by a file's rounding
_RESURVEY_TOLERANCE = 0.3  # electrode spacings by which two measurements of one position may differ
# A reference that shares a smaller fraction of the survey's values or electrodes is taken for the wrong file.
_MIN_SHARED_FRACTION = 0.25


def pair_with_reference(survey: Survey, reference: Survey | None) -> Survey:
    """Return the survey with a `reference` that is aligned to its patterns, if it has one.

    `reference` defaults to `survey.reference`. The arguments are not modified.
    """
    if not isinstance(reference, Survey | None):
        raise TypeError(f"reference must be a Survey, not {type(reference).__name__}")
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be a Survey, not {type(survey).__name__}; read_survey reads a file")
    reference = reference or survey.reference
    if reference is not None:
        reference, survey = _align_reference(survey, reference), copy.copy(survey)
        survey.reference = reference
        # An outline and a prism are easier to tell apart in the reference, which has no bodies.
        survey.geometry = reference.geometry
    return survey


def mean_of_frames(frames: list[Survey]) -> Survey:
    """Return the first frame, with each value averaged over the frames that have it."""
    listed = list_values(frames[0])
    aligned = [list_values(_align_reference(frames[0], frame)) for frame in frames[1:]]
    values = [listed.values, *(other.look_up(listed.pattern, listed.channel).values for other in aligned)]
    return with_values(frames[0], listed._replace(values=np.nanmean(values, axis=0)))


def _align_reference(survey: Survey, reference: Survey) -> Survey:
    """Return `reference` rearranged onto the patterns of `survey`, with the values that both have.

    The reference's patterns may differ in order and amplitude and, in a half-space, in electrode numbering.
    """
    renumbering = renumbering_matrix(survey, reference)
    rows, row_gain = _match_patterns(survey.currents, reference.currents, renumbering)
    columns, column_gain = _match_patterns(survey.measurements, reference.measurements, renumbering)
    listed, reference_list = list_values(survey), list_values(reference)
    found = reference_list.look_up(rows[listed.pattern], columns[listed.channel])
    gain = row_gain[listed.pattern] * column_gain[listed.channel]
    errors = None if found.errors is None else found.errors * np.abs(gain)
    shared = listed._replace(values=found.values * gain, errors=errors).subset(~np.isnan(found.values * gain))
    aligned = with_values(survey, shared)
    aligned.geometry, aligned.reference, aligned.notes = reference.geometry, None, reference.notes
    shared_count, survey_count = len(shared.values), len(listed.values)
    if shared_count < _MIN_SHARED_FRACTION * min(survey_count, len(reference_list.values)):
        for name, gains in (("currents", row_gain), ("measurements", column_gain)):
            for pattern in np.flatnonzero(np.isnan(gains)):
                raise SurveyError(
                    f"reference: another layout: {name}: it lacks the survey's pattern {pattern + 1}, and "
                    f"has only {shared_count} of its {survey_count} values"
                )
        if not shared_count:
            raise SurveyError("reference: another layout: values: none is also in the survey")
    return aligned


def renumbering_matrix(survey: Survey, reference: Survey) -> np.ndarray:
    """Return the matrix that maps weights on the reference's electrodes to weights on the survey's."""
    from scipy.spatial import KDTree

    survey_points, reference_points = survey.electrodes, reference.electrodes
    outline_and_prism = {survey.geometry, reference.geometry} == {*RING_GEOMETRIES}
    compatible = survey.geometry == reference.geometry or outline_and_prism
    on_ground = survey.geometry == "half-space"
    if (
        not compatible
        or survey_points.shape[1] != reference_points.shape[1]
        or (len(survey_points) != len(reference_points) and not on_ground)
    ):
        raise SurveyError(
            f"reference: another layout: {len(reference_points)} electrodes ({reference.geometry}), "
            f"where the survey has {len(survey_points)} ({survey.geometry})"
        )
    tolerance = ROUNDING_TOLERANCE * np.ptp(survey_points, axis=0).max()
    nearest = np.arange(len(survey_points))
    if on_ground and not (
        survey_points.shape == reference_points.shape
        and np.abs(survey_points - reference_points).max() <= tolerance
    ):
        # Match by position: a file that lists positions omits a dead electrode, which shifts the numbers.
        tolerance = _RESURVEY_TOLERANCE * terrain.spacing(survey_points)
        survey_points, reference_points = survey.locate(survey_points), reference.locate(reference_points)
        nearest = KDTree(reference_points).query(survey_points)[1]
    matched = np.abs(survey_points - reference_points[nearest]).max(axis=1) <= tolerance
    if matched.mean() < (_MIN_SHARED_FRACTION if on_ground else 1):
        raise SurveyError(f"reference: another layout: electrodes: number {matched.argmin() + 1} has moved")
    return np.eye(len(reference_points))[nearest] * matched[:, None]


def _match_patterns(
    patterns: np.ndarray, reference_patterns: np.ndarray, renumbering: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of the reference pattern parallel to each survey pattern, and the gain between them.

    The gain is NaN where the reference has no parallel pattern.
    """
    from scipy.sparse import csr_array

    renumbered = csr_array(renumbering) @ reference_patterns
    if np.array_equal(patterns, renumbered):
        return np.arange(patterns.shape[1]), np.ones(patterns.shape[1])
    norms, reference_norms = (
        np.maximum(np.linalg.norm(p, axis=0), 1e-100) for p in (patterns, reference_patterns)
    )
    directions, reference_directions = patterns / norms, renumbered / reference_norms
    partner = np.ravel(abs(csr_array(directions.T) @ csr_array(reference_directions)).argmax(axis=1))
    cosine = np.sum(directions * reference_directions[:, partner], axis=0)
    gain = np.sign(cosine) * norms / reference_norms[partner]
    return partner, np.where(np.abs(cosine) < _MIN_PARALLEL_COSINE, np.nan, gain)
