"""The clean scenes that all examples are cut from."""

from pathlib import Path

import numpy as np

from . import pictures, volumes


class Scenes:
    """The training pictures, with `pool` synthetic ones of each family, or half as many volumes.

    With `set_aside`, the photographs are those that no training sees, on which designs are compared.
    """

    def __init__(self, folder: Path, axes: int, pool: int, seed: int, set_aside: bool = False) -> None:
        rng = np.random.default_rng(seed)
        if axes == 3:
            self.volumes = volumes.volumes(rng, pool // 2, folder)
            return
        self.photographs = pictures.photographs(folder, set_aside)
        self.graphics = pictures.graphics(rng, pool)
        self.specimens = pictures.specimens(rng, pool, pictures.micrographs(folder))
