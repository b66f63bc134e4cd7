"""The noise level by place: a grid of nodes that spans an image from its first pixel to its last."""

from collections.abc import Sequence

import numpy as np

from ..arrays.boxes import Box, extent, joining_axis


def interpolate(nodes: np.ndarray, shape: Sequence[int], box: Box) -> np.ndarray:
    """Return the grid's value at each pixel of `box`, in an image of this `shape`, as read-only float32.

    A value depends only on the pixel's position in the image, so blocks agree to the bit where they overlap.
    """
    positions = [
        np.arange(s.start, s.stop).clip(max=n - 1) * (count - 1) / max(n - 1, 1)
        for s, n, count in zip(box, shape, nodes.shape)
    ]
    values = nodes[tuple(slice(int(at[0]), int(at[-1]) + 2) for at in positions)].astype(np.float32)
    for axis, at in reversed(list(enumerate(positions))):  # The largest pass then copies whole rows.
        if values.shape[axis] > 1:
            below = at.astype(int)
            fraction = (at - below).astype(np.float32).reshape(-1, *[1] * (values.ndim - axis - 1))
            rise = np.diff(values, axis=axis).take(below - below[0], axis, mode="clip")
            rise *= fraction
            values = np.add(rise, values.take(below - below[0], axis), out=rise)
    return np.broadcast_to(values, extent(box))


def interpolate_tiles(nodes: np.ndarray, shape: Sequence[int], boxes: Sequence[Box]) -> np.ndarray:
    """Return the grid's values in `boxes`, side by side as the tiles of a sample are."""
    tiles = [interpolate(nodes, shape, box) for box in boxes]
    return tiles[0] if len(tiles) == 1 else np.concatenate(tiles, joining_axis(shape))


def node_indices(shape: Sequence[int], max_nodes: int) -> list[np.ndarray]:
    """Return, for each axis, the pixels nearest to the nodes of a grid that has about `max_nodes` at most."""
    share = min(max_nodes / np.prod(shape, dtype=float), 1) ** (1 / max(sum(n > 1 for n in shape), 1))
    return [np.linspace(0, n - 1, max(int(share * n), min(n, 2))).round().astype(int) for n in shape]


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the root mean square of values that are not negative, even if their squares would overflow."""
    unit = values.max() or 1
    return unit * np.sqrt(np.mean(np.square(values / unit), axis, dtype=float))
