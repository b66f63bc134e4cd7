"""Cholesky's method for banded matrices, with many right-hand sides."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import cholesky_banded
from scipy.linalg.blas import dtrmm, dtrsm

from .network import Solve


def banded_solver(bands: np.ndarray) -> Solve:
    """For the matrix whose column j holds `bands[..., j, :]` from the diagonal down. Overwrites `bands`.

    LAPACK's own solver takes one right-hand side at a time, and is several times slower.
    """
    bands = bands.reshape(-1, bands.shape[-1])
    count, width = len(bands), bands.shape[1] - 1
    factor = cholesky_banded(bands.T, overwrite_ab=True, lower=True, check_finite=False).T
    blocks = -(-count // width)
    padded = np.zeros(((blocks + 1) * width, width + 1))
    padded[:count], padded[count:, 0] = factor, 1.0
    # In blocks as wide as the band the factor is bidiagonal, with a triangle in each block.
    strides = padded.itemsize * np.array([width * (width + 1), 1, width])
    diagonal, below = (as_strided(padded.ravel()[at:], (blocks, width, width), strides) for at in (0, width))

    def solve(sources: np.ndarray) -> np.ndarray:
        fields = np.zeros((blocks, width, sources.shape[1]))
        fields.reshape(-1, sources.shape[1])[:count] = sources
        x = fields.transpose(0, 2, 1)  # in Fortran's order, so BLAS works in place, from the right
        for i in range(blocks):
            if i:
                x[i] -= dtrmm(1.0, below[i - 1], x[i - 1], side=1, trans_a=1)
            dtrsm(1.0, diagonal[i], x[i], side=1, lower=1, trans_a=1, overwrite_b=1)
        for i in reversed(range(blocks)):
            if i + 1 < blocks:
                x[i] -= dtrmm(1.0, below[i], x[i + 1], side=1)
            dtrsm(1.0, diagonal[i], x[i], side=1, lower=1, overwrite_b=1)
        return fields.reshape(-1, sources.shape[1])[:count]

    return solve
