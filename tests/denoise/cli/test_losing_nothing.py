"""Replaced outputs, full disks, signals, the compile cache and absurd sizes, mostly in real processes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from denoise.files import output_folders

resource = pytest.importorskip("resource")
zarr = pytest.importorskip("zarr")


@pytest.fixture
def process(tmp_path):
    """Run a command line under the given limits of `resource`."""

    def process(line, env=(), **limits):
        def limit():
            for name, value in limits.items():
                resource.setrlimit(getattr(resource, f"RLIMIT_{name}"), (value, value))

        name, *words = line.split()
        done = subprocess.run(
            [Path(sys.executable).with_name(name), *words],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            preexec_fn=limit,
            timeout=120,
            # Under a limit on a file's size, Python would cache a module cut short, and break later imports.
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | dict(env),
        )
        done.errors = [line for line in done.stderr.splitlines() if "note:" not in line]
        return done

    return process


def contents(folder):
    return {str(p): p.is_file() and p.read_bytes() for p in Path(folder).rglob("*")}


@pytest.fixture(params=["attribute", "file"])
def store(request, command, photo, monkeypatch):
    """An output, with its record in each of the two places."""
    if request.param == "file":
        monkeypatch.delattr(os, "setxattr", raising=False)
    photo("a.png")
    command("denoise a.png -o out.ome.zarr")
    return Path("out.ome.zarr")


@pytest.mark.parametrize("slash", ["", "/"])
def test_a_users_group_is_never_replaced(command, photo, noisy, slash):
    photo("a.png")
    zarr.create_group("project").create_array("day1", data=noisy)
    Path("project/notes.txt").write_text("mine")
    before = contents(".")
    assert "no record" in command(f"denoise a.png -o project{slash}", status=1).err
    assert contents(".") == before


@pytest.mark.filterwarnings("error")
def test_our_own_store_is_replaced_with_its_permissions(command, store, noisy):
    store.chmod(0o750)
    (store / "zarr.json").chmod(0o600)
    command(f"denoise a.png -o {store} --strength 0")
    assert [name for name, _ in zarr.open_group(store).members()] == ["0"]
    assert np.array_equal(zarr.open(store)["0"], noisy)
    assert (store.stat().st_mode & 0o777, (store / "zarr.json").stat().st_mode & 0o777) == (0o750, 0o600)
    command(f"denoise {store} -o again.zarr")
    command(f"denoise {store} -o again.zarr")


@pytest.mark.parametrize(
    "change",
    [
        lambda store: (store / "0" / "c" / "notes.txt").write_text("mine"),
        lambda store: (store / "empty").mkdir(),
        lambda store: zarr.open_group(store).create_array("labels", data=np.ones((3, 3), "u1")),
        lambda store: zarr.open_group(store).attrs.update({"stain": "DAPI"}),
        lambda store: zarr.open_array(store / "0").__setitem__((0, 0), 7),
    ],
)
def test_what_a_user_added_to_a_store_stays(command, store, change):
    change(store)
    before = contents(".")
    assert "has changed since" in command(f"denoise a.png -o {store}", status=1).err
    assert contents(".") == before


def test_a_store_that_changes_during_the_run_keeps_both(store):
    with (
        pytest.raises(ValueError, match=r"notes\.txt.*The result is in 2_out"),
        output_folders.atomic_folder(store) as new,
    ):
        (new / "result").touch()
        (store / "notes.txt").write_text("mine")
    assert (store / "notes.txt").exists() and Path("2_out.ome.zarr/result").exists()


@pytest.mark.parametrize("flags", ["-o o.png", "--plot o.png", "-o o.npy --scheduler threads"])
def test_a_replaced_file_keeps_its_mode(command, photo, flags):
    photo("a.png")
    old = Path(flags.split()[1])
    old.touch()
    old.chmod(0o640)
    command(f"denoise a.png {flags}")
    assert old.stat().st_size and old.stat().st_mode & 0o777 == 0o640


def test_a_pipe_is_not_replaced(command, photo):
    photo("a.png")
    os.mkfifo("o.png")
    assert "pipe" in command("denoise a.png -o o.png", status=1).err and Path("o.png").is_fifo()


WRITERS = [
    f"-o o.{suffix}"
    for suffix in ["tif", "png", "jpg", "bmp", "npy", "csv", "pgm", "nii", "nii.gz", "mrc", "fits"]
]


@pytest.mark.parametrize("flags", [*WRITERS, "--plot o.jpg", "--plot o.pdf", "-o o.tif --scheduler threads"])
def test_a_full_disk_leaves_the_old_output(command, process, noisy, flags):
    if flags.endswith(("nii", "gz", "mrc", "fits")):
        pytest.importorskip("nibabel")
    np.save("a.npy", noisy)
    line, output = f"denoise a.npy --strength 0 {flags}", Path(flags.split()[1])
    command(line)
    size = output.stat().st_size
    output.write_text("old")
    before = contents(".")
    done = process(line, FSIZE=size - 200)
    assert done.returncode == 1 and len(done.errors) == 1
    assert done.errors[0].endswith(f"{output}: cannot be written: File too large")
    assert contents(".") == before


def test_a_full_disk_under_a_store_leaves_nothing(process, tmp_path):
    values = np.random.default_rng(0).normal(size=(600, 600))
    zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(40, 40), dimension_names="yx")
    done = process("denoise a.zarr --strength 0", FSIZE=4000)
    assert done.returncode == 1 and done.errors[0].endswith("File too large") and len(done.errors) == 1
    assert os.listdir(tmp_path) == ["a.zarr"]


def test_eit_replaces_all_its_outputs_or_none(process, tmp_path):
    for name in "o.npy", "o.png", "o.vtk", "p.jpg":
        (tmp_path / name).write_text("old")
    before = contents(tmp_path)
    done = process("eit --demo --cells 8 --max-iter 1 -o o --plot p.jpg", FSIZE=20_000)
    assert (done.returncode, done.errors) == (1, ["eit: error: p.jpg: cannot be written: File too large"])
    assert contents(tmp_path) == before


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_is_one_line(tmp_path, noisy):
    np.save(tmp_path / "a.npy", noisy)
    with open("/dev/full", "w") as full:
        line = [sys.executable, "-m", "denoise", "a.npy", "--json"]
        done = subprocess.run(line, cwd=tmp_path, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr == "denoise: error: standard output cannot be written: No space left on device\n"


# It hangs up on itself when the output is written, but not yet in its place.
HANG_UP = """
import os, signal, sys, {module}
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGHUP)
sys.exit({module}.{main}(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("module", "main", "words"),
    [
        ("denoise.cli", "denoise_main", "a.npy"),
        ("denoise.cli", "deblur_main", "a.npy --psf gaussian:1"),
        ("inverse.eit.cli", "main", "--demo --cells 8 --max-iter 1"),
    ],
)
@pytest.mark.parametrize("nohup", [False, True])
def test_a_closed_terminal_leaves_the_old_output(tmp_path, noisy, module, main, words, nohup):
    np.save(tmp_path / "a.npy", noisy)
    (tmp_path / "o.npy").write_text("old")
    line = [sys.executable, "-c", HANG_UP.format(module=module, main=main), *words.split(), "-o", "o.npy"]
    manner = signal.SIG_IGN if nohup else signal.SIG_DFL
    done = subprocess.run(
        line,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, manner),
    )
    assert (done.returncode, "interrupted by SIGHUP" in done.stderr) == ((0, False) if nohup else (130, True))
    assert ((tmp_path / "o.npy").read_bytes() == b"old") != nohup
    assert sorted(os.listdir(tmp_path)) == ["a.npy", "o.npy"]


