"""Small patches of an array and their cosine transforms, from which noise is estimated."""

import math
from functools import cache, lru_cache, reduce

import numpy as np

_PATCH_SHAPES = {1: (16,), 2: (8, 8), 3: (4, 8, 8)}  # by the number of axes
_MAX_SERIAL_PRODUCT = 2**18  # multiplications; OpenBLAS shares a larger product among its threads


def patch_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the patches for an array of this `shape`."""
    return tuple(map(min, _PATCH_SHAPES.get(len(shape), (1,) * (len(shape) - 2) + _PATCH_SHAPES[2]), shape))


def extract_patches(array: np.ndarray, patch: tuple[int, ...], max_count: int) -> np.ndarray:
    """Return up to about `max_count` patches, as (..., patch, sample), from a grid over the last axes.

    They overlap only where the array is too small to give a few hundred otherwise.
    """
    leading_axes = array.ndim - len(patch)
    shape = array.shape[leading_axes:]
    strides = patch
    while max(strides) > 1 and math.prod(n // s for n, s in zip(shape, strides)) < 256:
        strides = tuple(max(s // 2, 1) for s in strides)
    grid = tuple((n - p) // s + 1 for n, p, s in zip(shape, patch, strides))
    byte_strides = array.strides[leading_axes:]
    windows = np.lib.stride_tricks.as_strided(
        array,
        (*array.shape[:leading_axes], *grid, *patch),
        (*array.strides[:leading_axes], *(step * s for step, s in zip(byte_strides, strides)), *byte_strides),
        writeable=False,
    )
    if math.prod(grid) > max_count:
        windows = windows[(slice(None),) * leading_axes + scattered_indices(grid, max_count)]
    return windows.reshape(*array.shape[:leading_axes], -1, math.prod(patch))


@lru_cache(16)
def scattered_indices(grid: tuple[int, ...], count: int) -> tuple[np.ndarray, ...]:
    """Return `count` indices into `grid`: one in each of as many equal runs, at irregular positions."""
    runs = np.arange(count)
    return np.unravel_index(((runs + runs * 0.618034 % 1) * (math.prod(grid) / count)).astype(int), grid)


def dct_matrix(size: int) -> np.ndarray:
    """Return the orthonormal DCT-II as a matrix, with a row for each frequency."""
    rows = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@cache
def _patch_cosines(patch: tuple[int, ...]) -> np.ndarray:
    """Return the transposed matrix of the DCT of a flattened patch."""
    return np.ascontiguousarray(reduce(np.kron, map(dct_matrix, patch)).T, np.float32)


def blocked_matmul(patches: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return `patches @ matrix` in float32, in blocks so small that BLAS keeps each on one thread."""
    rows = patches.reshape(-1, len(matrix)).astype(np.float32, copy=False)
    result = np.empty((*patches.shape[:-1], matrix.shape[1]), np.float32)
    out, block = result.reshape(len(rows), matrix.shape[1]), _block_rows(len(rows), matrix.size)
    blocked = len(rows) // block * block
    np.matmul(
        rows[:blocked].reshape(-1, block, len(matrix)), matrix, out[:blocked].reshape(-1, block, out.shape[1])
    )
    if blocked < len(rows):
        out[blocked:] = rows[blocked:] @ matrix
    return result


@lru_cache(256)
def _block_rows(rows: int, matrix_size: int) -> int:
    """Return the rows in a block: all of them if they are few enough, or else a power of two."""
    most = max(_MAX_SERIAL_PRODUCT // matrix_size, 1)
    return rows if 0 < rows <= most else 1 << (most.bit_length() - 1)


def cosine_transform(patches: np.ndarray, patch: tuple[int, ...]) -> np.ndarray:
    """Return the orthonormal DCT of each flattened patch, whose shape was `patch`."""
    return blocked_matmul(patches, _patch_cosines(patch))


@cache
def coefficient_frequencies(patch: tuple[int, ...]) -> np.ndarray:
    """Return each coefficient's frequency within the plane of the patch's two longest axes, from 0 to 1."""
    plane = np.argsort(patch, kind="stable")[-2:]
    index = np.indices(patch).reshape(len(patch), -1)[plane].sum(axis=0)
    return index / max(index.max(), 1)
