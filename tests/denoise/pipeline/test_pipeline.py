"""The pipeline as a script or a GUI calls it."""

import subprocess
import sys
import threading
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise import deblur, denoise
from denoise.methods import METHODS, Method
from denoise.pipeline import Deblurring, Denoising, Listener, Request, memory, run
from inverse._shared.compiled import prefer_numpy


class Recorder(Listener):
    def __init__(self):
        self.notes, self.counts, self.done = [], [], []

    def note(self, text, path=None):
        self.notes.append((path, text))

    def progress(self, label, total=None, unit="step"):
        return nullcontext(lambda *_: self.counts.append(unit))

    def finished(self, job, total):
        self.done.append((job.input.name, total))


@pytest.fixture(autouse=True)
def image(tmp_path, monkeypatch, cameraman):
    monkeypatch.chdir(tmp_path)
    noisy = cameraman[40:100, 80:150] + np.random.default_rng(0).normal(0, 12, (60, 70))
    np.save("a.npy", noisy)
    return noisy


def names():
    return sorted(path.name for path in Path().iterdir())


def test_the_results_are_those_of_the_functions(image):
    heard = Recorder()
    (job,) = run(Request(["a.npy"]), Denoising(strength=1.5), heard)
    with prefer_numpy():  # as the pipeline does a small job
        expected, report = denoise(image, strength=1.5, full_output=True)
    np.testing.assert_allclose(np.load("a_denoised.npy"), expected, atol=1e-6)
    assert job.runs[0].report.sigma == report.sigma and heard.counts == ["step"] * report.iterations
    (job,) = run(Request([Path("a.npy")], Path("sharp"), format="tif"), Deblurring("gaussian:1", max_iter=2))
    with pytest.warns(UserWarning, match="without converging"):
        expected = deblur(image, "gaussian:1", max_iter=2)
    assert job.output == Path("sharp", "a_deblurred.tif") and not job.runs[0].report.converged
    np.testing.assert_allclose(tifffile.imread(job.output), expected, atol=1e-6)


@pytest.mark.parametrize("task", [Denoising, partial(Deblurring, "gaussian:1")])
def test_arguments_that_each_part_sets_are_accepted_and_overridden(task):
    run(Request(["a.npy"], "plain.npy"), task(method="irls"))
    extra = {"channel_axis": None, "spacing": None, "mask": None, "callback": lambda state: None}
    run(Request(["a.npy"], "extra.npy"), task(method="irls", **extra))
    assert np.array_equal(np.load("extra.npy"), np.load("plain.npy"))


def test_a_batch_tells_its_listener_in_order(image):
    np.save("b.npy", np.random.default_rng(1).normal([image, image], 12))
    Path("c.png").write_bytes(b"\x89PNG")
    Path("readme").touch()
    heard = Recorder()
    jobs = run(Request(["."], "out"), Denoising(), heard)
    assert [job.error for job in jobs] == [None, None, "c.png: the file is truncated"]
    assert heard.done == [("a.npy", 3), ("b.npy", 3), ("c.png", 3)] and heard.counts == ["file"] * 3
    assert heard.notes == [
        (Path(), "passing over 1 of another kind: readme"),
        (Path("b.npy"), *jobs[1].notes),
    ]


SCRIPT = """
import sys
from importlib.util import find_spec
from denoise.pipeline import Deblurring, Denoising, Request, run

jobs = run(Request(["."], "out"), Denoising(tol=1e-9, max_iter=2))
assert [bool(job.error) for job in jobs] == [False, True, True, False], jobs
assert not run(Request(["cameraman.png"], "out/"), Denoising(noise=0.1))[0].error
assert not run(Request(["a.npy"]), Deblurring("disk:1", max_iter=1))[0].error
assert not {"tqdm", "inverse._shared.command", "denoise.cli"} & set(sys.modules)
if find_spec("dask") and find_spec("zarr"):
    assert not run(Request(["stack.tif"], format="zarr"), Denoising())[0].error
"""


def test_nothing_is_printed(image):
    """In a process of its own, as pytest would catch warnings and log records."""
    tifffile.imwrite("stack.tif", np.stack([image, image]), metadata=None)
    Path("cut.tif").write_bytes(Path("stack.tif").read_bytes()[:-200])
    Image.fromarray(image.clip(0, 255).astype(np.uint8)).save("bad.png")
    data = Path("bad.png").read_bytes()
    Path("bad.png").write_bytes(data[:99] + bytes(50) + data[149:])
    Path("readme").touch()
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_importing_it_brings_no_terminal():
    code = "import sys, denoise.pipeline; print(*{'argparse', 'inverse._shared.command'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "\n"


def test_a_librarys_warning_becomes_a_note(monkeypatch):
    load, heard, before = np.load, Recorder(), warnings.showwarning
    monkeypatch.setattr(np, "load", lambda path: warnings.warn("old", FutureWarning, 1) or load(path))
    run(Request(["a.npy"]), Denoising(), heard)
    assert heard.notes == [(None, "old")] and warnings.showwarning is before


def test_cancelling_leaves_nothing():
    cancel, listener = threading.Event(), Listener()
    listener.progress = lambda *_: nullcontext(cancel.set)
    with pytest.raises(KeyboardInterrupt):
        run(Request(["a.npy"]), Denoising(), listener, cancel)
    assert names() == ["a.npy"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": "a.npy"}, "take lists"),
        ({"decimal": ","}, "decimal"),
        ({"format": "xyz"}, "unknown format"),
        ({"output": "a.npy"}, "never overwritten"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(Request(**{"inputs": ["a.npy"]} | options), Denoising())
    assert names() == ["a.npy"]


def test_memory_and_chunking_follow_the_table_of_methods(monkeypatch, image):
    class Halving(Method):
        by_blocks, copies = False, 1_000_000

        def apply(self, block, callback=None):
            return block.squeezed()[0] / 2, self.outcome

    monkeypatch.setitem(METHODS, "halving", Halving)
    monkeypatch.setattr(memory, "available_memory", lambda: 2e9)
    (job,) = run(Request(["a.npy"]), Denoising(method="halving"))
    assert "needs about 33.6 GB" in job.error  # 60 x 70 values of 8 bytes, a million times
    assert "--method halving cannot run by chunks" in job.error
    pytest.importorskip("dask.array")
    Halving.by_blocks = True
    (job,) = run(Request(["a.npy"]), Denoising(method="halving"))
    assert np.array_equal(np.load(job.output), image / 2)