KERNELS = """
from inverse._shared.compiled import kernel
from inverse._shared.command import run

@kernel
def twice(x):
    return 2 * x

run("test", lambda: print(twice(3), twice(0.25)))
"""


def flip_a_byte(data):
    place = data.index(b"\x7fELF") + 80 if b"\x7fELF" in data else len(data) // 2
    return data[:place] + bytes([data[place] ^ 255]) + data[place + 1 :]


def test_a_damaged_or_full_compile_cache_is_compiled_again(process, tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)

    def compiles(**limits):
        done = process("python kernels.py", {"NUMBA_CACHE_DIR": "cache"}, **limits)
        assert (done.returncode, done.stdout, done.errors) == (0, "6 0.5\n", [])
        return done.stderr.count("compiling")

    assert [compiles(FSIZE=100), compiles(), compiles()] == [1, 1, 0]
    for pattern, damage in ("*.nbi", lambda _: b""), ("*.nbc", flip_a_byte):
        for file in (tmp_path / "cache").rglob(pattern):
            file.write_bytes(damage(file.read_bytes()))
        assert [compiles(), compiles()] == [1, 0]
    first, second = (tmp_path / "cache").rglob("*.nbc")
    first.write_bytes(second.read_bytes())  # what a full disk can leave: another signature's code
    assert compiles() == 1


