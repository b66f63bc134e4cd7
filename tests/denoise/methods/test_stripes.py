"""A sensor's stripes and bad lines go, and a picture's own lines stay."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

from denoise import denoise, estimate_noise

CAMERA = data.camera()[40:296, 130:386].astype(float)
Y, X = np.indices(CAMERA.shape)
SMOOTH = ndimage.gaussian_filter(CAMERA, 4) + 50


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def noisy(truth, sigma=8):
    return np.random.default_rng(0).normal(truth, sigma)


def lines(shape, deviation):
    return np.random.default_rng(1).normal(0, deviation, shape)


@pytest.mark.parametrize(
    ("truth", "stripes", "note"),
    [
        (CAMERA, lines((256, 1), 6), "along the rows"),
        (CAMERA, lines((1, 256), 6), "along the columns"),
        (CAMERA, lines((256, 1), 6) + lines((1, 256), 6)[:, ::-1], "along the columns"),
        (CAMERA, CAMERA * lines((1, 256), 0.05), "along the columns"),
        (data.astronaut()[:192, 150:342] * 1.0, lines((192, 1, 3), 6), "along the rows"),
        (np.stack([SMOOTH[:128, :128]] * 6), lines((1, 128), 6), "along the columns"),
    ],
    ids=["rows", "columns", "both", "gains", "colour", "volume"],
)
def test_most_of_the_loss_is_recovered(truth, stripes, note):
    striped = noisy(truth) + stripes
    result, report = denoise(striped, full_output=True)
    best, kept = rms(denoise(noisy(truth)) - truth), rms(denoise(striped, stripes=False) - truth)
    assert rms(result - truth) ** 2 - best**2 < 0.3 * (kept**2 - best**2)
    assert any(note in text for text in report.notes) and report.options["stripes"] is True
    assert estimate_noise(striped).sigma == report.sigma == pytest.approx(8, rel=0.12)


@pytest.mark.parametrize("method", ["diffusion", "irls"])
def test_every_method_gains(method):
    truth = CAMERA[:128, :128]
    striped = noisy(truth) + lines((128, 1), 8)
    errors = [rms(denoise(striped, method=method, stripes=way) - truth) for way in (None, False)]
    assert errors[0] < 0.8 * errors[1]


def test_gains_in_a_picture_that_is_read_in_pieces_and_has_black_columns():
    truth = ndimage.zoom(CAMERA, (4.5, 1.2), order=1) * (np.arange(307) > 25)
    striped = noisy(truth) * (1 + lines(307, 0.05))
    errors = [rms(denoise(striped, method="diffusion", stripes=way) - truth) for way in (None, False)]
    assert errors[0] < 0.7 * errors[1]


# On a smooth scene the trained network removes stripes by itself, so it is no baseline there.
@pytest.mark.parametrize(("scene", "method"), [(CAMERA, "learned"), (SMOOTH, "diffusion")])
def test_a_volume_with_other_stripes_in_every_slice(scene, method):
    truth = np.stack([scene[:96, :96]] * 6)
    striped = noisy(truth) + lines((6, 96, 1), 6)
    errors = [rms(denoise(striped, method=method, stripes=way) - truth) for way in (None, False)]
    assert errors[0] < 0.95 * errors[1]


def test_units_and_offset_do_not_matter():
    striped = noisy(CAMERA) + CAMERA * lines((256, 1), 0.05)
    assert rms(denoise(1e200 * striped) / 1e200 - denoise(striped)) < 0.05
    assert rms((denoise(1e-20 * striped + 1e-15) - 1e-15) * 1e20 - denoise(striped)) < 0.05


def test_gaps_and_padding_stay():
    striped = noisy(CAMERA + 50) + lines((256, 1), 6)
    striped[:, :30] = 0
    striped[100:120, 100:180] = striped[200] = striped[::7, 50::13] = np.nan
    result = denoise(striped)
    assert np.array_equal(np.isnan(result), np.isnan(striped)) and np.nanmax(np.abs(result[:, :20])) < 0.5
    assert rms((result - CAMERA - 50)[:, 40:]) < 5.3


def bars(widest):
    rng = np.random.default_rng(2)
    return 30 + 180.0 * np.repeat(np.arange(300) % 2, rng.integers(1, widest + 1, 300))[X]


def ruled(strengths):
    """A profile with sharp lines at uneven distances."""
    return np.bincount((10, 40, 58, 101, 130, 200, 245), strengths, 256)


OWN_LINES = {
    "table": 240 - ruled((240, 240, 90, 40, 90, 140, 190))[Y],
    "kymograph": 20 + ruled((60, 200, 90, 40, 150, 120, 250))[X] * np.exp(-Y / 400),
    "emission line": 20 + (30 + 120 * (X == 100)) * np.exp(-((Y - 128) ** 2) / 20_000),
    "horizon": np.where(Y < 100, 200, CAMERA / 2),
    "wire": CAMERA - 60 * (Y == 30),
    "wires": np.where(np.isin(Y, (20, 31, 57)), 20, CAMERA),
    "facade": 100 + 60.0 * ((Y % 22 < 12) & (X % 17 < 9)) + 20 * (Y % 22 == 15),
    "ruled paper": 220 - 50.0 * (Y % 16 == 5) - 90 * (X == 40),
    "rules on a scene": CAMERA * (1 - 0.4 * (Y % 24 == 7)),
    "staves": 230 - 200.0 * np.isin(Y % 60, (10, 16, 22, 28, 34)),
    "bar code": bars(4),
    "blurred bar code": ndimage.gaussian_filter(bars(2), 0.6),
    "strata": ndimage.gaussian_filter1d(lines(256, 50), 0.8)[Y],
    "rows of dots": 20 + 900 * ndimage.gaussian_filter(1.0 * ((Y % 41 == 5) & (X % 9 == 3)), 0.4),
}


@pytest.mark.filterwarnings("ignore:fine detail")
@pytest.mark.parametrize("name", OWN_LINES)
@pytest.mark.parametrize("sigma", [2, 15])
def test_a_pictures_own_lines_stay(name, sigma):
    report = denoise(noisy(OWN_LINES[name], sigma), method="diffusion", full_output=True)[1]
    assert report.options["stripes"] is False


@pytest.mark.filterwarnings("ignore:fine detail")
def test_text_without_noise_stays():
    page = Image.new("L", (300, 256), 255)
    for row in range(18):
        ImageDraw.Draw(page).text((5, 14 * row), f"The quick. brown, fox i j: {37 * row}.{row} jumps; over")
    page = np.array(page)
    assert rms(denoise(page) - 1.0 * page) < 0.5


@pytest.mark.parametrize(
    "stripes",
    [6 * np.sign(lines(256, 1)), lines(256, 12) * (lines(256, 1)[::-1] > 0.5), -ruled(np.arange(20, 90, 10))],
    ids=["two levels", "some columns", "dim columns"],
)
def test_doubtful_stripes_get_a_suggestion_that_works(stripes):
    image = noisy(SMOOTH, 4) + stripes
    kept, report = denoise(image, full_output=True)
    assert any("stripes=True" in note for note in report.notes)
    assert np.array_equal(denoise(image, **report.options), kept)
    assert rms(denoise(image, stripes=True) - SMOOTH) < rms(kept - SMOOTH)
    # The trained network removes a good part of the stripes by itself, and diffusion does not.
    errors = [rms(denoise(image, method="diffusion", stripes=way) - SMOOTH) for way in (True, None)]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.filterwarnings("ignore:fine detail")
@pytest.mark.parametrize("name", ["horizon", "facade", "ruled paper"])
def test_plain_scenery_gets_no_suggestion(name):
    notes = denoise(noisy(OWN_LINES[name], 2), method="diffusion", full_output=True)[1].notes
    assert not any("stripes" in note for note in notes)


def test_ruled_paper_stays_under_row_noise():
    truth = OWN_LINES["ruled paper"]
    result, report = denoise(noisy(truth) + lines((256, 1), 4), full_output=True)
    assert report.options["stripes"] and result[5::16, 50:].mean() == pytest.approx(170, abs=5)


@pytest.mark.parametrize(
    "faults",
    [{40: 0.8, 90: 1.3, 131: 0.55, 200: 0.9}, {77: 0, 150: 0}, {120: 1.4}, {30: 0, 99: 0.8, 180: 0.6}],
    ids=["unlike gains", "dead", "amplifying", "dim beside dead"],
)
def test_bad_columns_are_replaced(faults):
    image = noisy(SMOOTH, 2)
    image[:, list(faults)] *= list(faults.values())
    result, report = denoise(image, full_output=True)
    assert rms((result - SMOOTH)[:, list(faults)]) < 1.2 and "bad columns" in report.notes[0]


def test_a_lone_dark_line_goes_only_on_request():
    image = noisy(SMOOTH - 30 * (X == 99), 2)
    assert (denoise(image) - SMOOTH)[:, 99].mean() < -25
    assert rms(denoise(image, stripes=True) - SMOOTH) < 1


def test_a_mosaic_and_a_time_lapse():
    mosaic = (SMOOTH * np.array([1, 2, 1.4])[Y % 2 + X % 2])[:255, :255]
    assert rms(denoise(noisy(mosaic) + lines((255, 1), 8)) - mosaic) < 4
    film = np.stack([SMOOTH[:128, :128]] * 3)
    result, report = denoise(noisy(film) + lines((3, 128, 1), 8), axes="TYX", full_output=True)
    assert rms(result - film) < 4 and report.noise.is_white
