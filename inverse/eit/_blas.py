"""Keeps the BLAS to one thread while a survey is simulated or inverted."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (a library can only be limited once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each bring a BLAS. Alternating between their thread pools doubles a tank's time."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
