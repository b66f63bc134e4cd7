"""Learned diffusion in PyTorch. denoise/methods/learned/reference.py defines the same in NumPy."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from denoise.methods.learned.geometry import Lattice, nearest_patches, window
from denoise.methods.learned.model import stride_for
from denoise.methods.learned.spectra import cosines, features, resampling, separable

from .gradients import Move, Tables

_CONTEXT = 16  # numbers that sum up the noise's spectrum for all stages


@dataclass(frozen=True)
class Design:
    """Each stage is (scale, shift, filters for brightness, filters for each colour difference)."""

    axes: int
    channels: int
    hidden: int
    carried: int  # of the hidden channels, from stage to stage
    stages: tuple[tuple[int, int, int, int], ...]

    @property
    def stride(self) -> int:
        return stride_for(self.axes)

    def multiply_adds(self) -> float:
        """For each pixel."""
        return sum(
            ((luma + 2 * chroma) * 2 * (64 + self.hidden) + 3**self.axes * self.hidden)
            / (self.stride * scale) ** self.axes
            for scale, _, luma, chroma in self.stages
        )


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32)


def _windowed_cosines(size: int, axes: int, count: int) -> Tensor:
    """The `count` of lowest frequency, with zero mean: a nearly tight frame to start from."""
    taper = separable(np.sqrt(window(size)), axes)
    order = np.argsort((np.indices((size,) * axes) ** 2).sum(axis=0).ravel(), kind="stable")
    bank = separable(cosines(size), axes)[order[:count]] * taper
    bank[0] -= bank[0].mean()
    bank[1:] -= np.outer(bank[1:].sum(axis=1) / taper.sum(), taper)
    return _tensor(bank / np.linalg.norm(bank, axis=1, keepdims=True))


def _flat(places: np.ndarray, side: int, axes: int) -> np.ndarray:
    """From a table of places on one axis, the same for all axes at once, of flat places in a cube."""
    ones = np.ones_like(places)
    return reduce(
        lambda flat, _: np.kron(flat, ones) * side + np.kron(flat * 0 + 1, places), range(1, axes), places
    )


def _tables(lattice: Lattice, side: int, axes: int) -> Tables:
    count, stride = lattice.count(side), lattice.stride
    samples = np.add.outer(stride * np.arange(count), np.arange(2 * stride))
    pixels = _flat(lattice.pixels(side).reshape(-1, lattice.scale).T[:, samples], side, axes)
    beside = np.add.outer(np.arange(count), [-1, 0, 1])
    exists = separable((beside >= 0) & (beside < count), axes)
    return Tables(
        pixels.reshape(len(pixels), -1).astype(np.uint32),
        np.where(exists, _flat(beside, count, axes), -1),
        separable(lattice.weights(side), axes).astype(np.float32),
    )


class TrainedStage(nn.Module):
    """One explicit step, u ← u − Kᵀ(α·d ⊙ Ku), for squares or cubes of a given side."""

    def __init__(self, design: Design, index: int, side: int) -> None:
        super().__init__()
        scale, shift, luma, chroma = design.stages[index]
        axes, hidden, size, width = design.axes, design.hidden, 2 * design.stride, luma + 2 * chroma
        self.counts = [luma, chroma, chroma] if chroma else [luma]
        self.banks = nn.ParameterList(_windowed_cosines(size, axes, count) for count in self.counts[:2])
        self.encode = nn.Parameter(torch.randn(width, hidden) / (3 * width) ** 0.5)
        self.taps = nn.Parameter(torch.randn(3**axes, hidden) * 0.3 / 3 ** (axes - 1))
        self.taps.data[3**axes // 2] += 0.5
        self.decode = nn.Parameter(torch.randn(hidden, width) * 0.1 / (3 * hidden) ** 0.5)
        # It starts as plain shrinkage, from coefficients under the noise.
        self.gate = nn.Parameter(torch.tensor([[-1.0], [0.5], [0.8 if scale == 1 else 0.5]]).repeat(1, width))
        self.adapt = nn.Parameter(torch.zeros(_CONTEXT + 1, width + hidden))

        lattice, fine = Lattice(design.stride, scale, shift), Lattice(design.stride, 1, 0)
        before = Lattice(design.stride, design.stages[max(index - 1, 0)][0], 0)
        self.from_before, self.from_fine = (
            _flat(
                nearest_patches(lattice.count(side), scale, other.count(side), other.scale),
                other.count(side),
                axes,
            )
            for other in (before, fine)
        )
        self.regrid, self.tables = before.scale != scale, _tables(lattice, side, axes)
        self.carried = 1.0 * (torch.arange(hidden) < design.carried)
        self.shrinking = scale ** (-axes / 2)  # keeps a filter's norm
        self.gate_units = torch.tensor([[1], [1], [0.5**axes]])  # each pixel is in 2 patches an axis
        self.cosines = _tensor(separable(cosines(size), axes).T)
        self.resampling = _tensor(separable(resampling(size, size, scale), axes))

    def derived(self) -> tuple[Tensor, Tensor, Tensor]:
        """All channels' filters; the matrix from the noise's spectrum to their variance; and the gate.

        Zero mean keeps the image's mean, and ignores its offset.
        """
        bank = torch.cat([self.banks[min(channel, 1)] for channel in range(len(self.counts))])
        bank = functional.normalize(bank - bank.mean(1, keepdim=True))
        return (
            bank * self.shrinking,
            (bank @ self.cosines) ** 2 @ self.resampling,
            self.gate * self.gate_units,
        )

    def forward(
        self, u: Tensor, hidden: Tensor, spectra: Tensor, level: np.ndarray, context: Tensor
    ) -> tuple[Tensor, Tensor]:
        bank, response, gate = self.derived()
        variance = torch.cat([power @ rows.T for power, rows in zip(spectra, response.split(self.counts))], 1)
        gain, bias = (context @ self.adapt).split([len(bank), self.taps.shape[1]], 1)
        if self.regrid:
            hidden = hidden.index_select(1, torch.from_numpy(self.from_before))
        weights = bank, variance.sqrt() * gain.exp(), self.encode, self.taps, bias, self.decode, gate
        move, hidden = Move.apply(
            self.tables, self.counts, level.take(self.from_fine, 1), u, hidden, *weights
        )
        return u - move, hidden * self.carried


class TrainedDiffusion(nn.Module):
    def __init__(self, design: Design, side: int) -> None:
        super().__init__()
        self.design = design
        self.stages = nn.ModuleList(TrainedStage(design, index, side) for index in range(len(design.stages)))
        self.summarise = nn.Linear(len(features(np.ones((design.channels, 64)), design.axes)), _CONTEXT)

    def steps(self) -> list[TrainedStage]:
        return [stage for stage in self.stages if isinstance(stage, TrainedStage)]

    def forward(self, noisy: Tensor, spectra: Tensor, level: Tensor, told: Tensor) -> Tensor:
        """`noisy` is (batch, channel, *space), `spectra` (batch, channel, 64), `level` (batch, *lattice)."""
        u = noisy.flatten(2).transpose(0, 1).contiguous()
        context = functional.pad(torch.tanh(self.summarise(told)), (0, 1), value=1.0)
        hidden = torch.zeros(len(noisy), len(self.steps()[0].from_fine), self.design.hidden)
        for stage in self.stages:
            u, hidden = stage(u, hidden, spectra.transpose(0, 1), level.flatten(1).numpy(), context)
        return u.transpose(0, 1).reshape(noisy.shape)
