import os
import signal
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from denoise.pipeline import Denoising
from denoise.pipeline.memory import MemoryPool

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or links")


def names(folder="."):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


def test_a_bad_file_is_named_and_the_rest_go_on(command, photo):
    photo("in/a.png", "in/b.png", "in/c.tif", "in/.hidden.png", "in/deeper/d.png")
    Path("in/b.png").write_bytes(Path("in/b.png").read_bytes()[:999])
    Path("in/index.csv").write_text("a.png,cat\n")
    done = command("denoise in -o out --json", status=1)
    assert "b.png: the file is truncated" in done.err and "2 written, 0 skipped, 1 failed" in done.err
    assert ["error" in record for record in done.records] == [False, True, False]
    assert names("out") == ["a_denoised.png", "c_denoised.tif"]


def test_subfolders_are_mirrored_and_the_format_can_change(command, photo):
    photo("in/a.png", "in/deeper/a.png")
    for _ in range(2):
        command("denoise in -r -o in/out --format tif")
        assert names("in/out") == ["a_denoised.tif", os.path.join("deeper", "a_denoised.tif")]


@pytest.mark.parametrize(
    "arguments", ["x/a.png y/a.png -o out", "x y -o out", "x/a.png x/a.tif --format bmp"]
)
def test_a_shared_output_is_refused_beforehand(command, photo, arguments):
    photo("x/a.png", "x/a.tif", "y/a.png")
    assert "would both be written" in command(f"denoise {arguments}", status=1).err
    assert len(names()) == 3 and not Path("out").exists()


def test_a_rerun_leaves_its_own_outputs_alone_and_can_resume(command, photo):
    photo("a.png", "b.png")
    command("denoise .")
    command("denoise . -o .")
    everything = ["a.png", "a_denoised.png", "b.png", "b_denoised.png"]
    assert names() == everything
    Path("a_denoised.png").write_text("kept")
    Path("b_denoised.png").unlink()
    done = command("denoise a.png a_denoised.png b.png ./b.png --skip-existing --json")
    assert [record.get("skipped") for record in done.records] == [True, None]
    assert names() == everything and Path("a_denoised.png").read_text() == "kept"


@posix
@pytest.mark.parametrize(
    "arguments",
    [
        "a.png -o a.png",
        "a.png -o here/a.png",
        "a.png -o a.png --skip-existing",
        "a.png -o soft.png",
        "soft.png -o a.png",
        "a.png -o hard.png",
        "a.png a_denoised.png",
    ],
)
def test_an_input_is_never_overwritten(command, photo, arguments):
    photo("a.png", "a_denoised.png")
    Path("here").symlink_to(".")
    Path("soft.png").symlink_to("a.png")
    os.link("a.png", "hard.png")
    before = Path("a.png").read_bytes()
    assert "never overwritten" in command(f"denoise {arguments}", status=1).err
    assert Path("a.png").read_bytes() == Path("a_denoised.png").read_bytes() == before


def test_files_run_side_by_side(command, photo, monkeypatch):
    photo("a.png", "b.png")
    monkeypatch.setenv("DENOISE_THREADS", "2")
    both, apply = threading.Barrier(2, timeout=20), Denoising.apply
    monkeypatch.setattr(Denoising, "apply", lambda *a, **k: (both.wait(), apply(*a, **k))[1])
    assert "2 written" in command("denoise a.png b.png").err


def test_files_wait_for_memory():
    budget, entered = MemoryPool(10), threading.Event()

    def second():
        with budget.reserve(6):
            entered.set()

    with budget.reserve(6):
        threading.Thread(target=second).start()
        assert not entered.wait(0.05)
    assert entered.wait(20)


def test_a_header_that_promises_too_much_is_refused(command, photo):
    photo("a.png", "a.bmp")
    for name, start, order, cause in ("a.png", 16, ">", "checksum"), ("a.bmp", 18, "<", "GB of memory"):
        data = bytearray(Path(name).read_bytes())
        struct.pack_into(f"{order}II", data, start, 900_000, 900_000)
        Path(name).write_bytes(data)
        assert cause in command(f"denoise {name}", status=1).err


@posix
@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "npy"])
def test_a_full_disk_leaves_the_old_output(command, photo, suffix, monkeypatch):
    import resource

    photo("a.png")
    Path(f"b.{suffix}").write_text("old")
    command(f"denoise a.png -o warm.{suffix}")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # It would be cut short too.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        done = command(f"denoise a.png -o b.{suffix}", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"b.{suffix}: cannot be written" in done.err
    assert names() == ["a.png", f"b.{suffix}", f"warm.{suffix}"] and Path(f"b.{suffix}").read_text() == "old"


# A quiet first run imports and compiles. Python can lose a signal meanwhile, and compiling prints a note.
WARM_COMMAND = """
import sys, tempfile
from denoise.cli import denoise_main
from denoise.pipeline import Denoising, Request, run

with tempfile.TemporaryDirectory() as folder:
    run(Request(["a.npy", "b.npy"], folder), Denoising(step="const:1e-9", tol=1e-300, max_iter=3))
sys.exit(denoise_main())
"""


@posix
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_every_worker_and_leaves_nothing(tmp_path, stop):
    for name in "abc":
        np.save(tmp_path / name, np.random.default_rng(0).random((100, 100)))
    flags = ["--step", "const:1e-9", "--tol", "1e-300", "--max-iter", "100000000"]
    line = [sys.executable, "-c", WARM_COMMAND, "absent.npy", "a.npy", "b.npy", "c.npy", *flags]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "absent.npy" in process.stderr.readline()
            time.sleep(0.2)
            process.send_signal(stop)
            assert process.communicate(timeout=30)[1] == "denoise: interrupted\n"
        finally:
            process.kill()
    assert process.returncode == 130 and names(tmp_path) == ["a.npy", "b.npy", "c.npy"]
