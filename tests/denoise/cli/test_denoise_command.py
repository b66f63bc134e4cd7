import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import scene
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import denoise as api
from denoise.pipeline.experiment import ssim
from inverse._shared.compiled import prefer_numpy

FIRST = "denoise cameraman.png --noise 0.2 --step lsd --tol 1e-4"


def denoise(image, **options):
    """With the arithmetic that the command chooses for a small job."""
    with prefer_numpy():
        return api.denoise(image, **options)


def read(path):
    return np.asarray(Image.open(path))


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def test_the_first_command_runs_in_an_empty_folder(command, cameraman):
    done = command(FIRST)
    assert "bundled" in done.err
    assert "noise was added" in done.out and "already noisy" in done.out
    (record,) = command(FIRST + " --json").records
    result = read("cameraman_denoised.png").astype(float)
    assert record["output"] == "cameraman_denoised.png"
    assert record["noise_added"] == pytest.approx(0.2 * cameraman.mean())
    assert record["psnr"] == pytest.approx(peak_signal_noise_ratio(cameraman, result, data_range=255))
    assert record["ssim"] == pytest.approx(structural_similarity(cameraman, result, data_range=255))
    assert record["psnr_noisy"] == pytest.approx(20 * np.log10(255 / record["noise_added"]), abs=0.1)
    assert record["psnr"] > record["psnr_noisy"] + 6
    assert record.keys() >= {"iterations", "misfit", "sigma", "converged", "reason", "seconds"}


def test_the_first_command_imports_nothing_heavy(tmp_path):
    heavy = {"scipy", "skimage", "numba", "matplotlib", "tifffile", "tqdm", "dask"}
    code = f"import sys, denoise.cli as c; c.denoise_main({FIRST.split()[1:]}); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert not heavy & set(done.stdout.split())


@pytest.mark.parametrize("shape", [(512, 512), (512, 512, 3)])
def test_one_small_picture_needs_no_compiler(tmp_path, shape):
    Image.fromarray(np.random.default_rng(0).normal(128, 10, shape).astype("u1")).save(tmp_path / "a.png")
    code = "import sys, denoise.cli as c; sys.exit(c.denoise_main(['a.png']) or 'numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert read(tmp_path / "a_denoised.png").std() < 2


def test_a_local_cameraman_wins_and_the_seed_fixes_the_noise(command, photo, noisy):
    photo("cameraman.png")
    runs = [command(f"denoise cameraman.png --noise 0.1 --json --seed {seed}") for seed in (1, 1, 2)]
    first, again, other = (run.records[0]["psnr"] for run in runs)
    assert first == again != other
    assert "bundled" not in runs[0].err
    assert read("cameraman_denoised.png").shape == noisy.shape


@pytest.mark.parametrize(("shape", "space"), [((50,), 1), ((20, 31), 2), ((20, 31, 3), 2), ((9, 10, 11), 3)])
def test_ssim_is_scikit_images(shape, space):
    a, b = np.random.default_rng(0).random((2, *shape))
    expected = structural_similarity(a, a + b, data_range=2, channel_axis=-1 if space < len(shape) else None)
    assert ssim(a, a + b, 2, space) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--sigma 9 --strength 1.5 --penalty tv", {"sigma": 9, "strength": 1.5, "penalty": "tv"}),
        ("--tol 1e-3 --gamma 2 --step sd", {"tol": 1e-3, "gamma": 2, "step": "sd"}),
        ("--method hybrid", {"method": "hybrid"}),
        ("--spacing 2,1", {"spacing": (2, 1)}),
    ],
)
def test_the_command_gives_the_functions_result(command, photo, noisy, flags, options):
    photo("a.png")
    command(f"denoise a.png {flags}")
    assert np.array_equal(read("a_denoised.png"), denoise(noisy, **options))


def test_no_convergence_is_reported(command, photo):
    photo("a.png")
    done = command("denoise a.png --tol 1e-9 --max-iter 2 --json")
    assert "did not converge" in done.err
    assert (done.records[0]["converged"], done.records[0]["iterations"]) == (False, 2)


@pytest.mark.parametrize("name", ["my photo é.PNG", "写真.Tif", "a.b.JPG", "x.webp", "x.bmp", "s.ome.tif"])
def test_names_and_formats(command, photo, clean, name):
    photo(name)
    output = command("denoise --json", name).records[0]["output"]
    stem = "s" if ".ome" in name else Path(name).stem
    assert output == name.replace(stem, stem + "_denoised", 1)
    errors = [rms(np.asarray(Image.open(path).convert("L")) - clean) for path in (name, output)]
    assert errors[1] < 0.85 * errors[0]


