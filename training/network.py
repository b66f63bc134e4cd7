"""Learned diffusion with its parameters in PyTorch. denoise/methods/learned/reference.py defines it."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from denoise.methods.learned.geometry import Lattice, hann_window, nearest_patches
from denoise.methods.learned.model import stride_for
from denoise.methods.learned.spectra import noise_features, resampling_matrix, separable
from inverse._shared.patches import dct_matrix
from inverse._shared.simd import LANES

from .gradients import LatticeTables, StagePasses

_CONTEXT_SIZE = 24  # how many numbers summarise the noise for all stages


@dataclass(frozen=True)
class Design:
    """A network's architecture.

    Each stage is (scale, shift, filters for brightness, filters for each colour difference).
    """

    axes: int
    channels: int
    hidden: int
    carried: int  # how many of the hidden channels go on from stage to stage
    stages: tuple[tuple[int, int, int, int], ...]

    @property
    def stride(self) -> int:
        return stride_for(self.axes)

    def multiply_adds(self) -> float:
        """Return the number of multiply-adds that the network takes for each pixel."""
        return sum(
            ((luma + 2 * chroma) * 2 * (64 + self.hidden) + 3**self.axes * self.hidden)
            / (self.stride * scale) ** self.axes
            for scale, _, luma, chroma in self.stages
        )


class Batch(NamedTuple):
    """Patches in units of their noise, with what the network is told. The first axis counts the examples."""

    clean: np.ndarray  # (example, channel, *space)
    noisy: np.ndarray
    spectra: np.ndarray  # (example, channel, 64)
    level: np.ndarray  # (example, *lattice)
    features: np.ndarray  # the `noise_features`
    error_floor: np.ndarray  # added to each patch's mean squared error in the loss


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32)


def _windowed_cosines(size: int, axes: int, count: int) -> Tensor:
    """Return the `count` windowed cosines of lowest frequency, with zero mean.

    They form a nearly tight frame, from which training starts.
    """
    taper = separable(np.sqrt(hann_window(size)), axes)
    order = np.argsort((np.indices((size,) * axes) ** 2).sum(axis=0).ravel(), kind="stable")
    bank = separable(dct_matrix(size), axes)[order[:count]] * taper
    bank[0] -= bank[0].mean()
    bank[1:] -= np.outer(bank[1:].sum(axis=1) / taper.sum(), taper)
    return _tensor(bank / np.linalg.norm(bank, axis=1, keepdims=True))


def _flat_indices(places: np.ndarray, side: int, axes: int) -> np.ndarray:
    """Extend a table of indices along one axis to all `axes` at once, as flat indices into a cube."""
    ones = np.ones_like(places)
    return reduce(
        lambda flat, _: np.kron(flat, ones) * side + np.kron(flat * 0 + 1, places), range(1, axes), places
    )


def _nearest_patches(lattice: Lattice, scale: int, side: int, axes: int) -> np.ndarray:
    """Return, for each patch of `lattice`, the flat index of the nearest in a lattice of another `scale`."""
    count = Lattice(lattice.stride, scale, 0).count(side)
    nearest = nearest_patches(lattice.count(side), lattice.scale, count, scale)
    return _flat_indices(nearest, count, axes)


def _lattice_tables(
    lattice: Lattice, previous_scale: int, counts: list[int], side: int, axes: int
) -> LatticeTables:
    count, stride = lattice.count(side), lattice.stride
    pixels = _flat_indices(
        lattice.pixels(side).reshape(-1, stride, lattice.scale).transpose(2, 0, 1), side, axes
    )
    cells = _flat_indices(np.add.outer(np.arange(count), [0, 1]), count + 1, axes)
    neighbours = np.add.outer(np.arange(count), [-1, 0, 1])
    exists = separable((neighbours >= 0) & (neighbours < count), axes)
    return LatticeTables(
        pixels.reshape(len(pixels), -1).astype(np.uint32),
        (cells * stride**axes).ravel()[:: LANES // stride**axes].copy(),
        np.where(exists, _flat_indices(neighbours, count, axes), -1),
        separable(lattice.weights(side), axes).astype(np.float32),
        _nearest_patches(lattice, previous_scale, side, axes),
        np.cumsum([0, *counts]),
    )


class TrainedStage(nn.Module):
    """One explicit step, u ← u − Lᵀ(α·d ⊙ Ku), for squares or cubes of a given side."""

    def __init__(self, design: Design, index: int, side: int) -> None:
        super().__init__()
        scale, shift, luma, chroma = design.stages[index]
        axes, hidden, size, width = design.axes, design.hidden, 2 * design.stride, luma + 2 * chroma
        self.counts = [luma, chroma, chroma] if chroma else [luma]
        self.banks = nn.ParameterList(_windowed_cosines(size, axes, count) for count in self.counts[:2])
        # L is K plus these, so the two learn together wherever they need not differ.
        self.bank_changes = nn.ParameterList(torch.zeros_like(bank) for bank in self.banks)
        self.encode = nn.Parameter(torch.randn(width, hidden) / (3 * width) ** 0.5)
        self.taps = nn.Parameter(torch.randn(3**axes, hidden) * 0.3 / 3 ** (axes - 1))
        self.taps.data[3**axes // 2] += 0.5
        self.decode = nn.Parameter(torch.randn(hidden, width) * 0.1 / (3 * hidden) ** 0.5)
        # It starts as plain shrinkage, from coefficients under the noise.
        gate = -1.0, 0.5, 0.8 if scale == 1 else 0.5, 1.0  # the direct term, the bias, α and the middle
        self.gate = nn.Parameter(torch.tensor(gate)[:, None].repeat(1, width))
        self.adapt = nn.Parameter(torch.zeros(_CONTEXT_SIZE + 1, width + hidden))

        lattice, previous_scale = Lattice(design.stride, scale, shift), design.stages[max(index - 1, 0)][0]
        tables = _lattice_tables(lattice, previous_scale, self.counts, side, axes)
        self.passes = StagePasses(tables, hidden, design.carried)
        self.cell_order = _flat_indices(np.arange(size).reshape(2, -1), size, axes).ravel()
        self.level_patch = _nearest_patches(lattice, 1, side, axes)
        self.scale_correction = scale ** (-axes / 2)  # keeps a filter's norm
        # Each pixel lies in two patches along each axis.
        self.gate_units = torch.tensor([[1], [1], [0.5**axes], [1]])
        self.dct_matrix = _tensor(separable(dct_matrix(size), axes).T)
        self.resampling_matrix = _tensor(separable(resampling_matrix(size, size, scale), axes))

    def effective_weights(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return K and L, the matrix from the noise's spectrum to its variance under K, and the gate.

        The filters are given zero mean, so that a step keeps the image's mean and ignores its offset.
        """
        bank, change = (
            torch.cat([banks[min(channel, 1)] for channel in range(len(self.counts))])
            for banks in (self.banks, self.bank_changes)
        )
        bank, synthesis = (functional.normalize(b - b.mean(1, keepdim=True)) for b in (bank, bank + change))
        return (
            bank * self.scale_correction,
            synthesis * self.scale_correction,
            (bank @ self.dct_matrix) ** 2 @ self.resampling_matrix,
            self.gate * self.gate_units,
        )

    def prepare(self, spectra: Tensor, level: np.ndarray, context: Tensor) -> list[Tensor]:
        """Give `passes` its weights for a batch, and return them. `spectra` is (channel, batch, 64)."""
        bank, synthesis, response, gate = self.effective_weights()
        variance = torch.cat([power @ rows.T for power, rows in zip(spectra, response.split(self.counts))], 1)
        gain, bias = (context @ self.adapt).split([len(bank), self.taps.shape[1]], 1)
        banks = bank[:, self.cell_order], synthesis[:, self.cell_order]
        weights = [variance.sqrt() * gain.exp(), bias, *banks, self.encode, self.taps, self.decode, gate]
        self.passes.load(level.take(self.level_patch, 1), *(w.detach().contiguous().numpy() for w in weights))
        return weights


