"""A stage's weights as the kernels take them: flat, and rounded to 16 bits for the integer products."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from inverse._shared.matrix_product import SHORT_MAX, largest_scales, packed_floats, packed_shorts
from inverse._shared.simd import aligned

from .geometry import stream_axis_first
from .kernels import MAGNITUDE_SCALE
from .model import FLUX_LIMIT, HIDDEN_MAX, PATCH_SAMPLES, Stage, Weights

_HIDDEN_SCALE = SHORT_MAX / float(HIDDEN_MAX)  # The kernels hold the hidden state multiplied by this.
_FULL_FLUX_SCALE = (SHORT_MAX - 1) / float(FLUX_LIMIT)


class PackedStage(NamedTuple):
    """The weights of `model.Weights`, with the factors that lead into and out of the integers."""

    width: int  # the number of filters
    hidden: int
    carried: int
    starts: np.ndarray  # each channel's first filter, and then `width`
    pairs: np.ndarray  # 0, 1, 2 and so on: the offsets for a product of contiguous rows
    analysis: np.ndarray
    encode: np.ndarray
    encode_scales: np.ndarray
    taps: np.ndarray
    decode: np.ndarray
    gate: np.ndarray  # (4, filter): the direct term, the bias, the scale of the decoded sums, and the middle
    synthesis: np.ndarray
    move_scales: np.ndarray  # (channel,): from the sums of the synthesis to the moves
    flux_scales: np.ndarray  # (filter,): from a clipped coefficient to half its largest flux, in integers
    per_deviation: np.ndarray = np.empty(0)
    bias: np.ndarray = np.empty(0)


@lru_cache(64)
def packed_stage(stage: Stage) -> PackedStage:
    """Pack a stage that has been adapted to the noise."""
    packed = _packed_weights(stage.weights)
    # Each channel's largest flux is made to fill the range of the integers.
    flux_scales = packed.flux_scales * stage.deviation
    largest = flux_scales * (1 + np.abs(stage.weights.gate[3]))  # The kernel works with 2d.
    excess = np.maximum.reduceat(largest, packed.starts[:-1]) / _FULL_FLUX_SCALE
    return packed._replace(
        move_scales=packed.move_scales * excess,
        flux_scales=flux_scales / excess.repeat(stage.weights.counts),
        per_deviation=1 / stage.deviation,
        bias=_HIDDEN_SCALE * stage.bias,
    )


@lru_cache(64)
def _packed_weights(weights: Weights) -> PackedStage:
    """Pack all that does not depend on the noise."""
    stride, axes, order = weights.lattice.stride, weights.axes, stream_axis_first(range(weights.axes))
    direct, bias, alpha, middle = weights.gate
    starts = np.cumsum([0, *weights.counts])
    # The filters' fluxes differ a hundredfold. The synthesis takes their usual sizes, so all keep their bits.
    usual_deviation = weights.adapted(np.ones((3, PATCH_SAMPLES)), weights.white_context).deviation
    usual_deviation = usual_deviation.clip(min=np.median(usual_deviation))
    # The synthesis gives a patch's samples cell by cell, and within a cell first along the stream.
    stream, *across = (1 + 2 * axis for axis in order)
    halves = ((alpha * usual_deviation)[:, None] * weights.synthesis).reshape(-1, *(2, stride) * axes)
    by_cells = halves.transpose(0, *across, stream, stream + 1, *(axis + 1 for axis in across))
    banks = np.split(by_cells.reshape(weights.bank.shape).astype(float), starts[1:-1])
    bank_scales = np.array([largest_scales(bank, signed=True).min() for bank in banks])
    synthesis = [packed_shorts(_rounded(bank * scale)) for bank, scale in zip(banks, bank_scales)]
    encode_scales, decode_scales = (largest_scales(m, signed=False) for m in (weights.encode, weights.decode))
    return PackedStage(
        len(weights.bank),
        weights.encode.shape[1],
        weights.carried,
        starts,
        np.arange(max(weights.encode.shape)),
        packed_floats(weights.bank.T),
        packed_shorts(_rounded((weights.encode * encode_scales).T).T),
        aligned(_HIDDEN_SCALE / MAGNITUDE_SCALE / encode_scales),
        aligned(weights.taps.reshape(*[3] * axes, -1).transpose(*order, axes)).ravel(),
        packed_shorts(_rounded((weights.decode * decode_scales).T).T),
        aligned(np.concatenate([direct / MAGNITUDE_SCALE, bias, 1 / _HIDDEN_SCALE / decode_scales, middle])),
        aligned(np.concatenate(synthesis), np.int16),
        aligned(0.5 / _FULL_FLUX_SCALE / bank_scales),
        aligned(_FULL_FLUX_SCALE / usual_deviation),
    )


def _rounded(rows: np.ndarray) -> np.ndarray:
    """Round each row to whole numbers whose sum is the row's own, rounded.

    A filter then still adds up to exactly 0, so that a step keeps the mean. And the errors of other weights
    cancel where all their inputs are large together.
    """
    floors = np.floor(rows)
    ranks = np.argsort(floors - rows, axis=1, kind="stable").argsort(axis=1)
    return floors + (ranks < np.rint((rows - floors).sum(axis=1, keepdims=True)))