def read_only_install(folder):
    """Each of these is a file, where Numba needs a folder."""
    (folder / "kernels.py").write_text(KERNELS)
    (folder / "__pycache__").touch()
    (folder / "tmp").mkdir()
    places = {"NUMBA_CACHE_DIR": "kernels.py/cache", "XDG_CACHE_HOME": "kernels.py", "HOME": "kernels.py"}
    return places | {"TMPDIR": str(folder / "tmp")}


def test_a_read_only_install_keeps_its_kernels_in_a_private_temporary_folder(process, tmp_path):
    environment = read_only_install(tmp_path)
    first, second = (process("python kernels.py", environment) for _ in range(2))
    assert first.stdout == second.stdout == "6 0.5\n"
    assert "later runs start at once" in first.stderr and not second.stderr
    (folder,) = (tmp_path / "tmp").iterdir()
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("obstacle", ["open to all", "a link"])
def test_compiling_with_nowhere_to_keep_the_result_is_told(process, tmp_path, obstacle):
    environment, folder = read_only_install(tmp_path), tmp_path / "tmp" / f"denoise-kernels-{os.getuid()}"
    if obstacle == "a link":
        (tmp_path / "elsewhere").mkdir(0o700)
        folder.symlink_to(tmp_path / "elsewhere")
    else:
        folder.mkdir()
        folder.chmod(0o777)
    (tmp_path / "program.py").write_text(KERNELS.replace('run("test", lambda: ', "("))
    for script in "kernels.py", "program.py":  # as a command, and through the API
        done = process(f"python {script}", environment)
        assert done.stdout == "6 0.5\n" and done.stderr.count("set NUMBA_CACHE_DIR") == 1
    assert not list(folder.iterdir())


def empty_store(shape, chunks, **more):
    return lambda folder: zarr.create_array(folder / "a.zarr", shape=shape, chunks=chunks, dtype="u1", **more)


def picture(folder):
    np.save(folder / "a.npy", np.zeros((3000, 3000), "u1"))


@pytest.mark.parametrize(
    ("make", "line", "said"),
    [
        (empty_store((10**6,) * 3, (64,) * 3), "denoise a.zarr", "limit is 1e+13"),
        (empty_store((10**6,) * 2, (512,) * 2), "denoise a.zarr", "next to none are stored"),
        (empty_store((10**5, 10**5), (1, 1)), "denoise a.zarr", "chunks, and the limit"),
        (empty_store((9, 9), (10**5, 10**5)), "denoise a.zarr", "GB of memory"),
        (empty_store((10**8, 2, 2), (1000, 2, 2)), "denoise a.zarr --axes TYX", "limit is 1,000,000"),
        (
            lambda folder: (folder / "a.csv").write_text("1.5," * 3_000_000),
            "denoise a.csv",
            "limit of 1,000,000",
        ),
        (picture, "deblur a.npy --psf disk:2000", "limit for its size"),
        (picture, "deblur a.npy --psf motion:5900,45", "limit for its size"),
        (picture, "deblur a.npy --psf gaussian:1e9", "larger than the image"),
        (lambda _: None, "eit --demo --cells 2000", "fewer cells"),
    ],
)
def test_an_absurd_size_is_refused_within_4_gb(process, tmp_path, make, line, said):
    make(tmp_path)
    before = os.listdir(tmp_path)
    done = process(line, AS=4 * 10**9, CPU=30)
    assert done.returncode == 1 and len(done.errors) == 1 and said in done.errors[0]
    assert os.listdir(tmp_path) == before


def test_a_faulty_row_of_a_psf_is_not_taken_for_a_title(command, noisy):
    tifffile.imwrite("a.tif", noisy)
    rows = ["1,2,1", "2,4,2", "2,4,2", "2,4,2", "1,2,1"]
    for line, text in (1, "about " + "\n".join(rows)), (5, "\n".join(rows) + " or so"):
        Path("psf.csv").write_text(text)
        assert f"line {line}" in command("deblur a.tif --psf psf.csv", status=1).err
    Path("psf.csv").write_text("left,middle,right\n" + "\n".join(rows))
    command("deblur a.tif --psf psf.csv")
