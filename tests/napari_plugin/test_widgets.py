"""The plugin in a real napari window. `make test-napari` gives it a screen."""

import os
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from denoise import deblur, denoise
from denoise.noise.model import white_noise

if not os.environ.get("DISPLAY"):
    pytest.skip("there is no screen", allow_module_level=True)
napari = pytest.importorskip("napari")
da = pytest.importorskip("dask.array")

from napari.utils.notifications import notification_manager  # noqa: E402
from qtpy.QtCore import QEvent  # noqa: E402
from qtpy.QtWidgets import QApplication  # noqa: E402

CLEAN = data.camera()[100:356, 150:406].astype(np.float32)


def noisy(clean, sigma=15):
    return (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype(np.float32)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def wait(condition, seconds=120):
    end = time.monotonic() + seconds
    while QApplication.processEvents() or not condition():
        assert time.monotonic() < end
        time.sleep(0.002)


def settle(panel):
    """Until the window has been drawn and no work is left."""
    for _ in range(2):
        end = time.monotonic() + 0.1
        wait(
            lambda end=end: (
                time.monotonic() > end and not (panel.job.progress or panel.previewer.job.progress)
            )
        )


def run(panel):
    panel.run.native.click()
    settle(panel)
    return panel.viewer.layers[-1]


def as_shown(panel, script=None):
    names = {"viewer": panel.viewer}
    exec(script or panel.code.value, names)
    return names["result"]


@pytest.fixture(scope="module")
def window():
    viewer = napari.Viewer()
    viewer.window.resize(1200, 800)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, errors):
    yield window
    window.window.remove_dock_widget("all")
    window.layers.clear()
    window.dims.ndisplay = 2
    assert not errors


@pytest.fixture
def errors(monkeypatch):
    """Notifications, and exceptions that escape into Qt."""
    seen = []
    monkeypatch.setattr(notification_manager, "dispatch", lambda note: seen.append(note.message))
    monkeypatch.setattr("sys.excepthook", lambda kind, error, trace: seen.append(error))
    return seen


@pytest.fixture
def widget(viewer):
    """As from the Plugins menu."""

    def open_it(name):
        panel = viewer.window.add_plugin_dock_widget("denoise-inverse", name)[1]
        settle(panel)
        viewer.reset_view()  # the panel has narrowed the canvas
        return panel

    return open_it


def test_a_result_lies_on_its_image_and_is_that_of_the_call_shown(viewer, widget):
    look = {"scale": (0.2, 0.1), "translate": (5, 7), "units": "um", "axis_labels": ("y", "x"), "gamma": 0.8}
    image = viewer.add_image(
        before := noisy(CLEAN), name="it's", colormap="magma", contrast_limits=(0, 200), **look
    )
    panel = widget("Denoise")
    panel.strength.value = 1.2
    result = run(panel)
    assert result.name == "it's denoised" and result.colormap.name == "magma"
    for name in (*look, "contrast_limits"):
        np.testing.assert_array_equal(getattr(result, name), getattr(image, name))
    assert rms(result.data - CLEAN) < 9 and "white noise, sigma 1" in panel.found.value
    np.testing.assert_array_equal(result.data, as_shown(panel))
    np.testing.assert_array_equal(result.data, denoise(before, spacing=(0.2, 0.1), strength=1.2))
    np.testing.assert_array_equal(image.data, noisy(CLEAN))
    assert panel.image.value is image