class TrainedDiffusion(nn.Module):
    """The whole network, for squares or cubes of a given side."""

    def __init__(self, design: Design, side: int) -> None:
        super().__init__()
        self.design = design
        self.stages = nn.ModuleList(TrainedStage(design, index, side) for index in range(len(design.stages)))
        self.summarise = nn.Linear(
            len(noise_features(np.ones((design.channels, 64)), design.axes)), _CONTEXT_SIZE
        )
        passes = [stage.passes for stage in self.steps()]
        self._passes = list(zip([None, *passes], passes))  # each with the one before

    def steps(self) -> list[TrainedStage]:
        """Return the stages as a typed list."""
        return [stage for stage in self.stages if isinstance(stage, TrainedStage)]

    def _prepare(self, batch: Batch) -> list[Tensor]:
        context = torch.tanh(self.summarise(torch.from_numpy(batch.features)))
        context, spectra = functional.pad(context, (0, 1), value=1.0), torch.from_numpy(batch.spectra)
        level = batch.level.reshape(len(context), -1)
        return [w for stage in self.steps() for w in stage.prepare(spectra.transpose(0, 1), level, context)]

    def _denoise(self, batch: Batch, example: int) -> np.ndarray:
        u = batch.noisy[example].copy()
        for previous, passes in self._passes:
            passes.forward(example, u.reshape(len(u), -1), previous)
        return u

    def denoised(self, batch: Batch) -> np.ndarray:
        """Return the batch's patches as the network restores them."""
        self._prepare(batch)
        return np.array([self._denoise(batch, example) for example in range(len(batch.noisy))])

    def back_propagate(self, batch: Batch) -> float:
        """Return the loss, and add its gradient to the parameters'.

        The loss is the mean of each patch's log error, which is what a mean PSNR measures.
        """
        weights, losses = self._prepare(batch), []
        for example, (clean, floor) in enumerate(zip(batch.clean, batch.error_floor)):
            error = (self._denoise(batch, example) - clean).reshape(len(clean), -1)
            size = float(np.square(error).mean() + floor)
            losses.append(np.log(size))
            error *= 2 / (size * batch.clean.size)
            for previous, passes in reversed(self._passes):
                passes.backward(example, error, previous)
        gradients = [torch.from_numpy(g) for _, passes in self._passes for g in passes.gradients()]
        torch.autograd.backward(weights, gradients)
        return float(np.mean(losses))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the weights as the arrays that denoise/methods/learned/model.py reads."""
        tensors = {"summarise": torch.cat([self.summarise.weight.T, self.summarise.bias[None]])}
        for index, stage in enumerate(self.steps()):
            stage_tensors = dict(zip(("bank", "synthesis", "response", "gate"), stage.effective_weights()))
            stage_tensors |= {name: getattr(stage, name) for name in ("encode", "taps", "decode", "adapt")}
            tensors |= {f"{name}{index}": tensor for name, tensor in stage_tensors.items()}
        arrays = {name: tensor.detach().numpy() for name, tensor in tensors.items()}
        return {"stages": np.array(self.design.stages), "carried": np.array(self.design.carried), **arrays}
