"""Cholesky's method for banded matrices, with many right-hand sides."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import cholesky_banded
from scipy.linalg.blas import dtrmm, dtrsm


def solve_banded(band: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Row j of `band` is column j of a symmetric positive definite matrix, from the diagonal down.

    LAPACK's own solver takes one right-hand side at a time, and is several times slower.
    """
    count, width = len(band), band.shape[1] - 1
    blocks = -(-count // width)
    factor, fields = np.zeros(((blocks + 1) * width, width + 1)), np.zeros((blocks * width, sources.shape[1]))
    factor[:count], factor[count:, 0], fields[:count] = band, 1.0, sources
    factor = cholesky_banded(factor.T, overwrite_ab=True, lower=True, check_finite=False).T
    # In blocks as wide as the band the factor is bidiagonal, with a triangle in each block.
    strides = factor.itemsize * np.array([width * (width + 1), 1, width])
    diagonal, below = (as_strided(factor.ravel()[at:], (blocks, width, width), strides) for at in (0, width))
    x = fields.reshape(blocks, width, -1).transpose(0, 2, 1)  # in Fortran's order, so BLAS works in place
    for i in range(blocks):
        if i:
            x[i] -= dtrmm(1.0, below[i - 1], x[i - 1], side=1, trans_a=1)
        dtrsm(1.0, diagonal[i], x[i], side=1, lower=1, trans_a=1, overwrite_b=1)
    for i in reversed(range(blocks)):
        if i + 1 < blocks:
            x[i] -= dtrmm(1.0, below[i], x[i + 1], side=1)
        dtrsm(1.0, diagonal[i], x[i], side=1, lower=1, overwrite_b=1)
    return fields[:count]