def test_strength_zero_keeps_every_pngsuite_file(command, shared_data):
    records = command("denoise --strength 0 --json -o out", shared_data / "pngsuite").records
    assert len(records) > 150
    assert all(Path(r["input"]).read_bytes() == Path(r["output"]).read_bytes() for r in records)


def test_hidden_colour_does_not_bleed_and_alpha_is_kept(command, noisy):
    alpha = np.tile(np.arange(80, dtype=np.uint8) // 20 * 85, (96, 1))
    results = []
    for hidden in (0, 255):
        rgba = np.dstack([noisy, noisy[::-1], noisy[:, ::-1], alpha])
        rgba[alpha == 0, :3] = hidden
        Image.fromarray(rgba).save("a.png")
        command("denoise a.png")
        result = read("a_denoised.png")
        assert np.array_equal(result[..., 3], alpha)
        assert np.array_equal(result[alpha == 0], rgba[alpha == 0])
        assert not np.array_equal(result, rgba)
        results.append(result[alpha > 0])
    assert np.array_equal(*results)


def test_premultiplied_colour_keeps_its_outline(command):
    alpha = np.random.default_rng(0).integers(100, 256, (32, 32), np.uint8)
    white = np.dstack([alpha] * 4)
    tifffile.imwrite("a.tif", white, photometric="rgb", extrasamples=["assocalpha"])
    command("denoise a.tif --sigma 20")
    assert np.array_equal(tifffile.imread("a_denoised.tif"), white)


def test_a_hyperstack_is_volumes_with_their_spacing_and_their_own_noise(command, clean):
    sigmas = np.array([[5, 20], [10, 40]])
    noise = np.random.default_rng(0).standard_normal((2, 4, 2, *clean.shape))
    stack = (1000 + clean / 4 + sigmas[:, None, :, None, None] * noise).astype(np.uint16)
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um", "finterval": 2}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    (record,) = command("denoise a.tif --json").records
    assert [part["sigma"] for part in record["parts"]] == pytest.approx(sigmas.ravel(), rel=0.15)
    with tifffile.TiffFile("a_denoised.tif") as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["finterval"]) == ("TZCYX", 2)
        assert (
            np.abs(tiff.asarray()[1, :, 0] - denoise(stack[1, :, 0], spacing=(3, 1, 1)).astype(int)).max()
            <= 1
        )


def test_an_unlabelled_axis_has_a_stated_default_that_axes_overrides(command, noisy):
    stack = np.stack([noisy, noisy[::-1], noisy[:, ::-1]])
    tifffile.imwrite("a.tif", stack, photometric="minisblack")
    assert "--axes ZYX" in command("denoise a.tif").err
    assert np.array_equal(tifffile.imread("a_denoised.tif"), [denoise(plane) for plane in stack])
    assert not command("denoise a.tif --axes zyx").err
    assert np.array_equal(tifffile.imread("a_denoised.tif"), denoise(stack))
    tifffile.imwrite("a.tif", stack, photometric="rgb", planarconfig="separate")
    command("denoise a.tif")
    assert np.array_equal(tifffile.imread("a_denoised.tif"), denoise(stack, channel_axis=0))


def test_missing_pixels_stay_and_do_not_spread(command, noisy):
    stack = np.stack([noisy, noisy]).astype(">f4")
    stack[0], stack[1, 5, 5:8] = np.nan, (np.nan, np.inf, -9999)
    no_data = [(42113, "s", 0, "-9999", True)]
    tifffile.imwrite("a.tif", stack, byteorder=">", extratags=no_data, metadata={"axes": "TYX"})
    assert "1 of 2" in command("denoise a.tif").err
    result, good = tifffile.imread("a_denoised.tif"), np.isfinite(stack) & (stack > 0)
    assert np.array_equal(result[~good], stack[~good], equal_nan=True)
    assert noisy.min() < result[good].min() < result[good].max() < noisy.max()


