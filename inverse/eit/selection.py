"""Choose the readings of a survey that are inverted, and count by cause those that are left out at once."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._shared.checks import checked_count, checked_number
from .reference import pair_with_reference, renumbering_matrix
from .survey import Survey, SurveyError, list_values, reading_patterns, with_values

SMALL_VALUE_SHARE = 0.3  # of a closed body's RMS value; below it, errors stop shrinking with the value


class Selection(NamedTuple):
    """The readings to invert. `survey` and `reference` hold the same ones."""

    whole: Survey  # with every reading, and with its whole reference
    survey: Survey
    reference: Survey | None
    left_out: dict[str, int]  # the number of readings for each cause


def select_readings(
    survey: Survey,
    reference: Survey | None = None,
    error: float | None = None,
    drop_electrodes: Iterable[int] | None = None,
) -> Selection:
    """Leave out the readings that cannot be used, whatever the fit. The arguments are `reconstruct`'s."""
    whole = pair_with_reference(survey, reference)
    if error is not None:
        whole = _with_relative_errors(whole, checked_number("error", error) / 100)
    listed = list_values(whole)
    drives, senses = (abs(patterns) for patterns in reading_patterns(whole, listed))
    causes = {"with a dropped electrode": (drives + senses) @ _electrode_mask(whole, drop_electrodes) > 0}
    if whole.geometry == "half-space":  # there, such a potential shows little but the electrode's contact
        causes["on a current electrode"] = sparse.csr_array(drives * senses).sum(axis=1) > 0
    if whole.reference:
        before = list_values(whole.reference).look_up(listed.pattern, listed.channel)
        causes["not in the reference"] = np.isnan(before.values)

    kept, left_out = np.ones(len(listed.values), bool), {}
    for cause, applies in causes.items():
        if count := int(np.count_nonzero(kept & applies)):
            left_out[cause] = count
        kept &= ~applies
    if not kept.any():
        raise SurveyError(f"values: no reading is left to invert: {describe_left_out(left_out)}")
    reference = whole.reference and with_values(whole.reference, before.subset(kept))
    return Selection(whole, with_values(whole, listed.subset(kept)), reference, left_out)


def numbers_in_frame(numbers: list[int], first: Survey, frame: Survey) -> list[int]:
    """Return the numbers that `frame` has for the electrodes with these `numbers` in the `first` frame.

    A file that lists positions omits a dead electrode, which shifts the numbers after it.
    """
    mask = _electrode_mask(first, numbers)
    try:
        return [int(index) + 1 for index in np.flatnonzero(renumbering_matrix(frame, first) @ mask)]
    except SurveyError:  # the frames are of different layouts
        return numbers


def describe_left_out(left_out: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in left_out.items())


def _electrode_mask(survey: Survey, numbers: Iterable[int] | None) -> np.ndarray:
    """Return 1 for each electrode that has one of the `numbers`, counted from 1, and 0 for the others."""
    mask = np.zeros(len(survey.electrodes))
    for number in () if numbers is None else numbers:
        if checked_count("drop_electrodes", number, minimum=1) > len(mask):
            raise SurveyError(f"drop_electrodes: there is no electrode {number}; the survey has {len(mask)}")
        mask[number - 1] = 1
    return mask


def _with_relative_errors(survey: Survey, share: float) -> Survey:
    """Return a copy of the survey and of its reference, with errors of this `share` of each value."""
    listed = list_values(survey)
    # A closed body's values pass through zero, and those near it are no more precise than the others.
    smallest = 1e-9 if survey.geometry == "half-space" else SMALL_VALUE_SHARE
    errors = share * np.hypot(listed.values, smallest * np.sqrt(np.mean(listed.values**2)))
    changed = with_values(survey, listed._replace(errors=errors))
    changed.reference = survey.reference and _with_relative_errors(survey.reference, share)
    changed.notes = (*survey.notes, f"The errors were set to {100 * share:g}% of each value.")
    return changed