def test_the_options_for_measurements_reach_the_call_and_add_an_error_map(viewer, widget):
    bands = noisy(np.linspace(0.5, 1, 6)[:, None, None] * CLEAN[:48, :48])
    viewer.add_image(bands, name="cube", axis_labels=("channel", "y", "x"))
    panel = widget("Denoise")
    panel.stripes.value, panel.flux.value, panel.grain.value = False, True, 0.2
    panel.switches["across_channels"].value = panel.switches["uncertainty"].value = True
    options = {"stripes": False, "keep_flux": True, "grain": 0.2, "across_channels": True}
    expected, report = denoise(bands, axes="CYX", uncertainty=True, full_output=True, **options)
    panel.previewing.value = True
    settle(panel)
    assert rms(viewer.layers[-1].data[0] - expected[viewer.dims.current_step[0]]) < 0.5
    errors = run(panel)
    assert errors.name == "cube uncertainty" and np.array_equal(errors.data, report.uncertainty)
    assert np.array_equal(viewer.layers["cube denoised"].data, expected)
    assert np.array_equal(as_shown(panel), expected)


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((40, 40, 3), {"rgb": True}, "YXS"),
        ((6, 40, 40), {}, "ZYX"),
        ((6, 40, 40), {"axis_labels": ("time", "y", "x")}, "TYX"),
        ((2, 6, 40, 40), {}, "TZYX"),
        ((2, 2, 6, 40, 40), {}, "TCZYX"),
        ((6, 2, 40, 40), {"axis_labels": ("z", "channel", "-2", "-1")}, "ZCYX"),
    ],
)
def test_axes_are_guessed_previewed_and_restored(viewer, widget, shape, options, axes):
    image = viewer.add_image(noisy(np.full(shape, 100)).astype(np.uint8), **options)
    panel = widget("Denoise")
    assert panel.axes.value == axes
    panel.previewing.value = True
    settle(panel)
    assert viewer.layers["Denoise preview"].data.size == 1600 * (3 if image.rgb else 1)
    panel.removed.value = True
    run(panel)
    _, result, removed = viewer.layers
    assert result.data.shape == shape and result.data.dtype == np.uint8 and result.data.std() < 6
    difference = image.data - result.data.astype(float)
    np.testing.assert_allclose(removed.data, difference.mean(axis=-1) if image.rgb else difference, atol=1e-4)


def test_the_preview_covers_the_view_and_follows_the_slider(viewer, widget):
    image = viewer.add_image(noisy(np.tile(CLEAN, (2, 2))), scale=(2, 2), translate=(100, -50), rotate=10)
    panel = widget("Denoise")
    viewer.scene.camera.center, viewer.scene.camera.zoom = image.data_to_world((300, 200)), 3
    panel.previewing.value = True
    for strength in (1, 0.4):
        panel.strength.value = strength
        settle(panel)
        preview = viewer.layers["Denoise preview"]
        top, left = np.rint(image.world_to_data(preview.data_to_world((0, 0)))).astype(int)
        rows, columns = preview.data.shape
        assert top < 260 < 340 < top + rows < top + 300 and left < 170 < 230 < left + columns < left + 300
        whole = denoise(image.data, strength=strength)
        assert rms(preview.data - whole[top : top + rows, left : left + columns]) < 0.3
    panel.removed.value = True
    settle(panel)
    assert abs(viewer.layers["Denoise preview"].data.mean()) < 1
    assert panel.image.choices == (image,) and viewer.layers.selection.active is image
    viewer.layers.remove("Denoise preview")
    settle(panel)
    assert not panel.previewing.value and len(viewer.layers) == 1


def test_the_preview_takes_its_part_of_the_noise_by_place(viewer, widget, monkeypatch):
    image = viewer.add_image(noisy(np.tile(CLEAN, (2, 2)), np.linspace(3, 45, 512)))
    model = replace(white_noise(15.0, np.eye(1), 2), places=np.array([[0.2, 3]]), shape=(512, 512))
    monkeypatch.setattr("denoise.napari.widgets._noise_of", lambda part: model)
    panel = widget("Denoise")
    viewer.scene.camera.center, viewer.scene.camera.zoom = (300, 400), 6
    panel.previewing.value = True
    settle(panel)
    preview = viewer.layers["Denoise preview"]
    top, left = np.rint(preview.data_to_world((0, 0))).astype(int)
    rows, columns = preview.data.shape
    placed, even = (
        rms(preview.data - denoise(image.data, sigma=noise)[top : top + rows, left : left + columns])
        for noise in (model, replace(model, places=None))
    )
    assert left > 200 and placed < 0.6 and even > 10


def test_the_preview_follows_the_slice_and_goes_with_its_image(viewer, widget):
    viewer.add_image(noisy(np.arange(12.0)[:, None, None] * 20 + np.zeros((48, 48)), 5))
    panel = widget("Denoise")
    panel.previewing.value = True
    for level in (2, 9):
        viewer.dims.set_point(0, level)
        settle(panel)
        preview = viewer.layers[-1]
        assert preview.translate[0] == level and preview.data.mean() == pytest.approx(20 * level, abs=1)
    del viewer.layers[0]
    settle(panel)
    assert not viewer.layers


