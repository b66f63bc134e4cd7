"""Writes a result, or a series of them, as a NumPy array, a PNG picture, a VTK grid or a CSV table.

An array or a picture holds the level set's labels or the smooth model's resistivity. VTK and CSV files hold
every field.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from .._shared.safe_output import UserError
from .bodies import pixel_edges
from .colours import LABEL_COLOURS, ColourScale, Limits, displayed_values, opacity
from .result import Reconstruction

Results = Reconstruction | Mapping[int, Reconstruction]  # one result, or a series keyed by frame number
_PICTURE_WIDTH = 800  # small pictures are enlarged to at most this many pixels
_SEAM_COLOUR = (90, 90, 90)  # the grey between tiles
_COORDINATE_FORMAT = "%.12g"  # enough digits to keep the millimetres of map coordinates
_VALUE_FORMAT = "%.7g"
_VTK_QUAD = 9  # VTK's cell type for a quadrilateral


def _as_frames(result: Results) -> Sequence[Reconstruction]:
    return [result] if isinstance(result, Reconstruction) else list(result.values())


def write_npy(result: Results, file: IO[bytes]) -> None:
    """Write the labels, or a smooth model's resistivity. A series is stacked along a new first axis."""
    arrays = [frame.resistivity if frame.model == "smooth" else frame.labels for frame in _as_frames(result)]
    np.save(file, arrays[0] if len(arrays) == 1 else np.array(arrays))


def write_png(result: Results, file: IO[bytes], limits: Limits = None) -> None:
    """Write labels as palette indices, or a smooth model in colour between any given `limits`.

    The frames of a series, and the slices of a volume from the top down, are tiled.
    """
    from PIL import Image

    frames = _as_frames(result)
    if frames[0].model == "smooth":
        scale = ColourScale.from_results(frames, limits)
        colours = np.array([scale.to_rgba(displayed_values(frame), opacity(frame)) for frame in frames])
        image = Image.fromarray(_enlarge(_tile(colours.reshape(-1, *colours.shape[-3:]), 0)))
    else:
        labels = np.array([frame.labels for frame in frames], np.uint8)
        tiles = labels.reshape(-1, *labels.shape[-2:], 1)
        image = Image.fromarray(
            (tiles[0] if len(tiles) == 1 else _enlarge(_tile(tiles, len(LABEL_COLOURS))))[..., 0]
        )
        image.putpalette([*np.ravel(LABEL_COLOURS).tolist(), *_SEAM_COLOUR])
    image.save(file, format="PNG")


