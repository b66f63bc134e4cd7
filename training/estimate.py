"""The training of the noise estimate, whose network is defined in denoise/noise/network.py."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from denoise.arrays.field import Field
from denoise.arrays.sample import sample_of
from denoise.noise.colour import colour_mixing
from denoise.noise.features import (
    Features,
    band_means,
    band_of_coefficient,
    measure_features,
    quarter_coefficients,
    to_components,
)
from denoise.noise.network import BLOCKS, HEADS, Network, Output
from denoise.noise.patches import MAX_PLANES, cut_patches, draw_patches

from . import shots
from .backend import TORCH
from .noises import Shot
from .scenes import Scenes

_HIDDEN = 80
# The share of the examples with so many patches. Half of what an image gives teaches nearly as much.
_PATCHES = {128: 0.8, 256: 0.2}
# The share of the examples with each (channels, axes). A batch holds one such layout.
_LAYOUTS = {(1, 2): 0.49, (3, 2): 0.26, (2, 2): 0.02, (4, 2): 0.03, (1, 3): 0.2}
_CAMERA_SHARES = {1: 0.07, 2: 0.05, 3: 0.33, 4: 0.0}  # by the number of channels
_SIDES = {24: 0.02, 36: 0.03, 48: 0.04, 64: 0.09, 96: 0.08, 128: 0.2, 192: 0.34, 256: 0.2}
_OCTAVES = band_of_coefficient((0, 1, 2, 2, 3, 3, 3, 3))  # the bands in which a filter's error is worked out
_CHANCE_SCATTER = 0.15  # in the logarithm of a patch's power
_RISK_QUANTILE = 0.9


class EstimateRecipe(NamedTuple):
    examples: int = 140_000
    lookalikes: int = 64_000  # further examples, from `shots.random_lookalike`
    batch: int = 24  # of the smaller examples
    steps: int = 52_000
    rate: float = 2e-3


class Truth(NamedTuple):
    """What the network should find in one example. Powers are logarithms, in the unit of the features."""

    scene: np.ndarray  # (patch, component, octave): the clean picture's power
    level: np.ndarray  # (patch,)
    spectra: np.ndarray  # (component, coefficient), with a mean of 0
    labels: np.ndarray  # whether there is noise, and whether it varies by brightness, by place, and is white


def labelled_example(shot: Shot, count: int) -> tuple[Features, Truth] | None:
    """Return the features of `shot` with the truth about them, or None if it gives no patches."""
    patches = draw_patches([sample_of(Field(shot.noisy, 0))], count)
    if patches is None:
        return None
    mixing, _ = colour_mixing(patches.values[:, 0])
    components = to_components(patches.values, mixing)
    features, unit = measure_features(components, patches, patches.brightness.mean(axis=0) / patches.unit)

    def power(array: np.ndarray) -> np.ndarray:
        values = to_components(cut_patches(array, patches.corners), mixing) / (patches.unit * unit**0.5)
        coefficients = quarter_coefficients(values)
        # An offset of the whole patch is a bias, as clipping gives, and no denoiser can see it.
        means = coefficients[..., 0]
        means[:] = (means - means.mean(axis=2, keepdims=True)) * (4 / 3) ** 0.5
        return np.square(coefficients).mean(axis=2).swapaxes(0, 1)

    noise = power(shot.noisy - shot.clean)
    has_noise = bool(noise.any())
    if not has_noise:  # A drawing counts as having the error of its rounding.
        noise += (np.abs(mixing).max() / patches.unit) ** 2 / unit / 12
    noise += 1e-4 * noise.mean(axis=(1, 2), keepdims=True) + 1e-4 * np.median(noise.mean(axis=(1, 2))) + 1e-9
    level = noise.mean(axis=(1, 2))
    for _ in range(2):  # The level is measured best on whitened noise.
        # Patches with hardly any noise, which may have another spectrum, count for less.
        weights = np.minimum(level / np.median(level), 1)
        spectra = np.average(noise / level[:, None, None], 0, weights)
        spectra /= np.exp(np.log(spectra).mean())
        level = (noise / spectra).mean(axis=(1, 2))
    scene = power(shot.clean) @ band_means(_OCTAVES) + 1e-9
    labels = has_noise, shot.by_brightness, shot.by_place, shot.is_white
    return features, Truth(np.log(scene), np.log(level), np.log(spectra), np.array(labels))


def _random_shot(rng: Generator, scenes: dict[int, Scenes], is_lookalike: bool) -> Shot:
    channels, axes = list(_LAYOUTS)[rng.choice(len(_LAYOUTS), p=list(_LAYOUTS.values()))]
    side = int(rng.choice(list(_SIDES), p=list(_SIDES.values())))
    if is_lookalike:
        return shots.random_lookalike(rng, scenes[2], 3 if rng.random() < 0.38 else 1, max(side, 96))
    if axes == 3:
        # A larger volume would be sampled by tiles, and the patches' corners would lie in those.
        depth = int(rng.choice([2, 3, 6, 12, 16, 24, 32, 40]))
        return shots.random_volume(rng, scenes[3], depth, min(side, 60))
    return shots.random_picture(rng, scenes[2], channels, side, _CAMERA_SHARES[channels])


def make_examples(
    scenes: dict[int, Scenes], recipe: EstimateRecipe, seed: int
) -> dict[Any, list[list[np.ndarray]]]:
    """Return each example's features and truth in half precision, listed by their shapes."""
    by_shape: dict[Any, list[list[np.ndarray]]] = {}
    for number in range(recipe.examples + recipe.lookalikes):
        rng = np.random.default_rng([seed, number])
        count = int(rng.choice(list(_PATCHES), p=list(_PATCHES.values())))
        if example := labelled_example(_random_shot(rng, scenes, number >= recipe.examples), count):
            features, truth = example
            shape = *features.spectra.shape[:2], features.places.shape[1]
            by_shape.setdefault(shape, []).append([array.astype(np.float16) for array in (*features, *truth)])
    return by_shape


