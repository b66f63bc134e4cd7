"""The trained weights, and the stages that they give for one noise spectrum."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np

from inverse._shared.weights import opened_weights

from .geometry import Lattice
from .spectra import noise_features

WEIGHTS = Path(__file__).with_name("weights")

# The weights were trained with these three, so changing one means training again.
SATURATION = np.float32(0.25)  # the network sees x / (1 + x/4) for a coefficient of x deviations
# In deviations. As in Huber's penalty, no edge or star loses more than a bounded amount.
FLUX_LIMIT = np.float32(8)
HIDDEN_MAX = np.float32(32)  # bounds the hidden state, so that it fits a fixed-point number
PATCH_SAMPLES = 64

_STAGE_ARRAY_NAMES = ("bank", "synthesis", "response", "gate", "encode", "taps", "decode", "adapt")


@dataclass(frozen=True, eq=False)
class Weights:
    """The trained weights of one step, u ← u − Lᵀ(α·d ⊙ Ku). `reference.step` shows what each array does."""

    lattice: Lattice
    axes: int
    counts: tuple[int, ...]  # the number of filters for each channel that the step changes
    carried: int  # how many of the hidden channels go on to the next stage
    white_context: np.ndarray  # the summary of white, even noise, as `adapted` takes it
    bank: np.ndarray  # (filter, sample): K
    synthesis: np.ndarray  # (filter, sample): L, which starts its training as K
    response: np.ndarray  # (filter, coefficient): from the noise's spectrum to its variance under each filter
    gate: np.ndarray  # (4, filter): the direct term, the bias, α, and the middle of the range of 2d
    encode: np.ndarray  # (filter, hidden)
    taps: np.ndarray  # (neighbour, hidden)
    decode: np.ndarray  # (hidden, filter)
    # (context, filter + hidden): how the spectrum's shape changes the deviations and the bias
    adapt: np.ndarray

    def adapted(self, spectra: np.ndarray, context: np.ndarray) -> "Stage":
        """Return the stage for noise with these (channel, coefficient) `spectra`, and their summary."""
        powers = spectra[: len(self.counts)].repeat(self.counts, axis=0)
        variance, changes = np.einsum("fc,fc->f", self.response, powers), context @ self.adapt
        gain, bias = changes[: len(variance)], changes[len(variance) :]
        return Stage(self, np.sqrt(variance) * np.exp(gain), bias)

    @cached_property
    def limit(self) -> float:
        """The stability limit of the step where d is 1. A sample lies in two patches along each axis."""
        luma = slice(self.counts[0])
        gain = np.linalg.norm(self.synthesis[luma].T * self.gate[2, luma] @ self.bank[luma], 2)
        return float(2 / ((2 * self.lattice.scale) ** self.axes * gain))


@dataclass(frozen=True, eq=False)
class Stage:
    """One step's weights, adapted to a noise spectrum."""

    weights: Weights
    deviation: np.ndarray  # (filter,): the noise's deviation under each filter
    bias: np.ndarray  # (hidden,)


def stride_for(axes: int) -> int:
    """Return the stride for this many axes. A patch is two strides wide, and has 64 samples."""
    return 4 if axes == 2 else 2


def _context(features: np.ndarray, summarise: np.ndarray) -> np.ndarray:
    """Return the summary of the noise's `features` that all stages share."""
    return np.concatenate([np.tanh(features @ summarise[:-1] + summarise[-1]), [1]], dtype=np.float32)


@cache
def _load(path: Path, axes: int) -> tuple[np.ndarray, list[Weights]]:
    """Read a file of weights, and return what `load_network` does."""
    with opened_weights(path, "use method 'diffusion'") as file:
        summarise = file["summarise"]
        return summarise, [
            Weights(
                Lattice(stride_for(axes), scale, shift),
                axes,
                (luma, chroma, chroma) if chroma else (luma,),
                int(file["carried"]),
                _context(np.zeros(len(summarise) - 1), summarise),
                *(file[f"{name}{index}"] for name in _STAGE_ARRAY_NAMES),
            )
            for index, (scale, shift, luma, chroma) in enumerate(file["stages"].tolist())
        ]


@cache
def _path(folder: Path, channels: int, axes: int) -> Path:
    return folder / f"{'volume' if axes == 3 else 'colour' if channels == 3 else 'grey'}.npz"


def load_network(channels: int, axes: int) -> tuple[np.ndarray, list[Weights]]:
    """Return the matrix that summarises the noise's spectrum for all stages, and each stage's weights."""
    return _load(_path(WEIGHTS, channels, axes), axes)


def stages_for(spectra: np.ndarray, axes: int, elongation: float = 1.0, is_even: bool = True) -> list[Stage]:
    """Return the network's stages, adapted to noise with these (channel, coefficient) `spectra`.

    The channels are either a single one or an image's three opponent colours. `elongation` is the voxels'
    length over their width, and `is_even` says that the noise has the same level everywhere.
    """
    path = _path(WEIGHTS, len(spectra), axes)
    return [*_adapted_stages(path, spectra.astype(np.float32).tobytes(), axes, elongation, is_even)]


@lru_cache(8)  # All white noise has the same stages, and so have the tiles and frames of one image.
def _adapted_stages(path: Path, powers: bytes, axes: int, elongation: float, is_even: bool) -> list[Stage]:
    summarise, steps = _load(path, axes)
    spectra = np.frombuffer(powers, np.float32).reshape(-1, PATCH_SAMPLES)
    context = _context(noise_features(spectra, axes, elongation, is_even), summarise)
    return [weights.adapted(spectra, context) for weights in steps]
