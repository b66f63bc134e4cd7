"""Frames of one experiment, each against the same reference."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..descent import Reason
from ._blas import one_blas_thread
from .inversion import reconstruct
from .reference import paired
from .result import Reconstruction
from .survey import Survey
from .verdict import judged

_NOISE = 0.7  # of a frame's misfit: a step that leaves more has fitted noise, and has found no body
_QUICK = {"model", "weight", "cells", "step", "inner", "rng", "max_iter", "callback"}  # options that allow it


def reconstruct_series(
    frames: Iterable[Survey], *, reference: Survey | None = None, **options: Any
) -> Iterator[Reconstruction]:
    """Yield `reconstruct(frame, reference=reference, **options)` for each frame.

    Smooth images of a tank against a reference take a quicker way, unless a `penalty` is named. They share
    one weight, so the series does not flicker. Each frame takes one Gauss-Newton step from the reference,
    which understates strong contrasts; one with other gaps than the rest is inverted in full. A `callback`
    sees the steps of each frame, and not the trials that choose the weight.
    """
    pairs = [paired(frame, reference) for frame in frames]
    given = {name: value for name, value in options.items() if value is not None}
    quick = given.get("model") == "smooth" and given.keys() <= _QUICK and given.get("max_iter") != 0
    if quick and len(pairs) > 1 and _alike(pairs):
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
        and all(
            np.array_equal(getattr(frame, name), getattr(first, name))
            for name in ("electrodes", "currents", "measurements", "electrode_width", "boundary", "frame")
        )
        for frame, before in pairs
    )


def _one_step_each(
    pairs: list[tuple[Survey, Any]],
    model: str,
    weight: float | None = None,
    cells: int | None = None,
    **steps: Any,
) -> Iterator[Reconstruction]:
    from .models.anomalies import picture_of_smooth
    from .models.search import Stepping
    from .models.smooth_search import find_image

    stepping = Stepping(**steps)
    trial, one_step = replace(stepping, callback=None), replace(stepping, max_iter=1)
    reference, frames = pairs[0][1], [frame for frame, _ in pairs]
    gaps = [np.isnan(frame.values + reference.values).tobytes() for frame in frames]
    usual = Counter(gaps).most_common(1)[0][0]
    whole = [frame for frame, own in zip(frames, gaps) if own == usual]
    whole.sort(key=lambda frame: -np.nanmedian(np.abs(frame.values - reference.values)))
    with one_blas_thread():
        # The most changed frame may be a glitch, and the middle one empty. Both ask for a high weight.
        searches = [
            find_image(whole[i], reference, trial, None, weight, cells)[1]
            for i in {0, len(whole) // 2, 1 % len(whole)}
        ]
        search = min(searches, key=lambda search: search.weight or np.inf)
        search.freeze()
    for frame, own in zip(frames, gaps):
        if own != usual:
            yield reconstruct(
                frame, reference=reference, model=model, weight=search.weight, cells=cells, **steps
            )
            continue
        with one_blas_thread():
            image = search.restarted(frame)
            run = one_step.run(image, [], image.resistivity)
            if run.reason == Reason.MAX_ITER:
                run = replace(run, reason=Reason.STALLED)
            picture, (start, end) = picture_of_smooth(image), run.history["misfit"]
            if end >= _NOISE * start:
                picture.labels[:] = 0
            result = judged(model, image.experiment, run, picture)
        yield result
