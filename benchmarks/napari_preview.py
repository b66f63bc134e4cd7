"""The plugin's preview: from a move of the strength slider to the new picture. Needs napari and a screen."""

import time

import napari
import numpy as np
from common import table
from qtpy.QtWidgets import QApplication
from scipy import ndimage
from skimage import data


def delays(viewer, image, name):
    viewer.layers.clear()
    viewer.add_image(image + np.random.default_rng(0).normal(0, 15, image.shape).astype(np.float32))
    panel = viewer.window.add_plugin_dock_widget("denoise-inverse", name)[1]
    if name == "Deblur":
        panel.source.value = "a formula"
    QApplication.processEvents()
    viewer.reset_view()
    panel.previewing.value, times, refined = True, [], []
    for strength in np.arange(0.6, 1.6, 0.1):
        before, start = viewer.layers[-1].data, time.perf_counter()
        panel.strength.value = strength
        while viewer.layers[-1].data is before:
            QApplication.processEvents()
            time.sleep(0.001)
        QApplication.processEvents()  # draws it
        times.append(time.perf_counter() - start)
        while viewer.layers[-1].name.endswith("draft"):
            QApplication.processEvents()
            time.sleep(0.001)
        refined.append(time.perf_counter() - start)
    shape = viewer.layers[-1].data.shape
    viewer.window.remove_dock_widget("all")
    medians = np.median([times[1:], refined[1:]], axis=1)
    return name, " × ".join(map(str, shape)), times[0], medians[0], max(times[1:]), medians[1]


if __name__ == "__main__":
    window = napari.Viewer()
    window.window.resize(1300, 900)
    grey = data.camera()
    cases = (
        (grey, "Denoise"),
        (data.astronaut(), "Denoise"),
        (np.stack([grey] * 20), "Denoise"),
        (ndimage.gaussian_filter(grey, 2), "Deblur"),
    )
    table(
        ["Widget", "preview", "first, s", "median", "most", "until refined"],
        (delays(window, *case) for case in cases),
    )
