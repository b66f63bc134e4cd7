"""Frames of one experiment, each against the same reference."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..descent import Reason, constant
from ..descent.loop import descend
from .inversion import judged, one_blas_thread, paired, reconstruct
from .result import Reconstruction
from .survey import Survey

_QUICK = {"model", "weight", "cells", "step", "inner", "rng", "max_iter", "callback"}  # options that allow it


def reconstruct_series(
    frames: Iterable[Survey], *, reference: Survey | None = None, **options: Any
) -> Iterator[Reconstruction]:
    """Yield `reconstruct(frame, reference=reference, **options)` for each frame.

    Smooth images of a tank against a reference take a quicker way, unless a `penalty` is named. The weight is
    chosen once, on the frame that has changed most, so the series does not flicker. Each frame then takes one
    Gauss-Newton step from the reference, which understates strong contrasts.
    """
    pairs = [paired(frame, reference) for frame in frames]
    given = {name: value for name, value in options.items() if value is not None}
    if given.get("model") == "smooth" and given.keys() <= _QUICK and len(pairs) > 1 and _alike(pairs):
        yield from _one_step_each(pairs, **given)
    else:
        for frame, before in pairs:
            yield reconstruct(frame, reference=before, **options)


def _alike(pairs: list[tuple[Survey, Any]]) -> bool:
    """Whether all are the same measurements on one tank, against one reference."""
    first, reference = pairs[0]
    return first.geometry == "outline" and all(
        before is not None
        and np.array_equal(before.values, reference.values, equal_nan=True)
        and np.array_equal(np.isnan(frame.values), np.isnan(first.values))
        and all(
            np.array_equal(getattr(frame, name), getattr(first, name))
            for name in ("electrodes", "currents", "measurements", "electrode_width", "boundary", "frame")
        )
        for frame, before in pairs
    )


def _one_step_each(pairs: list[tuple[Survey, Any]], model: str, **options: Any) -> Iterator[Reconstruction]:
    from .misfit import Misfit
    from .models.anomalies import picture_of_smooth
    from .models.smooth_search import KNEE, find_image

    reference = pairs[0][1]
    changes = [np.nanmedian(np.abs(frame.values - reference.values)) for frame, _ in pairs]
    with one_blas_thread():
        search = find_image(pairs[int(np.argmax(changes))][0], reference, **options)[1]
        search.freeze()
    search.experiment.domain.uniform_fields = search.prediction.fields
    for frame, _ in pairs:
        with one_blas_thread():
            experiment = copy.copy(search.experiment)
            experiment.survey, experiment.solves = frame, 0
            image = search.restarted(experiment, Misfit(experiment, reference, knee=KNEE))
            run = replace(descend(image, constant(1.0), max_iter=1), reason=Reason.STALLED)
            result = judged(model, experiment, run, picture_of_smooth(image))
        yield result
