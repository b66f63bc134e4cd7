import numpy as np
import pytest

from denoise.files.output import Output
from denoise.files.source import open_source


@pytest.fixture
def rewrite(tmp_path):
    """Send a file through the readers and writers, and return the output's path and the notes."""

    def rewrite(path, suffix=None, change=lambda pixels: pixels, **options):
        source = open_source(path, **options)
        arrays = source.read()
        for pixels, header in zip(arrays, source.headers, strict=True):
            assert (pixels.shape, pixels.dtype) == (header.shape, header.dtype)
        target = tmp_path / f"out{suffix or path.suffix}"
        notes = Output(target, source, source.headers).write([change(pixels) for pixels in arrays])
        return target, " ".join(source.notes + notes)

    return rewrite


@pytest.fixture
def rgb():
    """A smooth picture with no symmetry."""
    y, x = np.mgrid[:40, :56]
    return np.stack([4 * x + 10, 5 * y + 20, 2 * x + 3 * y], axis=-1).astype(np.uint8)