@pytest.mark.parametrize("name", ["Denoise", "Deblur"])
def test_a_slow_preview_is_drafted_and_ends_at_the_sliders_last_value(viewer, widget, name):
    stack = noisy(np.stack([ndimage.gaussian_filter(CLEAN[:96, :96], 1.5)] * 5), 5)
    viewer.add_image(stack, scale=(0.3, 0.1, 0.1), units="um")
    panel = widget(name)
    if name == "Deblur":
        panel.source.value, panel.microscope.value = "from the optics", "confocal"
    panel.previewing.value = True
    settle(panel)
    preview, names = viewer.layers[-1], []
    preview.events.name.connect(lambda: names.append(preview.name))
    for strength in (2.5, 1.5, 0.3):
        before, panel.strength.value = preview.data, strength
        wait(lambda before=before: preview.data is not before)
    settle(panel)
    assert names[0] == f"{name} draft" and names[-1] == f"{name} preview"
    whole = as_shown(panel)[2]
    assert rms(preview.data[0] - whole) < 0.1 * rms(stack[2] - whole)


def test_closing_the_widget_takes_its_preview_away(viewer, widget):
    viewer.add_image(noisy(CLEAN))
    panel = widget("Denoise")
    panel.previewing.value = True
    settle(panel)
    assert len(viewer.layers) == 2
    viewer.window.remove_dock_widget("all")
    settle(panel)
    assert len(viewer.layers) == 1


@pytest.mark.parametrize("busy", ["previewing", "running"])
def test_a_destroyed_widget_does_nothing_more(viewer, widget, busy):
    viewer.add_image(noisy(CLEAN))
    panel = widget("Deblur")
    panel.source.value, panel.previewing.value = "a formula", True
    settle(panel)
    panel.strength.value = 2
    if busy == "running":
        panel.run.native.click()
    native = panel.native
    viewer.window.remove_dock_widget("all")
    native.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)  # as the event loop would
    viewer.add_image(CLEAN)
    viewer.scene.camera.zoom *= 2
    settle(panel)
    assert len(viewer.layers) == 2


def test_a_lazy_layer_gives_a_lazy_result(viewer, widget):
    read = set()

    def frame(block, block_id):
        read.add(block_id[0])
        return block

    frames = da.from_array(noisy(np.stack([CLEAN[:64, :64]] * 60)), chunks=(1, 64, 64))
    viewer.add_image(frames.map_blocks(frame, meta=frames._meta), axis_labels=("t", "y", "x"))
    result = run(widget("Denoise"))
    assert isinstance(result.data, da.Array) and len(read) < 20
    assert rms(result.data[7].compute() - CLEAN[:64, :64]) < 9


def test_a_pyramid_stays_one(viewer, widget):
    image = noisy(CLEAN)
    viewer.add_image([image, image[::2, ::2]], multiscale=True)
    panel = widget("Denoise")
    result = run(panel)
    assert result.multiscale and "finest" in panel.found.value
    np.testing.assert_array_equal(result.data[0], as_shown(panel))


def test_work_is_off_the_gui_thread_shows_progress_and_can_be_cancelled(viewer, widget):
    viewer.add_image(noisy(np.stack([CLEAN] * 400)), axis_labels=("t", "y", "x"))
    panel, threads = widget("Denoise"), set(threading.enumerate())
    panel.run.native.click()
    progress = panel.job.progress
    (worker,) = (thread for thread in set(threading.enumerate()) - threads if "run" in thread.name)
    wait(lambda: panel.progress.native.value() > 0)
    assert panel.progress.native.maximum() == 400 and not panel.run.enabled
    panel.cancel.native.click()
    worker.join(60)
    settle(panel)
    assert progress.done < 400 and len(viewer.layers) == 1 and panel.run.enabled and not panel.cancel.visible


@pytest.mark.parametrize("source", ["a formula", "from a layer"])
def test_deblurring_with_a_given_psf(viewer, widget, source):
    image = viewer.add_image(noisy(ndimage.gaussian_filter(CLEAN, 2), 1), scale=(0.1, 0.1), units="um")
    bead = ndimage.gaussian_filter(np.pad([[1.0]], 18), 4)  # on pixels half as wide
    psf = viewer.add_image(bead, scale=(0.05, 0.05), units="um")
    panel = widget("Deblur")
    panel.image.value, panel.psf.value, panel.source.value = image, psf, source
    panel.previewing.value = True
    settle(panel)
    preview = viewer.layers["Deblur preview"].data
    result = run(panel)
    assert rms(result.data - CLEAN) < 0.75 * rms(image.data - CLEAN)
    assert rms(preview - result.data) < 0.1 * rms(image.data - result.data)
    np.testing.assert_array_equal(result.data, as_shown(panel, result.metadata["python"]))


