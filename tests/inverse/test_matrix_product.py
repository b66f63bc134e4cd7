"""The kernels' matrix product, against NumPy's exact integers, in the code for each kind of processor."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from inverse._shared.compiled import kernel
from inverse._shared.matrix_product import (
    SHORT_MAX,
    largest_scales,
    multiply,
    packed_floats,
    packed_shorts,
)


@kernel
def product(a, pitch, offsets, b, out, rows, columns):
    multiply(a, 0, pitch, offsets, len(offsets), b, 0, out, rows, columns)


@pytest.mark.parametrize("columns", [16, 32, 48, 64, 80, 144])
def test_floats_with_overlapping_rows(columns):
    rng = np.random.default_rng(0)
    a, b = rng.integers(-99, 99, 200).astype("f4"), rng.integers(-99, 99, (7, columns))
    offsets, out = rng.integers(0, 100, 7), np.empty(12 * columns, "f4")
    product(a, 4, offsets, packed_floats(b), out, 12, columns)
    np.testing.assert_array_equal(out.reshape(12, -1), a[4 * np.arange(12)[:, None] + offsets] @ b)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("columns", [16, 48, 96])
def test_integers_are_exact_and_even_the_worst_sums_fit(columns, signed):
    matrix = np.random.default_rng(0).standard_normal((64, columns))
    b = np.rint(matrix * largest_scales(matrix, signed=signed)).astype(int)
    a = SHORT_MAX * np.concatenate([np.sign(b.T), -np.sign(b.T)] * 3).clip(-int(signed), 1)
    out = np.empty(len(a) * columns, "i4")
    product(a.astype("i2").ravel(), 32, np.arange(32), packed_shorts(b), out, len(a), columns)
    np.testing.assert_array_equal(out.reshape(len(a), -1), a @ b)
    assert np.abs(a @ b).max(axis=0).min() > 0.99 * 2**31


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
@pytest.mark.parametrize("features", ["", "+sse2", "+avx,+avx2,+fma"], ids=["as for ARM", "SSE2", "AVX2"])
def test_other_processors(features, tmp_path):
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, __file__], env=os.environ | settings, check=True)


if __name__ == "__main__":
    test_floats_with_overlapping_rows(48)
    test_integers_are_exact_and_even_the_worst_sums_fit(48, signed=True)
