"""Denoising each channel on its own, where they share nothing, so that none prints through into another."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from inverse.descent import Reason, State
from inverse.descent.loop import Callback

from ..arrays.field import Field
from ..arrays.notes import Note
from ..arrays.sample import Sample
from ..engine.callbacks import relay
from ..engine.footprint import Footprint
from ..engine.plan import Outcome, Plan

_NOTE = Note("the channels share nothing, so each is denoised on its own, and colour_strength has no effect")


class ByChannels(Plan):
    """Run a grey plan on each channel in turn.

    A callback sees the whole image at every step. If it stops the run, the later channels stay as they are.
    """

    def __init__(self, plans: Sequence[Plan]) -> None:
        self._plans = plans
        self.by_blocks, self.copies = all(p.by_blocks for p in plans), max(p.copies for p in plans)
        self.outcome = _combined([plan.outcome for plan in plans])
        steps = [plan.total_steps for plan in plans if plan.outcome.iterations]
        self.total_steps = None if None in steps else sum(filter(None, steps))

    def apply(self, block: Field, callback: Callback | None = None) -> tuple[np.ndarray, Outcome]:
        image, outcomes, stopped = block.squeezed()[0], [], False
        result = image.astype(block.dtype)

        def show(state: State) -> None:
            nonlocal stopped
            assert callback
            stopped = True  # It stays so if the callback raises StopIteration.
            callback(state)
            stopped = False

        def with_channel(index: int, values: np.ndarray) -> np.ndarray:
            return np.concatenate([result[:index], values, result[index + 1 :]])

        for index, plan in enumerate(self._plans):
            channel = block.derived(image[index, None])
            if plan.would_alter(channel, plan.outcome):
                after_step = relay(callback and show, partial(with_channel, index))
                result[index, None], outcome = plan.apply(channel, after_step)
                outcomes.append(outcome)
            if stopped:
                return result, replace(_combined(outcomes), reason=Reason.CALLBACK)
        return result, _combined(outcomes or [Outcome()])

    def footprint(self, sample: Sample) -> Footprint:
        parts = [plan.footprint(sample) for plan in self._plans]
        halo = tuple(map(max, zip(*(part.halo for part in parts))))
        return replace(super().footprint(sample), halo=halo, grid=math.lcm(*(part.grid for part in parts)))

    def predict_outcome(self, sample: Sample) -> Outcome:
        outcomes = [plan.predict_outcome(sample.of_channel(i)) for i, plan in enumerate(self._plans)]
        misfit = math.hypot(*(outcome.misfit or 0 for outcome in outcomes)) / len(outcomes) ** 0.5
        return replace(_combined(outcomes), misfit=misfit)


def _combined(outcomes: Sequence[Outcome]) -> Outcome:
    """Return the outcome of the worst or longest run, as for a stack, with all the hot pixels and notes."""
    return replace(
        max(outcomes, key=lambda outcome: (not outcome.reason.is_success, outcome.iterations)),
        hot_pixels=sum(outcome.hot_pixels for outcome in outcomes),
        notes=(_NOTE, *dict.fromkeys(note for outcome in outcomes for note in outcome.notes)),
    )
