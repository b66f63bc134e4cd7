"""Makes napari.png beside this file. Needs napari and a screen, such as xvfb-run's."""

import time
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtWidgets import QApplication
from skimage import data


def wait(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        QApplication.processEvents()
        time.sleep(0.01)


viewer = napari.Viewer()
viewer.window.resize(1200, 720)
viewer.add_image(np.random.default_rng(0).poisson(data.camera() / 4 + 2).astype(np.uint16), name="photo")
panel = viewer.window.add_plugin_dock_widget("denoise-inverse", "Denoise")[1]
wait(1)
viewer.scene.camera.center, viewer.scene.camera.zoom = (200, 256), 2.4
panel.previewing.value = True
while len(viewer.layers) < 2:
    wait(1)
viewer.scene.camera.zoom = 1.3  # the preview has yet to follow, so the noise shows around it
picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
picture.quantize(128).save(Path(__file__).with_name("napari.png"), optimize=True)
