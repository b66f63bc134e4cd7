"""Writes the labels as a NumPy array, a PNG picture or a VTK volume."""

from pathlib import Path
from typing import IO

import numpy as np

from .._safe_output import UserError
from .inversion import Reconstruction

COLOURS = ((240, 240, 236), (38, 110, 180), (214, 84, 40))  # background, resistive, conductive
_PICTURE_WIDTH, _SEAM = 800, (90, 90, 90)  # pixels that a volume's slices are enlarged to; the grey between


def write_npy(result: Reconstruction, file: IO[bytes]) -> None:
    np.save(file, result.labels)


def write_png(result: Reconstruction, file: IO[bytes]) -> None:
    """A palette picture whose indices are the labels. A volume is tiled as slices, from the top down."""
    from PIL import Image

    picture = result.labels
    if picture.ndim == 3:
        from skimage.util import montage

        across = int(np.ceil(np.sqrt(len(picture))))
        down = -(-len(picture) // across)
        tiles = montage(picture, grid_shape=(down, across), fill=len(COLOURS), padding_width=1)
        zoom = max(1, _PICTURE_WIDTH // max(tiles.shape))
        picture = tiles.repeat(zoom, axis=0).repeat(zoom, axis=1)
    image = Image.fromarray(np.ascontiguousarray(picture, np.uint8))
    image.putpalette([*np.ravel(COLOURS).tolist(), *_SEAM])
    image.save(file, format="PNG")


def write_vtk(result: Reconstruction, file: IO[bytes]) -> None:
    """Legacy VTK structured points, with one label for each cell."""
    centres = [np.sort(result.axes[name]) for name in "xyz"]
    sizes = [float(axis[1] - axis[0]) for axis in centres]
    header = (
        "# vtk DataFile Version 3.0\n0 background, 1 resistive, 2 conductive\nASCII\n"
        "DATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {' '.join(str(len(axis) + 1) for axis in centres)}\n"
        f"ORIGIN {' '.join(f'{axis[0] - size / 2:.12g}' for axis, size in zip(centres, sizes))}\n"
        f"SPACING {' '.join(f'{size:.12g}' for size in sizes)}\n"
        f"CELL_DATA {result.labels.size}\nSCALARS label int 1\nLOOKUP_TABLE default"
    )
    np.savetxt(file, result.labels[::-1, ::-1].reshape(-1, len(centres[0])), "%d", header=header, comments="")


WRITERS = {".npy": write_npy, ".png": write_png, ".vtk": write_vtk}


def label_paths(path: Path | None, survey: Path, volume: bool) -> list[Path]:
    """The file that `path` names, or one of each kind if it is a folder, has no suffix or is not given."""
    if path is None or path.is_dir():
        path = (path or survey.parent) / f"{survey.stem}_labels"
    elif path.suffix:
        if path.suffix.lower() not in WRITERS:
            raise UserError(f"{path}: labels are written as {', '.join(WRITERS)}")
        if path.suffix.lower() == ".vtk" and not volume:
            raise UserError(f"{path}: VTK is for 3D surveys, and this one is 2D; write .npy or .png")
        return [path]
    return [path.with_name(path.name + suffix) for suffix in WRITERS if volume or suffix != ".vtk"]
