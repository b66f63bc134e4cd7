"""What the two widgets share: the choice of a layer, the preview, the run, and the new layers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import napari
import numpy as np
from magicgui import widgets as w
from napari.utils.notifications import show_error
from qtpy.QtCore import QEvent, QObject, QTimer

from inverse._safe_output import describe

from ..report import Report
from . import layers
from .calls import Call, Code
from .work import Background

PREVIEW = "denoise-inverse preview"  # the key in a preview layer's metadata
_SETTLE = 20  # milliseconds for a burst of events to end
_SPREAD = 3  # deviations of the removed part, from grey to white
_NOISES_SHOWN = 4
_MOST_KEPT = 64  # findings about frames; each is small


class Preview(NamedTuple):
    """How a widget previews: what it finds out `once` about a part, and how it then restores a window."""

    key: Any  # the settings on which the finding depends
    once: Callable[[Any], Any]  # of an array with the axes (*space, [colour])
    restore: Callable[..., tuple[np.ndarray, Report]]  # of a window, the finding, and further options
    draft: dict[str, Any]  # options for a quick picture to show first, where the true one would lag
    margin: int = 0


class _OnHide(QObject):
    def __init__(self, widget: Any, act: Callable[[], None]) -> None:
        super().__init__(widget)
        self._act = act
        widget.installEventFilter(self)

    def eventFilter(self, _: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Hide and not event.spontaneous():  # not a minimised window
            self._act()
        return False


class Panel(w.Container):
    """A subclass gives the `call` for a layer, and its `preview`."""

    verb, suffix, strength_tip = "", "", ""

    def __init__(self, viewer: Any, settings: list[Any]) -> None:
        self.viewer = viewer = getattr(viewer, "__wrapped__", viewer)  # a proxy's layers have no identity
        self._findings, self._stale, self._refining = dict[Any, Any](), False, False
        self._overlay: Any = None
        self._shown: Any = None
        self.image = w.ComboBox(label="Image", choices=self.image_layers)
        self.axes = w.LineEdit(
            label="Axes", tooltip="Z, Y and X are space and S is colour; T and C are kept apart"
        )
        self.strength = w.FloatSlider(label="Strength", value=1, max=3, step=0.05, tooltip=self.strength_tip)
        self.previewing = w.CheckBox(text="Preview what is in view")
        self.removed = w.CheckBox(
            text="Show the removed part", tooltip="It should hold nothing that you value"
        )
        self.run, self.cancel = w.PushButton(text=self.verb), w.PushButton(text="Cancel", visible=False)
        self.progress, self.found = w.ProgressBar(label="", visible=False), w.Label(label="Found")
        self.code = w.TextEdit(label="Python")
        self.code.max_height = 110
        self.code.native.setReadOnly(True)
        self.found.native.setWordWrap(True)
        inputs = [self.image, self.axes, *settings, self.strength, self.previewing, self.removed]
        super().__init__()  # Only widgets that are added later get their labels aligned.
        self.extend([*inputs, self.run, self.progress, self.cancel, self.found, self.code])
        self.native.layout().addStretch()

        self.job = Background(self._failed, self._show_progress)
        self.glance = Background(self._preview_failed, self._after_glance)
        self._soon = QTimer(singleShot=True, interval=_SETTLE)
        self._soon.timeout.connect(self._update_preview)
        self._closing = _OnHide(self.native, lambda: setattr(self.previewing, "value", False))
        self.image.changed.connect(self.layer_chosen)
        for widget in inputs:
            widget.changed.connect(self.refresh)
        self.run.changed.connect(self._start)
        self.cancel.changed.connect(self.job.cancel)
        events = viewer.layers.events
        for event in (events.inserted, events.removed):
            event.connect(self._layers_changed)
        events.removing.connect(self._removing)
        for event in (viewer.scene.camera.events.center, viewer.scene.camera.events.zoom, viewer.dims.events):
            event.connect(self._view_changed)
        if (active := viewer.layers.selection.active) in self.image.choices:
            self.image.value = active
        self.layer_chosen()

    def call(self, image: Code, axes: str) -> Call:
        raise NotImplementedError

    def preview(self, axes: str) -> Preview:
        raise NotImplementedError

    def extras(self, layer: Any, report: Report) -> None:
        """Add any further layers."""

    def image_layers(self, _: Any = None) -> list[tuple[str, Any]]:
        images = (layer for layer in self.viewer.layers if isinstance(layer, napari.layers.Image))
        return [(layer.name, layer) for layer in images if PREVIEW not in layer.metadata]

    def layer_chosen(self) -> None:
        self._findings.clear()
        self.glance.cancel()
        self._outdated = True  # not now: this may be in the middle of another layer's removal
        self.found.value = ""
        self.axes.value = layers.guessed_axes(self.image.value) if self.image.value else ""
        self.refresh()

    def refresh(self) -> None:
        try:
            self.code.value = self._call().script()
        except ValueError as error:
            self.code.value = f"# {describe(error)}"
        self._soon.start()

    def _removing(self, event: Any) -> None:
        """napari crashes when it draws a single shifted slice that is left alone."""
        if self._overlay is not None and self.viewer.layers[event.index] is self.image.value:
            self._overlay.visible = False

    def _layers_changed(self, event: Any) -> None:
        if event.value is self._overlay:
            if event.type == "removed":  # by the user
                self._overlay, self.previewing.value = None, False
        elif PREVIEW not in event.value.metadata:
            self.reset_choices()
            self.refresh()

    def _view_changed(self, _: Any) -> None:
        if self.previewing.value:
            self._soon.start()

    def _axes(self) -> str:
        if self.image.value is None:
            raise ValueError("open an image first")
        return layers.checked_axes(self.image.value, self.axes.value)

    def _call(self) -> Call:
        axes = self._axes()
        return self.call(layers.finest(self.image.value), axes)

    @contextmanager
    def _reporting(self, failed: Callable[[BaseException], None]) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            failed(error)

    def _failed(self, error: BaseException) -> None:
        name = f"{self.image.value.name}: " if self.image.value else ""
        self.found.value = describe(error) or type(error).__name__
        show_error(f"{self.verb}: {name}{self.found.value}")

    def _tell(self, report: Report) -> None:
        noises = list(
            dict.fromkeys(
                str(part.noise or f"noise of sigma {part.sigma:.3g}") for part in report.parts or [report]
            )
        )
        if len(noises) > _NOISES_SHOWN:
            noises = [f"noise of sigma {report.sigma:.3g}, on average over {len(report.parts)} parts"]
        repaired = [f"{report.hot_pixels:,} hot or dead pixels were repaired"] * bool(report.hot_pixels)
        self.found.value = "\n".join([*noises, *repaired, *report.notes])

    # The run

    def _start(self) -> None:
        with self._reporting(self._failed):
            layer, call, difference = self.image.value, self._call(), self.removed.value
            source, self.previewing.value = layers.finest(layer), False

            def work() -> tuple[Any, Any, Report]:
                result, report = call.value(full_output=True)
                return (
                    result,
                    layers.removed(source.value(), result, layer.rgb) if difference else None,
                    report,
                )

            self.job.start(work, lambda outcome: self._add(layer, call, *outcome))

    def _show_progress(self) -> None:
        watch = self.job.watch
        self.progress.visible = self.cancel.visible = watch is not None
        self.run.enabled = self.previewing.enabled = watch is None
        if watch:  # a range of 0 makes Qt show that it is busy
            self.progress.native.setRange(0, watch.total)
            self.progress.native.setValue(watch.done)

    def _add(self, layer: Any, call: Call, result: Any, difference: Any, report: Report) -> None:
        look, name = layers.look_of(layer), f"{layer.name} {self.suffix}"
        self._tell(report)
        if layer.multiscale:  # A coarse level of the result would need all of it computed.
            result = [result, *list(layer.data)[1:]]
            self.found.value += "\nonly the finest level is restored: zoom in to see it"
        metadata = layer.metadata | {"python": call.script()}
        self.viewer.add_image(result, name=name, multiscale=layer.multiscale, metadata=metadata, **look)
        if difference is not None:
            look |= _signed(report.misfit if report.misfit > 0 else report.sigma) | {
                "visible": not layer.multiscale
            }
            self.viewer.add_image(difference, name=f"{layer.name} removed", multiscale=False, **look)
        self.extras(layer, report)

    # The preview

    def _update_preview(self) -> None:
        if self._outdated:
            self._hide_preview()
        if not (self.previewing.value and self.image.value) or self.viewer.dims.ndisplay != 2:
            self.glance.cancel()
            return self._hide_preview()
        if self._is_busy():
            self._stale = True
            return
        with self._reporting(self._preview_failed):
            layer, axes, difference = self.image.value, self._axes(), self.removed.value
            preview, data = self.preview(axes), layers.finest(layer).value()
            window = layers.Window.visible(self.viewer, layer, axes, preview.margin)
            key = id(layer.data), axes, repr(window.part), preview.key
            state = key, window, difference, self.code.value
            if state == self._shown:
                return
            if len(self._findings) > _MOST_KEPT:
                self._findings.clear()
            findings = self._findings

            def work(**more: Any) -> tuple[np.ndarray, Report]:
                if (finding := findings.get(key, self)) is self:
                    finding = findings[key] = preview.once(layers.one_part(data[window.part], axes))
                before = np.asarray(data[window.read])
                after, report = preview.restore(before, finding, **more)
                return window.cut(layers.removed(before, after, layer.rgb) if difference else after), report

            def show(outcome: tuple[np.ndarray, Report], name: str = "preview") -> None:
                self._show_preview(layer, window, difference, *outcome)
                self._overlay.name = f"{self.verb} {name}"

            def refine(outcome: tuple[np.ndarray, Report]) -> None:
                show(outcome, "draft")
                self._refining = True
                self.glance.start(work, show)

            self._shown, self._refining = state, False
            self.glance.start(partial(work, **preview.draft), refine if preview.draft else show)

    def _is_busy(self) -> bool:
        """A first picture is waited for, or a moving slider would never show anything. A second is not."""
        return self.glance.watch is not None and not self._refining

    def _after_glance(self) -> None:
        if self._stale and not self._is_busy():
            self._stale = False
            self._soon.start()

    def _preview_failed(self, error: BaseException) -> None:
        self.previewing.value = False
        self._failed(error)

    def _show_preview(
        self, layer: Any, window: layers.Window, difference: bool, data: np.ndarray, report: Report
    ) -> None:
        self._tell(report)
        look = window.placed(layer) | (_signed(float(np.nanstd(data))) if difference else {})
        overlay = self._overlay
        if overlay is not None and (overlay.rgb, overlay.ndim) == (look["rgb"], layer.ndim):
            overlay.data = data
            for name in ("translate", "colormap", "gamma", "contrast_limits"):
                setattr(overlay, name, look[name])
            return
        state, active = self._shown, self.viewer.layers.selection.active
        self._hide_preview()
        self._overlay = self.viewer.add_layer(
            napari.layers.Image(data, metadata={PREVIEW: True}, multiscale=False, **look)
        )
        self._shown, self.viewer.layers.selection.active = state, active

    def _hide_preview(self) -> None:
        overlay, self._overlay, self._shown, self._outdated = self._overlay, None, None, False
        if overlay is not None and overlay in self.viewer.layers:
            self.viewer.layers.remove(overlay)


def _signed(deviation: float) -> dict[str, Any]:
    """The look of a removed part: grey where nothing was removed."""
    reach = _SPREAD * deviation if deviation > 0 else 1.0
    return {
        "rgb": False,
        "colormap": "gray",
        "gamma": 1.0,
        "blending": "translucent",
        "contrast_limits": (-reach, reach),
    }
