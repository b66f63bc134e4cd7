"""The clean scenes that all examples are cut from."""

from pathlib import Path

import numpy as np

from . import pictures, specimens, volumes


class Scenes:
    """The training pictures, with `pool` synthetic ones of each family, or half as many volumes.

    A quarter as many retouched variants join the photographs. With `set_aside`, the photographs are those
    that no training sees, on which designs are compared.
    """

    def __init__(self, folder: Path, axes: int, pool: int, seed: int, set_aside: bool = False) -> None:
        rng = np.random.default_rng(seed)
        if axes == 3:
            self.volumes = volumes.volumes(rng, pool // 2, folder)
            return
        plain = pictures.photographs(folder, set_aside)
        originals = plain[::4]
        variants = [pictures.retouched(rng, originals[n % len(originals)]) for n in range(pool // 4)]
        self.photographs = plain + variants
        self.graphics = pictures.graphics(rng, pool)
        kinds = pictures.texture, pictures.pebbles, pictures.blades
        self.textures = [kinds[n % len(kinds)](rng).astype(np.float32) for n in range(pool // 4)]
        self.specimens = specimens.specimens(rng, pool, folder, plain)
