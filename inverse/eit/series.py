"""Reconstruct the frames of one experiment, each against the same reference."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..descent import Reason
from ._blas import one_blas_thread
from .inversion import reconstruct
from .reference import pair_with_reference
from .result import Reconstruction
from .selection import numbers_in_frame, select_readings
from .survey import Survey
from .verdict import build_reconstruction

# A step that leaves at least this share of a frame's misfit has fitted only noise, and found no body.
_NOISE_ONLY_RATIO = 0.7
_STEP_OPTIONS = {"step", "inner", "rng", "max_iter", "callback"}
# Any option other than these rules out the shortcut of one step for each frame.
_ONE_STEP_OPTIONS = _STEP_OPTIONS | {"model", "weight", "cells", "error", "drop_electrodes"}


def reconstruct_series(
    frames: Iterable[Survey], *, reference: Survey | None = None, **options: Any
) -> Iterator[Reconstruction]:
    """Reconstruct each frame of a time series.

    In general this yields ``reconstruct(frame, reference=reference, **options)`` for each frame. Smooth
    images of a tank against a reference take a shortcut, which the Notes describe.

    Parameters
    ----------
    frames : iterable of Survey
        The frames, such as `read_series` returns. All are read before the first result is yielded.
    reference : Survey, optional
        The same measurements before the change. The default is each frame's own `reference`.
    **options
        The keyword arguments of `reconstruct`. A `callback` sees the steps of each frame, but not the trial
        inversions that choose the shortcut's weight. `drop_electrodes` are numbered as in the first frame.

    Yields
    ------
    result : Reconstruction
        The result for each frame, in order.

    See Also
    --------
    reconstruct : Invert one survey. Its errors and warnings apply here too, and arise during the iteration.

    Notes
    -----
    The shortcut applies with ``model="smooth"`` and no `penalty`, to two or more frames of one tank with one
    reference. The frames share one weight, so the series does not flicker. Each takes one Gauss-Newton step
    from the reference, which understates strong contrasts. A frame that lacks other values than most frames
    do is inverted in full. Name a `penalty` to invert every frame in full.

    Examples
    --------
    Follow a resistive rod that moves from the left of a tank to the right.

    >>> import numpy as np
    >>> from inverse import eit
    >>> angles = np.arange(16) * np.pi / 8
    >>> electrodes = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> pairs = np.eye(16) - np.roll(np.eye(16), 1, axis=0)
    >>> def measure(conductivity):
    ...     survey = eit.Survey(electrodes, pairs, pairs, np.ones((16, 16)), electrode_width=0.15)
    ...     survey.values = eit.simulate(survey, conductivity)
    ...     return survey
    >>> water = measure(lambda x, y: 1.0)
    >>> frames = [measure(lambda x, y: np.where(np.hypot(x - a, y) < 0.2, 0.5, 1.0)) for a in (-0.5, 0.5)]
    >>> for result in eit.reconstruct_series(frames, reference=water, model="smooth", cells=20):
    ...     print(result.bodies[0].kind, round(result.bodies[0].centre[0], 1))
    resistive -0.5
    resistive 0.5
    """
    frames = [pair_with_reference(frame, reference) for frame in frames]
    if (dropped := options.get("drop_electrodes")) is not None:
        dropped = options["drop_electrodes"] = list(dropped)  # an iterator would serve only one frame
    given_options = {name: value for name, value in options.items() if value is not None}
    one_step_allowed = (
        given_options.get("model") == "smooth"
        and given_options.keys() <= _ONE_STEP_OPTIONS
        and given_options.get("max_iter") != 0
    )
    if one_step_allowed and len(frames) > 1 and _share_tank_and_reference(frames):
        yield from _reconstruct_in_one_step(frames, **given_options)
    else:
        for frame in frames:
            if dropped:
                options["drop_electrodes"] = numbers_in_frame(dropped, frames[0], frame)
            yield reconstruct(frame, **options)


def _share_tank_and_reference(frames: list[Survey]) -> bool:
    """Return whether all frames are the same measurements on one tank, against one reference."""
    first = frames[0]
    return first.geometry == "outline" and all(
        frame.reference is not None
        and first.reference is not None
        and _agree(frame.reference.values, first.reference.values)
        and all(
            np.array_equal(getattr(frame, name), getattr(first, name))
            for name in ("electrodes", "currents", "measurements", "electrode_width", "boundary", "frame")
        )
        for frame in frames
    )


def _agree(values: np.ndarray, others: np.ndarray) -> bool:
    """Return whether two tables have one shape, and the same values wherever both have one."""
    return values.shape == others.shape and not np.any(np.abs(values - others) > 0)


def _reconstruct_in_one_step(
    frames: list[Survey],
    model: str,
    weight: float | None = None,
    cells: int | None = None,
    error: float | None = None,
    drop_electrodes: Iterable[int] | None = None,
    **step_arguments: Any,
) -> Iterator[Reconstruction]:
    """Yield a smooth image of each frame, from one Gauss-Newton step with a shared weight and Hessian."""
    from .models.anomalies import tomogram_from_smooth
    from .models.search import StepOptions
    from .models.smooth_search import fit_smooth_model

    step_options = StepOptions(**step_arguments)
    trial_options, one_step = replace(step_options, callback=None), replace(step_options, max_iter=1)
    selections = [select_readings(frame, None, error, drop_electrodes) for frame in frames]
    gaps = [np.isnan(selection.survey.values).tobytes() for selection in selections]
    usual_gaps = Counter(gaps).most_common(1)[0][0]
    usual = [selection for selection, frame_gaps in zip(selections, gaps) if frame_gaps == usual_gaps]
    reference = cast(Survey, usual[0].reference)
    usual_frames = [selection.survey for selection in usual]
    usual_frames.sort(key=lambda frame: -np.nanmedian(np.abs(frame.values - reference.values)))
    with one_blas_thread():
        # The most changed frame may be a glitch, and the median one may be empty. Either would choose too
        # high a weight, so try the second most changed frame too, and take the lowest weight.
        searches = [
            fit_smooth_model(usual_frames[i], reference, trial_options, None, weight, cells)[1]
            for i in {0, len(usual_frames) // 2, 1 % len(usual_frames)}
        ]
        search = min(searches, key=lambda search: search.weight or np.inf)
        search.freeze_hessian()
    for frame, selection, frame_gaps in zip(frames, selections, gaps):
        if frame_gaps != usual_gaps:
            options = {"error": error, "drop_electrodes": drop_electrodes, **step_arguments}
            yield reconstruct(frame, model=model, weight=search.weight, cells=cells, **options)
            continue
        with one_blas_thread():
            frame_search = search.for_frame(selection.survey)
            run = one_step.run(frame_search, [], frame_search.resistivity)
            if run.reason == Reason.MAX_ITER:
                run = replace(run, reason=Reason.STALLED)
            tomogram, (misfit_start, misfit_end) = tomogram_from_smooth(frame_search), run.history["misfit"]
            if misfit_end >= _NOISE_ONLY_RATIO * misfit_start:
                tomogram.labels[:] = 0
            result = build_reconstruction(model, selection, frame_search.experiment, run, tomogram)
        yield result
