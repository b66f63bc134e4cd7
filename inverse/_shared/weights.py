"""Read the trained weights that are shipped with the package."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np


class WeightsError(OSError):
    """The installed weights cannot be used."""


@contextmanager
def opened_weights(path: Path, alternative: str) -> Iterator[Mapping[str, np.ndarray]]:
    """Open the archive at `path`. If it is missing or damaged, the error tells what to do instead."""
    try:
        with np.load(path, allow_pickle=False) as file:  # the archive's checksums show damage
            yield file
    except Exception as error:  # a damaged archive can raise nearly anything
        fault = "damaged" if path.exists() else "missing"
        raise WeightsError(
            f"{path}: these weights are {fault}; install denoise-inverse again, or {alternative}"
        ) from error