def _initial_weights(common: int, spectral: int) -> dict[str, torch.nn.Parameter]:
    """Return the network's weights, for so many features of a patch and of each of its components."""
    pooled, layers = _HIDDEN + HEADS, {}

    def add_two_layers(name: str, inputs: int, inner: int, outputs: int, scale: float) -> None:
        layers[f"{name}_in"] = inputs, inner, 1.0
        layers[f"{name}_out"], layers[f"{name}_direct"] = (inner, outputs, scale), (inputs, outputs, scale)

    add_two_layers("patch", common + MAX_PLANES * spectral, 112, _HIDDEN, 0.5)
    for block in range(BLOCKS):
        layers[f"block{block}_trust"] = _HIDDEN, HEADS, 0.5
        layers |= {f"block{block}_{kind}": (pooled, _HIDDEN, 0.5) for kind in ("all", "tones", "places")}
        layers |= {f"block{block}_own": (_HIDDEN, _HIDDEN, 1.0), f"block{block}_out": (_HIDDEN, _HIDDEN, 0.3)}
    layers |= {"summary_trust": (_HIDDEN, HEADS, 0.5), "own": (_HIDDEN, 2 + MAX_PLANES, 0.1)}
    add_two_layers("whole", pooled, 96, 8, 0.1)
    add_two_layers("component", spectral + MAX_PLANES + pooled, 128, 65, 0.05)
    weights = {}
    for name, (inputs, outputs, scale) in layers.items():
        weights[name] = torch.nn.Parameter(torch.randn(inputs, outputs) * scale / inputs**0.5)
        weights[f"{name}_bias"] = torch.nn.Parameter(torch.zeros(outputs))
    return weights


