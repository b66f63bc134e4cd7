"""The plugin's preview: from a move of the strength slider to the new picture. Needs napari and a screen."""

import time

import napari
import numpy as np
from common import table
from qtpy.QtWidgets import QApplication
from skimage import data


def delays(viewer, image, name):
    viewer.layers.clear()
    viewer.add_image(image + np.random.default_rng(0).normal(0, 15, image.shape).astype(np.float32))
    panel = viewer.window.add_plugin_dock_widget("denoise-inverse", name)[1]
    if name == "Deblur":
        panel.source.value = "a formula"
    QApplication.processEvents()
    viewer.reset_view()
    panel.previewing.value, times = True, []
    for strength in np.arange(0.6, 1.6, 0.1):
        before, start = viewer.layers[-1].data, time.perf_counter()
        panel.strength.value = strength
        while viewer.layers[-1].data is before:
            QApplication.processEvents()
            time.sleep(0.001)
        QApplication.processEvents()  # draws it
        times.append(time.perf_counter() - start)
    shape = viewer.layers[-1].data.shape
    viewer.window.remove_dock_widget("all")
    return name, " × ".join(map(str, shape)), times[0], float(np.median(times[1:])), max(times[1:])


if __name__ == "__main__":
    window = napari.Viewer()
    window.window.resize(1300, 900)
    grey = data.camera()
    cases = (
        (grey, "Denoise"),
        (data.astronaut(), "Denoise"),
        (np.stack([grey] * 20), "Denoise"),
        (grey, "Deblur"),
    )
    table(["Widget", "preview", "first, s", "median", "most"], (delays(window, *case) for case in cases))
