"""Lays a reference survey on the electrodes and patterns of another."""

import copy

import numpy as np

from . import terrain
from .survey import ROUNDED, SECTIONS, Survey, SurveyError

_PARALLEL = 1 - 1e-5  # the cosine between two patterns that differ only by the digits that a file leaves out
_RESURVEYED = 0.3  # spacings by which a second fix of an electrode's place may differ
_SHARED = 0.25  # of the survey's values or electrodes: a reference with fewer is taken for the wrong file


def paired(survey: Survey, reference: Survey | None) -> tuple[Survey, Survey | None]:
    """The survey, and its reference on the same patterns."""
    if not isinstance(reference, Survey | None):
        raise TypeError(f"reference must be a Survey, not {type(reference).__name__}")
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be a Survey, not {type(survey).__name__}; read_survey reads a file")
    reference = reference or survey.reference
    if reference is not None:
        reference, survey = _aligned(survey, reference), copy.copy(survey)
        survey.reference = reference
        survey.geometry = reference.geometry  # an outline is told from a prism more surely without bodies
    return survey, reference


def _aligned(survey: Survey, reference: Survey) -> Survey:
    """`reference` on the patterns of `survey`, with NaN for those that it lacks.

    Its own may have another order and other amplitudes, and on the ground other electrode numbers.
    """
    renumbering = _renumbering(survey, reference)
    rows, row_gain = _match(survey.currents, reference.currents, renumbering)
    columns, column_gain = _match(survey.measurements, reference.measurements, renumbering)
    aligned, gain = copy.copy(survey), np.outer(row_gain, column_gain)
    aligned.geometry, aligned.reference, aligned.notes = reference.geometry, None, reference.notes
    aligned.values = reference.values[np.ix_(rows, columns)] * gain
    errors = reference.errors
    aligned.errors = None if errors is None else errors[np.ix_(rows, columns)] * np.abs(gain)
    shared, wanted = (np.count_nonzero(~np.isnan(v + survey.values)) for v in (aligned.values, 0))
    if shared < _SHARED * min(wanted, np.count_nonzero(~np.isnan(reference.values))) or not shared:
        for name, gains in (("currents", row_gain), ("measurements", column_gain)):
            for pattern in np.flatnonzero(np.isnan(gains)):
                raise SurveyError(
                    f"reference: another layout: {name}: it lacks the survey's pattern {pattern + 1}, and "
                    f"has only {shared} of its {wanted} values"
                )
        if not shared:
            raise SurveyError("reference: another layout: values: none is also in the survey")
    return aligned


def _renumbering(survey: Survey, reference: Survey) -> np.ndarray:
    """A matrix that takes weights on the reference's electrodes to weights on the survey's."""
    from scipy.spatial import KDTree

    ours, theirs = survey.electrodes, reference.electrodes
    alike = survey.geometry == reference.geometry or {survey.geometry, reference.geometry} == {*SECTIONS}
    on_ground = survey.geometry == "half-space"
    if not alike or ours.shape[1] != theirs.shape[1] or (len(ours) != len(theirs) and not on_ground):
        raise SurveyError(
            f"reference: another layout: {len(theirs)} electrodes ({reference.geometry}), "
            f"where the survey has {len(ours)} ({survey.geometry})"
        )
    tolerance, number = ROUNDED * np.ptp(ours, axis=0).max(), np.arange(len(ours))
    if on_ground and not (ours.shape == theirs.shape and np.abs(ours - theirs).max() <= tolerance):
        # A file that lists positions has no trace of a dead electrode.
        tolerance = _RESURVEYED * terrain.spacing(ours)
        ours, theirs = survey.locate(ours), reference.locate(theirs)
        number = KDTree(theirs).query(ours)[1]
    there = np.abs(ours - theirs[number]).max(axis=1) <= tolerance
    if there.mean() < (_SHARED if on_ground else 1):
        raise SurveyError(f"reference: another layout: electrodes: number {there.argmin() + 1} has moved")
    return np.eye(len(theirs))[number] * there[:, None]


def _match(ours: np.ndarray, theirs: np.ndarray, renumbering: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of our patterns, the parallel one of theirs, and the factor between the two, or NaN."""
    if np.array_equal(ours, renumbering @ theirs):
        return np.arange(ours.shape[1]), np.ones(ours.shape[1])
    our_norms, their_norms = (np.maximum(np.linalg.norm(p, axis=0), 1e-100) for p in (ours, theirs))
    cosines = (ours / our_norms).T @ (renumbering @ theirs / their_norms)
    partner = np.abs(cosines).argmax(axis=1)
    cosine = cosines[np.arange(len(partner)), partner]
    gain = np.sign(cosine) * our_norms / their_norms[partner]
    return partner, np.where(np.abs(cosine) < _PARALLEL, np.nan, gain)