def _tile(tiles: np.ndarray, seam: int) -> np.ndarray:
    """Arrange the tiles in a roughly square grid, with the value `seam` between them."""
    from skimage.util import montage

    columns = int(np.ceil(np.sqrt(len(tiles))))
    shape, fill = (-(-len(tiles) // columns), columns), [seam] * tiles.shape[-1]
    return montage(tiles, grid_shape=shape, fill=fill, padding_width=int(len(tiles) > 1), channel_axis=-1)


def _enlarge(picture: np.ndarray) -> np.ndarray:
    """Enlarge a small picture by a whole factor, repeating its pixels."""
    zoom = max(1, _PICTURE_WIDTH // max(picture.shape[:2]))
    return picture.repeat(zoom, axis=0).repeat(zoom, axis=1)


def _named_fields(result: Results) -> dict[str, np.ndarray]:
    """Return every image in the result by name. In a series, each name ends in the frame number."""
    fields, frames = {}, {1: result} if isinstance(result, Reconstruction) else result
    for number, frame in frames.items():
        pictures = (frame.resistivity, frame.change, frame.sensitivity, frame.labels)
        for name, picture in zip(("resistivity", "change", "sensitivity", "label"), pictures):
            if picture is not None:
                fields[name if len(frames) == 1 else f"{name}_{number}"] = picture
    return fields


def _grid_points(result: Reconstruction, axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the points of the grid spanned by `axes`, as (x, y, z) in the survey file's coordinates.

    `axes` are in the same order as `result.axes`.
    """
    grid = np.meshgrid(*axes, indexing="ij")
    return result.survey.locate(np.column_stack([coordinate.ravel() for coordinate in grid[::-1]]))


def write_csv(result: Results, file: IO[bytes]) -> None:
    """Write a row of coordinates and field values for each pixel that is not in the air."""
    frames = _as_frames(result)
    fields, inside = _named_fields(result), ~np.isnan(frames[0].resistivity)
    points = _grid_points(frames[0], list(frames[0].axes.values()))[inside.ravel()]
    table = np.column_stack([points, *(field[inside] for field in fields.values())])
    formats = [_COORDINATE_FORMAT] * 3 + [_VALUE_FORMAT] * len(fields)
    np.savetxt(file, table, formats, ",", header=",".join([*"xyz", *fields]), comments="")


def write_vtk(result: Results, file: IO[bytes]) -> None:
    """Write legacy VTK: structured points for a volume, or quadrilaterals in 3D space for a section."""
    frames = _as_frames(result)
    first, fields = frames[0], _named_fields(result)

    def write(header: str, table: np.ndarray, number_format: str) -> None:
        np.savetxt(file, table, number_format, header=header, comments="")

    file.write(b"# vtk DataFile Version 3.0\n0 background, 1 resistive, 2 conductive\nASCII\n")
    edges = [pixel_edges(centres) for centres in first.axes.values()]
    if first.labels.ndim == 3:
        origin = _grid_points(first, [edge.min(keepdims=True) for edge in edges])
        counts = np.array([[len(edge) for edge in edges[::-1]]])
        spacing = np.abs([[edge[1] - edge[0] for edge in edges[::-1]]])
        write("DATASET STRUCTURED_POINTS", counts, "DIMENSIONS %d %d %d")
        write("", origin, "ORIGIN" + f" {_COORDINATE_FORMAT}" * 3)
        write("", spacing, "SPACING" + f" {_COORDINATE_FORMAT}" * 3)
        cells = {name: field[::-1, ::-1].reshape(-1, field.shape[-1]) for name, field in fields.items()}
    else:
        inside = ~np.isnan(first.resistivity)
        (row, column), width = np.nonzero(inside), len(edges[1])
        corners = (row * width + column)[:, None] + [width, width + 1, 1, 0]
        used, corners = np.unique(corners, return_inverse=True)
        write(
            f"DATASET UNSTRUCTURED_GRID\nPOINTS {len(used)} double",
            _grid_points(first, edges)[used],
            _COORDINATE_FORMAT,
        )
        write(f"CELLS {len(row)} {5 * len(row)}", corners.reshape(-1, 4), "4 %d %d %d %d")
        write(f"CELL_TYPES {len(row)}", np.full(len(row), _VTK_QUAD), "%d")
        cells = {name: field[inside] for name, field in fields.items()}
    # A viewer shows the SCALARS field first.
    main_field = list(cells)[0 if first.model == "smooth" else -1]
    scalars = cells.pop(main_field)
    file.write(f"CELL_DATA {scalars.size}\nFIELD FieldData {len(cells)}\n".encode())
    for name, values in cells.items():
        write(f"{name} 1 {values.size} {_vtk_type(values)}", values, _VALUE_FORMAT)
    write(f"SCALARS {main_field} {_vtk_type(scalars)} 1\nLOOKUP_TABLE default", scalars, _VALUE_FORMAT)


def _vtk_type(values: np.ndarray) -> str:
    return "double" if values.dtype.kind == "f" else "int"


WRITERS: dict[str, Callable[..., None]] = {
    ".npy": write_npy,
    ".png": write_png,
    ".vtk": write_vtk,
    ".csv": write_csv,
}


def output_paths(
    path: Path | None, survey: Path, volume: bool, *, smooth: bool = False, series: bool = False
) -> list[Path]:
    """Return the paths of the files to write.

    A `path` with a suffix names the only file. If it is a folder, has no suffix or is None, the default files
    for this kind of result are written.
    """
    content = "resistivity" if smooth else "labels"
    if path is None or path.is_dir():
        path = (path or survey.parent) / f"{survey.stem}_{content}"
    elif path.suffix:
        if path.suffix.lower() not in WRITERS:
            raise UserError(f"{path}: {'images' if smooth else 'labels'} are written as {', '.join(WRITERS)}")
        return [path]
    # Text formats are large, so only some kinds of result get them by default.
    text_suffixes = [] if series else [".vtk", ".csv"] if smooth else [".vtk"] if volume else []
    return [path.with_name(path.name + suffix) for suffix in (".npy", ".png", *text_suffixes)]