def test_a_signal_in_a_table_or_an_array(command):
    signal = (np.repeat([0, 4, 1, 3], 100) + np.random.default_rng(0).normal(0, 0.3, 400)).round(4)
    Path("a.csv").write_text("t,v,w\n" + "".join(f"{n:03d},{v},{-v}\n" for n, v in enumerate(signal)))
    np.save("a.npy", signal)
    command("denoise a.csv --column v")
    command("denoise a.npy")
    rows = np.loadtxt("a_denoised.csv", str, delimiter=",", skiprows=1)
    assert rows[7, 0] == "007" and np.array_equal(rows[:, 2].astype(float), -signal)
    assert np.array_equal(np.load("a_denoised.npy"), denoise(signal))
    assert rows[:, 1].astype(float) == pytest.approx(denoise(signal), abs=1e-6)


@pytest.mark.parametrize("shape", [(60,), (20, 30, 3), (5, 20, 30)])
def test_a_plot_is_drawn(command, shape):
    np.save("a.npy", np.random.default_rng(0).random(shape))
    command("denoise a.npy --plot run.png")
    assert read("run.png").std() > 10


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.png", "absent.png: No such file"),
        ("text.png", "text.png: not an image"),
        ("a.png -o nowhere/b.png", "nowhere does not exist"),
        ("a.png -o b.xyz", ".png, .jpg"),
        ("a.png -o b.png --format tif", "contradicts"),
        ("a.png --step fast", "the known ones are const, sd"),
        ("a.png --tol -1", "--tol: must be a positive number"),
        ("a.png --strength nan", "--strength"),
        ("a.png --penalty l7", "huber"),
        ("a.png text.png --max-iter 3 --step=cg", "irls"),
        ("a.png --axes ZYX", "(96, 80)"),
        ("a.png --axes XX", "--axes"),
        ("a.png --spacing 1,2,3", "--spacing"),
        ("a.png --column 1", "--column is for tables"),
        ("a.png --plot a.png", "never overwritten"),
        ("a.png --plot a_denoised.png", "different names"),
        ("a.png --plot run.doc", "run.doc"),
        ("empty.npy", "empty.npy: the image is empty"),
        ("complex.npy -o a.tif", "complex"),
        ("nan.npy", "no valid pixel"),
        ("volume.npy -o b.png", "PNG cannot hold"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(command, photo, arguments, words):
    photo("a.png")
    Path("text.png").write_text("hello")
    arrays = {"empty": np.ones((0, 4)), "complex": [1j], "nan": [np.nan] * 9, "volume": np.ones((5, 6, 7))}
    for name, array in arrays.items():
        np.save(name, array)
    before = set(Path().iterdir())
    usage = any(flag in arguments for flag in ("--step fast", "--tol", "--strength", "--penalty", "XX"))
    done = command(f"denoise {arguments}", status=2 if usage else 1)
    assert words in done.err and done.err.count("\n") == 1 and not done.out
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("name", ["denoise", "deblur"])
def test_help_has_examples(command, name):
    assert f"examples:\n  {name} photo" in command(f"{name} --help").out


def test_a_published_run_that_ends_far_from_the_noise_level_says_so(command):
    assert "times the noise level" in command("denoise cameraman.png --noise 0.2 --tol 1e-4 --penalty ls").err
    assert "times the noise level" not in command("denoise cameraman.png --noise 0.2 --tol 1e-4").err


def test_the_summary_counts_hot_pixels_and_a_flag_keeps_them(command):
    image = np.random.default_rng(0).normal(60, 3, (80, 80)).astype("u1")
    image[10::30, 15::30] = 255
    Image.fromarray(image).save("a.png")
    assert "9 hot or dead pixels; --no-hot-pixels" in command("denoise a.png").out
    assert read("a_denoised.png").max() < 70
    assert command("denoise a.png --json --method diffusion --hot-pixels").records[0]["hot_pixels"] == 9
    assert "hot" not in command("denoise a.png --no-hot-pixels").out and read("a_denoised.png").max() == 255


def test_doubt_is_told_once(command):
    Image.fromarray(scene("tiny_text").astype("u1")).save("a.png")
    assert command("denoise a.png").err.count("note: fine detail could not be told from noise") == 1
    assert np.array_equal(read("a_denoised.png"), read("a.png"))


def test_a_long_run_names_the_fast_mode(command, photo, monkeypatch):
    photo("a.png")
    assert "fast mode" not in command("denoise a.png").err
    monkeypatch.setattr("denoise.cli.summary._LONG_RUN", 0)
    assert "--method diffusion is the fast mode" in command("denoise a.png").err
    assert "fast mode" not in command("denoise a.png --method diffusion").err
