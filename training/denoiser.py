"""The training of one denoising network."""

from pathlib import Path
from typing import Any

import torch

from .examples import Examples
from .network import TrainedDiffusion
from .recipes import Recipe
from .scenes import Scenes


class DenoiserTraining:
    """A `Training` by `recipe`, on the pictures in `folder` and `pool` synthetic scenes of each family."""

    def __init__(self, recipe: Recipe, folder: Path, pool: int, seed: int) -> None:
        torch.manual_seed(seed)
        self.settings, self.steps, self.rate = repr((recipe, pool, seed)), recipe.steps, recipe.rate
        self.network = TrainedDiffusion(recipe.design, recipe.side)
        self.examples = Examples(recipe, Scenes(folder, recipe.design.axes, pool, seed), seed)
        self.parameters = dict(self.network.named_parameters())

    def uses_soap(self, name: str) -> bool:
        return "bank" in name or "code" in name

    def back_propagate(self, step: int) -> float:
        return self.network.back_propagate(self.examples.batch(step))

    def arrays(self) -> dict[str, Any]:
        return self.network.arrays()
