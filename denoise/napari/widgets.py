"""The Denoise and Deblur widgets: their own settings, and the calls that those stand for."""

from dataclasses import replace
from typing import Any

import numpy as np
from magicgui import widgets as w
from scipy import ndimage

from ..api import denoise, estimate_noise
from ..arrays.axes import SPACE
from ..arrays.boxes import Box, bayer_box
from ..deblurring.api import deblur
from ..deblurring.psf.measured import VOXEL_SIZE_TOLERANCE
from ..deblurring.restorer import estimate_blur
from ..engine.part import Part
from ..noise import NoiseModel
from ..noise.level import cropped
from ..report import Report
from . import layers
from .calls import Call, Code, value_of
from .panel import Panel
from .preview import Preview

_METHODS = (("learned: cleanest", None), ("diffusion: fastest", "diffusion"))
_STRIPES = (("remove a sensor's", None), ("remove any", True), ("keep", False))
_FLUX = (("keep their light among stars", None), ("keep their light", True), ("smooth", False))
_SWITCHES = {
    "rician": "Magnitude MRI: remove its bias",
    "across_time": "Use neighbouring frames",
    "across_channels": "Denoise the channels together",
    "uncertainty": "Add a map of the expected error",
}
_BLIND, _OPTICS = "estimate it (shake, defocus)", "from the optics"
_LAYER, _FORMULA = "from a layer", "a formula"
_PSF_MARGIN = 32  # pixels beyond a preview, from which light is blurred into it


def _strength(panel: Panel) -> float | None:
    strength = round(panel.strength.value, 2)
    return None if strength == 1 else strength


def _spacing_if_uneven(sizes: tuple[float, ...]) -> tuple[float, ...] | None:
    return sizes if len(set(sizes)) > 1 else None


def _noise_of(part: Any) -> Any:
    return estimate_noise(part, channel_axis=-1)


def _noise_in_window(noise: NoiseModel, box: Box, axes: str) -> NoiseModel:
    """Return the part's model for the window in `box`. A grey part has four channels if it is a mosaic."""
    is_mosaic = "S" not in axes and noise.mixing.shape[1] > 1
    # The phases of a window with an odd side are sampled without its last row or column.
    even = (*box[:-2], *(slice(s.start, s.stop - (s.stop - s.start) % 2) for s in box[-2:]))
    return cropped(noise, bayer_box(even) if is_mosaic else box)


class DenoiseWidget(Panel):
    verb, suffix = "Denoise", "denoised"
    strength_tip = "1 removes the noise that was measured; more smooths more"

    def __init__(self, napari_viewer: Any) -> None:
        self.method = w.ComboBox(label="Method", choices=_METHODS)
        self.stripes = w.ComboBox(label="Stripes", choices=_STRIPES)
        self.flux = w.ComboBox(label="Spots", choices=_FLUX)
        self.grain = w.FloatSlider(label="Grain", max=1, step=0.05, tooltip="The share of noise to give back")
        self.switches = {name: w.CheckBox(text=text) for name, text in _SWITCHES.items()}
        settings = [self.method, self.stripes, self.flux, self.grain, *self.switches.values()]
        super().__init__(napari_viewer, settings)

    def call(self, image: Code, axes: str) -> Call:
        spacing = _spacing_if_uneven(layers.spacing(self.image.value, axes)[0])
        options = {"spacing": spacing, "method": self.method.value, "strength": _strength(self)}
        options |= {"stripes": self.stripes.value, "keep_flux": self.flux.value}
        options |= {"grain": round(self.grain.value, 2) or None}
        options |= {name: switch.value or None for name, switch in self.switches.items()}
        options |= {"full_output": options["uncertainty"]}
        return Call("denoise", denoise, image, axes=axes, **options)

    def add_extra_layers(self, layer: Any, report: Report) -> None:
        """Add the error map. That of colours is their RMS, as a colour layer would show it nearly black."""
        if (errors := report.uncertainty) is not None:
            errors = (errors[..., :3] ** 2).mean(axis=-1) ** 0.5 if layer.rgb else errors
            look = layers.look_of(layer) | layers.error_look(report.sigma) | {"visible": not layer.multiscale}
            self.viewer.add_image(errors, name=f"{layer.name} uncertainty", multiscale=False, **look)

    def preview(self, axes: str) -> Preview:
        options = self.call(Code(None, ""), axes).options
        options = {
            name: value for name, value in options.items() if name not in ("uncertainty", "full_output")
        }
        joined = "T" * ("across_time" in options) + "C" * ("across_channels" in options)

        def restore(data: np.ndarray, box: Box, noise: Any, **more: Any) -> tuple[np.ndarray, Report]:
            sigma = None if joined else _noise_in_window(noise, box, axes)
            return denoise(data, sigma=sigma, full_output=True, **options | more)

        slow = (joined or set(SPACE) <= set(axes)) and "method" not in options
        # The window of several frames or channels holds enough to measure its own noise.
        measure = (lambda part: None) if joined else _noise_of
        return Preview(joined, measure, restore, {"method": "diffusion"} if slow else {}, joined=joined)


