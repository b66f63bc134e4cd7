"""Threads, forks, interrupts, memory, and an install that cannot be written to."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from denoise import denoise
from inverse._shared import compiled as _compiled

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def noisy(*shape):
    return np.indices(shape, "f4")[0] // 40 % 2 * 5 + np.random.default_rng(0).standard_normal(shape, "f4")


@pytest.mark.filterwarnings("ignore::inverse.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"method": "diffusion"}, {"tol": 0, "max_iter": 12}])
@pytest.mark.parametrize("shape", [(1500, 1500), (130, 130, 130), (700, 700, 3)])
def test_the_number_of_threads_changes_no_bit(monkeypatch, shape, options):
    image, results = noisy(*shape), []
    for threads in "1", "2", "5":
        monkeypatch.setenv("DENOISE_THREADS", threads)
        results.append(denoise(image, **options))
    assert all(np.array_equal(results[0], other) for other in results[1:])


def test_calls_from_several_threads():
    images = [noisy(1300, 1300) * k for k in (1, 2, 3, 4)]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(np.array_equal, pool.map(denoise, images), map(denoise, images)))


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_calls_from_forked_workers():
    image = noisy(1300, 1300)
    expected = denoise(image)  # the parent's threads are running when it forks
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(denoise, [image, image]).get(60)
    assert all(np.array_equal(result, expected) for result in results)


@pytest.mark.parametrize("shape", [(2000, 2000), (160, 160, 160)])
@pytest.mark.parametrize("photons", [False, True])
@pytest.mark.parametrize("method", ["learned", "diffusion"])
def test_extra_memory_is_under_four_copies(monkeypatch, shape, photons, method):
    monkeypatch.setenv("DENOISE_THREADS", "2")  # each thread has buffers of its own
    image = noisy(*shape)
    if photons:
        image = np.random.default_rng(0).poisson(np.indices(shape, "f4")[0] // 40 % 4 * 30 + 5).astype("f4")
    denoise(image, method=method)
    tracemalloc.start()
    denoise(image, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * image.nbytes


def test_a_busy_pool_keeps_no_array_alive(monkeypatch):
    monkeypatch.setenv("DENOISE_THREADS", "2")
    release, array = threading.Event(), np.ones(3)
    alive = weakref.ref(array)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(release.wait, 60)
        monkeypatch.setitem(_compiled._pools, os.getpid(), pool)
        assert _compiled.in_threads(array.__getitem__, [0, 1]) == [1, 1]
        del array
        kept = alive() is not None
        release.set()
    assert not kept


@posix
def test_ctrl_c_stops_a_long_run():
    program = (
        "import numpy, denoise\n"
        "image = numpy.random.default_rng(0).standard_normal((1500, 1500), 'f4')\n"
        "denoise.denoise(image, tol=0, step='const', max_iter=10**9, callback=lambda s: print(flush=True))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        try:
            run.stdout.readline()
            run.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in run.communicate(timeout=20)[1]
        finally:
            run.kill()


def test_kernels_work_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from inverse._shared.compiled import kernel

    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert kernel(lambda x: 2 * x)(21) == 42


@pytest.mark.parametrize(
    "change",
    [
        "del caching.FunctionCache",
        "sys.modules['numba.core.caching'] = None",
        "caching.FunctionCache = type('Changed', (), {'__init__': lambda self, function: None})",
    ],
)
def test_kernels_run_uncached_if_numbas_private_classes_change(change):
    program = (
        f"import sys, numba; from numba.core import caching; numba.njit(lambda: 0)(); {change};"
        "from inverse._shared.compiled import kernel; double = kernel(lambda x: 2 * x);"
        "print(double(21), len(double.signatures), type(double._cache).__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == [
        "42",
        "1",
        "NullCache",
    ]


def test_denoising_does_not_wait_for_deblurring_to_be_imported():
    program = (
        "import sys, denoise, denoise.cli; denoise.cli.options.denoise_parser();"
        "print('denoise.deblurring' in sys.modules, 'deblur' in dir(denoise), denoise.deblur.__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False True deblur\n"


def test_importing_loads_nothing_heavy():
    program = (
        "import sys, denoise, inverse; print(*{'numba', 'scipy', 'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", program]).strip()
