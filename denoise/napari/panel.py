"""What the two widgets share: the choice of a layer, the controls, the run, and the new layers."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import napari
from magicgui import widgets as w
from napari.utils.notifications import show_error
from qtpy.QtCore import QEvent, QObject

from inverse._shared.safe_output import describe_error

from ..report import Report
from . import layers
from .calls import Call, Code
from .preview import PREVIEW_KEY, Preview, Previewer, PreviewRequest
from .work import Background

_MAX_NOISES_LISTED = 4


class _OnHide(QObject):
    """Calls `act` when the widget is closed or hidden."""

    def __init__(self, widget: Any, act: Callable[[], None]) -> None:
        super().__init__(widget)
        self._act = act
        widget.installEventFilter(self)

    def eventFilter(self, _: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Hide and not event.spontaneous():  # not a minimised window
            self._act()
        return False


class Panel(w.Container):
    """A dock widget. A subclass defines its `call` of the API, and its `preview`."""

    verb, suffix, strength_tip = "", "", ""

    def __init__(self, viewer: Any, settings: list[Any]) -> None:
        # Through napari's proxy, `is` would fail on layers.
        self.viewer = viewer = getattr(viewer, "__wrapped__", viewer)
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

        # The widget owns the timers. Otherwise Qt could delete them at exit before it hides the widget.
        self.job = Background(self.native, self._failed, self._show_progress)
        self.previewer = Previewer(
            self.native, viewer, self.verb, self._preview_request, self._show_report, self._preview_failed
        )
        self._closing = _OnHide(self.native, lambda: setattr(self.previewing, "value", False))
        self.image.changed.connect(self.layer_chosen)
        for widget in inputs:
            widget.changed.connect(self.refresh)
        self.run.changed.connect(self._start)
        self.cancel.changed.connect(self.job.cancel)
        events, camera = viewer.layers.events, viewer.scene.camera.events
        self._links = [
            *((event, self._layers_changed) for event in (events.inserted, events.removed)),
            (events.removing, self._removing),
            *((event, self._view_changed) for event in (camera.center, camera.zoom, viewer.dims.events)),
        ]
        for event, act in self._links:
            event.connect(act)
        self.native.destroyed.connect(lambda: self._disconnect())
        if (active := viewer.layers.selection.active) in self.image.choices:
            self.image.value = active
        self.layer_chosen()

    def call(self, image: Code, axes: str) -> Call:
        raise NotImplementedError

    def preview(self, axes: str) -> Preview:
        raise NotImplementedError

    def add_extra_layers(self, layer: Any, report: Report) -> None:
        """Add any layers that belong beside the result."""

    def image_layers(self, _: Any = None) -> list[tuple[str, Any]]:
        images = (layer for layer in self.viewer.layers if isinstance(layer, napari.layers.Image))
        return [(layer.name, layer) for layer in images if PREVIEW_KEY not in layer.metadata]

    def layer_chosen(self) -> None:
        self.previewer.start_over()
        self.found.value = ""
        self.axes.value = layers.guessed_axes(self.image.value) if self.image.value else ""
        self.refresh()

    def refresh(self) -> None:
        try:
            self.code.value = self._call().script()
        except ValueError as error:
            self.code.value = f"# {describe_error(error)}"
        self.previewer.update_timer.start()

    def _disconnect(self) -> None:
        """Stop everything that could reach the controls, which Qt has deleted."""
        for event, act in self._links:
            event.disconnect(act)
        with suppress(RuntimeError):  # At exit it may have deleted the viewer too.
            self.job.abandon()
            self.previewer.job.abandon()
            self.previewer.update_timer.stop()
            self.previewer.hide()

    def _removing(self, event: Any) -> None:
        """Hide the preview before its image is removed, since napari crashes on a lone shifted slice."""
        if self.previewer.overlay is not None and self.viewer.layers[event.index] is self.image.value:
            self.previewer.overlay.visible = False

    def _layers_changed(self, event: Any) -> None:
        if event.value is self.previewer.overlay:
            if event.type == "removed":  # by the user
                self.previewer.overlay, self.previewing.value = None, False
        elif PREVIEW_KEY not in event.value.metadata:
            self.reset_choices()
            self.refresh()

    def _view_changed(self, _: Any) -> None:
        if self.previewing.value:
            self.previewer.update_timer.start()

    def _axes(self) -> str:
        if self.image.value is None:
            raise ValueError("open an image first")
        return layers.checked_axes(self.image.value, self.axes.value)

    def _call(self) -> Call:
        axes = self._axes()
        return self.call(layers.full_resolution(self.image.value), axes)

    def _preview_request(self) -> PreviewRequest | None:
        if not (self.previewing.value and self.image.value):
            return None
        axes = self._axes()
        return PreviewRequest(self.image.value, axes, self.preview(axes), self.removed.value, self.code.value)

    def _preview_failed(self, error: BaseException) -> None:
        self.previewing.value = False
        self._failed(error)

    def _failed(self, error: BaseException) -> None:
        name = f"{self.image.value.name}: " if self.image.value else ""
        self.found.value = describe_error(error) or type(error).__name__
        show_error(f"{self.verb}: {name}{self.found.value}")

    def _show_report(self, report: Report) -> None:
        parts = report.parts or [report]
        noises = list(dict.fromkeys(str(part.noise or f"noise of sigma {part.sigma:.3g}") for part in parts))
        if len(noises) > _MAX_NOISES_LISTED:
            noises = [f"noise of sigma {report.sigma:.3g}, on average over {len(report.parts)} parts"]
        repaired = [f"{report.hot_pixels:,} hot or dead pixels were repaired"] * bool(report.hot_pixels)
        self.found.value = "\n".join([*noises, *repaired, *report.notes])

    def _start(self) -> None:
        try:
            layer, call, difference = self.image.value, self._call(), self.removed.value
        except ValueError as error:
            return self._failed(error)
        source, self.previewing.value = layers.full_resolution(layer), False

        def work() -> tuple[Any, Any, Report]:
            result, report = call.value(full_output=True)
            return result, layers.removed(source.value(), result, layer.rgb) if difference else None, report

        self.job.start(work, lambda outcome: self._add_result(layer, call, *outcome))

    def _show_progress(self) -> None:
        progress = self.job.progress
        self.progress.visible = self.cancel.visible = progress is not None
        self.run.enabled = self.previewing.enabled = progress is None
        if progress:  # A range of 0 makes Qt show a busy indicator.
            self.progress.native.setRange(0, progress.total)
            self.progress.native.setValue(progress.done)

    def _add_result(self, layer: Any, call: Call, result: Any, difference: Any, report: Report) -> None:
        look, name = layers.look_of(layer), f"{layer.name} {self.suffix}"
        self._show_report(report)
        if layer.multiscale:  # A coarse level of the result would need all of it computed.
            result = [result, *list(layer.data)[1:]]
            self.found.value += "\nonly the finest level is restored: zoom in to see it"
        metadata = layer.metadata | {"python": call.script(), "version": report.version}
        look |= layers.brighter_limits(layer, layers.full_resolution(layer).value(), result)
        self.viewer.add_image(result, name=name, multiscale=layer.multiscale, metadata=metadata, **look)
        if difference is not None:
            look |= layers.difference_look(report.misfit if report.misfit > 0 else report.sigma)
            look["visible"] = not layer.multiscale
            self.viewer.add_image(difference, name=f"{layer.name} removed", multiscale=False, **look)
        self.add_extra_layers(layer, report)