def test_the_optics_take_the_layers_voxel(viewer, widget):
    spots = np.random.default_rng(0).random((12, 48, 48)) > 0.998
    stack = noisy(ndimage.gaussian_filter(3e3 * spots, 1.3) + 20, 2)
    viewer.add_image(stack, scale=(300, 80, 80), units="nm")
    panel = widget("Deblur")
    panel.source.value, panel.microscope.value = "from the optics", "confocal"
    assert panel.voxel.value == "0.3, 0.08, 0.08" and panel.voxel.visible and not panel.formula.visible
    expected = deblur(stack, "confocal:1.4,520,1.515", spacing=(0.3, 0.08, 0.08))
    np.testing.assert_array_equal(run(panel).data, expected)


def test_gathered_light_is_neither_clipped_nor_shown_white(viewer, widget):
    stars = ndimage.gaussian_filter(3e3 * (np.random.default_rng(0).random((96, 96)) < 0.005), 2.5)
    image = viewer.add_image(np.random.default_rng(0).poisson(stars + 1).astype(np.uint8))
    panel = widget("Deblur")
    panel.source.value, panel.formula.value, panel.previewing.value = "a formula", "gaussian:2.5", True
    settle(panel)
    for layer in viewer.layers["Deblur preview"], run(panel):
        assert layer.data.max() > 2 * image.contrast_limits[1]
        assert np.mean(layer.data > layer.contrast_limits[1]) < 0.002


def test_blind_deblurring_shows_its_psf(viewer, widget):
    image = viewer.add_image(noisy(ndimage.uniform_filter(CLEAN, (1, 9)), 1), name="shaken")
    panel = widget("Deblur")
    panel.previewing.value = True
    settle(panel)
    preview = viewer.layers["Deblur preview"].data
    psf = run(panel).data
    result = viewer.layers["shaken deblurred"].data
    assert psf.sum(axis=1).max() > 0.6 > 0.25 > psf.sum(axis=0).max()
    assert rms(preview - result) < 0.1 * rms(image.data - result)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"axes": "ZYX"}, "axes must have 2 letters"),
        ({"source": "from the optics"}, "voxel's size: give 2 numbers"),
        ({"source": "from a layer"}, "layer that holds the PSF"),
        ({"source": "a formula", "formula": "disc"}, "unknown psf"),
        ({}, "blank"),
    ],
)
def test_errors_are_one_line(viewer, widget, errors, settings, message):
    viewer.add_image(np.zeros((128, 128)), name="dark")
    panel = widget("Deblur")
    for name, value in settings.items():
        getattr(panel, name).value = value
    run(panel)
    line = errors.pop()
    assert line.startswith("Deblur: dark: ") and message in line and "\n" not in line
    assert len(viewer.layers) == 1 and panel.run.enabled


def test_a_widget_opened_first_waits_for_an_image(viewer, widget, errors):
    panel = widget("Denoise")
    panel.run.native.click()
    assert errors.pop() == "Denoise: open an image first"
    viewer.add_points([[1, 1]])
    viewer.add_image(noisy(CLEAN), name="late").name = "renamed"
    settle(panel)
    assert "viewer.layers['renamed']" in panel.code.value


LEAVING = """
import sys, napari, numpy as np
from qtpy.QtWidgets import QApplication

viewer = napari.Viewer()
viewer.add_image(np.random.default_rng(0).normal(100, 10, (200, 200)))
panel = viewer.window.add_plugin_dock_widget("denoise-inverse", "Denoise")[1]
panel.previewing.value = True
while not (panel.previewer.job.progress if sys.argv[1] == "running" else len(viewer.layers) > 1):
    QApplication.processEvents()
print("previewing", panel.previewing.value)
"""


@pytest.mark.parametrize("preview", ["running", "shown"])
def test_leaving_python_with_the_preview_on_is_quiet(preview):
    done = subprocess.run(
        [sys.executable, "-c", LEAVING, preview], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout) == (0, "previewing True\n")
    assert "Traceback" not in done.stderr and "Error" not in done.stderr
