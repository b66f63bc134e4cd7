"""PyTorch as the array library of the noise estimate's network, with a faster matrix product."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from denoise.noise.network import Backend
from inverse._shared.matrix_product import TILE_ROWS
from inverse._shared.simd import LANES

from .products import product

_CACHED_ROWS = 256


class _Product(torch.autograd.Function):
    """Many rows times a small matrix, by `product`, which takes a third of PyTorch's time."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor) -> Tensor:
        ctx.arrays = rows.detach().numpy(), matrix.detach().numpy()
        result = torch.empty(len(rows), matrix.shape[1])
        product(*ctx.arrays, result.numpy(), False)
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        (rows, matrix), g_result = ctx.arrays, gradients[0].contiguous().numpy()
        g_rows, g_matrix = torch.empty(rows.shape), torch.zeros(matrix.shape)
        if ctx.needs_input_grad[0]:
            product(g_result, np.ascontiguousarray(matrix.T), g_rows.numpy(), False)
        for start in range(0, len(rows), _CACHED_ROWS):
            part = slice(start, start + _CACHED_ROWS)
            product(rows[part].T, g_result[part], g_matrix.numpy(), True)
        return g_rows if ctx.needs_input_grad[0] else None, g_matrix


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    fits_tiles = b.shape[-1] % LANES == a.requires_grad * len(b) % LANES == 0
    if b.ndim == 2 and fits_tiles and min(a.shape[-2:]) >= TILE_ROWS:
        return _Product.apply(a.reshape(-1, len(b)), b).view(*a.shape[:-1], -1)
    return a @ b


def _solve(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.solve(a.double(), b.double()).float()


TORCH = Backend(torch, torch.from_numpy, _matmul, torch.relu, _solve)