def losses(found: Output, truth: Truth) -> dict[str, Tensor]:
    """Return each term of the loss for each example.

    The main one is the error of a Wiener filter that is told this noise. Too much noise erases detail, and
    too little is mostly harmless, so in doubt the network learns to find less.
    """
    scene, level, spectra, labels = (torch.from_numpy(array) for array in truth)
    octaves = torch.from_numpy(band_means(_OCTAVES))
    shares = (octaves > 0).sum(0) / 63 / spectra.shape[1]
    true_bands, told_bands = (s.exp() @ octaves for s in (spectra, found.spectra))
    noise = level.exp()[..., None, None] * true_bands[:, None]
    # A patch's true level scatters by chance. Unless that is forgiven, blank patches push the estimate up.
    told_level = level + functional.softshrink(found.level - level, _CHANCE_SCATTER).clamp(max=30)
    told, scene = told_level.exp()[..., None, None] * told_bands[:, None], scene.exp()
    keep = functional.softplus(1 - told / (scene + noise), beta=40)
    error = (((1 - keep) ** 2 * scene + keep**2 * noise) @ shares).sum(2)
    variance = (noise @ shares).sum(2)
    # A patch's error counts against its own noise or the typical noise, whichever is larger.
    scale = variance + variance.median(1, keepdim=True).values
    harm = ((error / scale).mean(1) / (variance / scale).mean(1) + 0.04).log()

    floor = level.median(1, keepdim=True).values - 4
    misfit = torch.logaddexp(found.level, floor) - torch.logaddexp(level, floor)
    # Each coefficient counts by its share of the power, of the coefficients and of the octaves alike.
    importance = spectra.flatten(1).softmax(1).view_as(spectra) + (1 / 64 + octaves.sum(1) / 15) / len(
        spectra[0]
    )
    spectrum_misfit = found.spectra + misfit.mean(1)[:, None, None] - spectra
    has_noise = labels[:, 0]
    odds = functional.binary_cross_entropy_with_logits(found.odds, labels[:, :3], reduction="none")
    is_white = labels[:, 3:].expand_as(found.white_odds)
    white = functional.binary_cross_entropy_with_logits(found.white_odds, is_white, reduction="none")
    surprise = harm.detach() - found.risk

    def robust(values: Tensor) -> Tensor:
        return functional.smooth_l1_loss(values, torch.zeros_like(values), reduction="none", beta=0.1)

    return {
        "harm": harm,
        "level": 0.5 * (0.2 + 0.8 * has_noise) * robust(misfit).mean(1),
        "spectra": 0.5 * has_noise * (robust(spectrum_misfit) * importance).sum((1, 2)) / 3,
        "kinds": 0.06 * (2 * odds[:, 0] + has_noise * (odds[:, 1:].sum(1) + white.mean(1))),
        "risk": 0.2 * surprise * (_RISK_QUANTILE - 1.0 * (surprise < 0)),
    }


class EstimateTraining:
    """A `Training` by `recipe`, on the pictures in `folder` and `pool` synthetic scenes of each family."""

    def __init__(self, recipe: EstimateRecipe, folder: Path, pool: int, seed: int) -> None:
        torch.manual_seed(seed)
        self.settings, self.steps, self.rate = repr((recipe, pool, seed)), recipe.steps, recipe.rate
        self._batch, self._seed = recipe.batch, seed
        scenes = {2: Scenes(folder, 2, 3 * pool, seed), 3: Scenes(folder, 3, 2 * pool, seed)}
        by_shape = make_examples(scenes, recipe, seed)
        self._examples = [by_shape[shape] for shape in sorted(by_shape)]
        common, spectra, *_ = self._examples[0][0]
        self.parameters = _initial_weights(common.shape[-1], spectra.shape[-1])
        self.network = Network(self.parameters, TORCH)

    def batch(self, step: int) -> tuple[Features, Truth]:
        """Return examples of one shape."""
        rng, sizes = np.random.default_rng([self._seed, step, 1]), np.array([*map(len, self._examples)])
        examples = self._examples[rng.choice(len(sizes), p=sizes / sizes.sum())]
        size = self._batch * min(_PATCHES) // len(examples[0][0])
        rows = [examples[index] for index in rng.integers(len(examples), size=size)]
        columns = [torch.from_numpy(np.stack(column)).float().numpy() for column in zip(*rows)]
        return Features(*columns[: len(Features._fields)]), Truth(*columns[len(Features._fields) :])

    def uses_soap(self, name: str) -> bool:
        return self.parameters[name].ndim == 2 and min(self.parameters[name].shape) > 16

    def back_propagate(self, step: int) -> float:
        features, truth = self.batch(step)
        loss = torch.stack(list(losses(self.network(features), truth).values())).sum(0).mean()
        loss.backward()
        return loss.item()

    def arrays(self) -> dict[str, Any]:
        return {name: weight.detach().numpy() for name, weight in self.parameters.items()}