class DeblurWidget(Panel):
    verb, suffix = "Deblur", "deblurred"
    strength_tip = "More is smoother and less is sharper; 0 changes nothing"

    def __init__(self, napari_viewer: Any) -> None:
        self.source = w.ComboBox(label="PSF", choices=(_BLIND, _OPTICS, _LAYER, _FORMULA))
        self.microscope = w.ComboBox(label="Microscope", choices=("widefield", "confocal"))
        self.aperture = w.FloatSpinBox(label="NA", value=1.4, min=0.01, max=2, step=0.05)
        self.emission = w.SpinBox(label="Emission, nm", value=520, min=150, max=2500, step=10)
        self.index = w.FloatSpinBox(label="Immersion index", value=1.515, min=1, max=2, step=0.001)
        self.voxel = w.LineEdit(label="Voxel, µm", tooltip="Along each axis of space, such as 0.3, 0.1, 0.1")
        self.psf = w.ComboBox(label="PSF layer")
        self.formula = w.LineEdit(label="Formula", value="gaussian:2", tooltip="Or disk:3, or motion:15,30")
        optics = [self.microscope, self.aperture, self.emission, self.index, self.voxel]
        self._groups = {_OPTICS: optics, _LAYER: [self.psf], _FORMULA: [self.formula]}
        super().__init__(napari_viewer, [self.source, *optics, self.psf, self.formula])
        self.psf.choices = self.image_layers
        self.axes.changed.connect(self._fill_voxel)

    def layer_chosen(self) -> None:
        super().layer_chosen()
        self._fill_voxel()

    def _fill_voxel(self) -> None:
        """Fill in the voxel's size. A scale without units counts as micrometres, unless it is 1."""
        sizes, known = (
            layers.spacing(self.image.value, self.axes.value.upper()) if self.image.value else ((), False)
        )
        self.voxel.value = ", ".join(f"{size:g}" for size in sizes) if known or 1 not in sizes else ""

    def refresh(self) -> None:
        for source, group in self._groups.items():
            for widget in group:
                widget.visible = source == self.source.value
        super().refresh()

    def call(self, image: Code, axes: str) -> Call:
        psf: Any = None
        spacing = _spacing_if_uneven(layers.spacing(self.image.value, axes)[0])
        if self.source.value == _OPTICS:
            psf = (
                f"{self.microscope.value}:{self.aperture.value:g},{self.emission.value},{self.index.value:g}"
            )
            spacing = self._voxel(sum(letter in SPACE for letter in axes))
        elif self.source.value == _LAYER:
            psf = self._psf_from_layer(axes)
        elif self.source.value == _FORMULA:
            psf = self.formula.value
        layer = self.image.value
        # Integers would clip the peaks.
        dtype = "float32" if np.dtype(layer.dtype).kind in "iu" and not layer.rgb else None
        options = {"psf": psf, "axes": axes, "spacing": spacing, "dtype": dtype, "strength": _strength(self)}
        return Call("denoise", deblur, image, **options)

    def _voxel(self, count: int) -> tuple[float, ...]:
        try:
            if len(sizes := tuple(map(float, self.voxel.value.replace(",", " ").split()))) == count:
                return sizes
        except ValueError:
            pass
        raise ValueError(f"the optics need the voxel's size: give {count} numbers, in micrometres")

    def _psf_from_layer(self, axes: str) -> Code:
        """Return the PSF's layer, resampled to the image's voxels if both have a scale."""
        layer = self.psf.value
        if layer in (None, self.image.value) or layer.rgb:
            raise ValueError("choose the grey layer that holds the PSF")
        psf = layers.full_resolution(layer)
        if not isinstance(psf.value(), np.ndarray):
            psf = Call("numpy", np.asarray, psf)
        psf_voxel, psf_has_unit = layers.spacing(layer, SPACE[-layer.ndim :])
        voxel, has_unit = layers.spacing(self.image.value, axes)
        factors = tuple(old / new for old, new in zip(psf_voxel, voxel[-len(psf_voxel) :]))
        scaled = psf_has_unit == has_unit and (has_unit or 1 not in (*psf_voxel, *voxel))
        if scaled and len(factors) == layer.ndim and not np.allclose(factors, 1, rtol=VOXEL_SIZE_TOLERANCE):
            # Zoom to odd sizes, which keep the centre on a voxel.
            zoom = tuple(
                round((2 * round((n - 1) * f / 2) + 1) / n, 4)
                for n, f in zip(layer.level_shapes[0].tolist(), factors)
            )
            return Call("scipy.ndimage", ndimage.zoom, psf, zoom=zoom, output="float32", order=1)
        return psf

    def preview(self, axes: str) -> Preview:
        options = self.call(Code(None, ""), axes).options
        blind, strength = "psf" not in options, options.get("strength", 1.0)

        def measure(part: Any) -> dict[str, Any]:
            psf, factor, notes = (
                estimate_blur(*Part(part, channel_axis=-1).check_and_sample())
                if blind
                else (value_of(options["psf"]), 1.0, ())
            )
            return {"sigma": _noise_of(part), "psf": psf, "factor": factor, "notes": notes}

        def restore(
            data: np.ndarray, box: Box, found: dict[str, Any], **more: Any
        ) -> tuple[np.ndarray, Report]:
            noise = _noise_in_window(found["sigma"], box, axes)
            given = {"sigma": noise, "psf": found["psf"], "strength": strength * found["factor"]}
            result, report = deblur(data, full_output=True, **options | given | more)
            return result, replace(report, notes=(*found["notes"], *report.notes))

        return Preview(repr(options.get("psf")), measure, restore, {"penalty": "ls"}, _PSF_MARGIN)

    def add_extra_layers(self, layer: Any, report: Report) -> None:
        """Add an estimated PSF as a layer, so that the user can judge it."""
        is_blind = self.source.value == _BLIND
        if is_blind and report.psf is not None and report.psf.size > 1 and not report.parts:
            psf = report.psf.reshape(report.psf.shape[-2:])
            self.viewer.add_image(
                psf, name=f"{layer.name} PSF", scale=layer.scale[-2:], units=layer.units[-2:]
            )
