"""A layer that shows what a widget would make of the region in view."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import napari
import numpy as np
from qtpy.QtCore import QObject, QTimer

from ..report import Report
from . import layers
from .work import Background

PREVIEW_KEY = "denoise-inverse preview"  # the key in a preview layer's metadata
_DEBOUNCE_MILLISECONDS = 20  # A burst of events has this long to end.
_MAX_MEASUREMENTS = 64  # that are cached; each is small
_Outcome = tuple[np.ndarray, np.ndarray, Report]  # what is in view, before and after


class Preview(NamedTuple):
    """How a widget makes its preview: it measures a whole part once, and then restores windows of it."""

    key: Any  # the settings on which the measurement depends
    measure: Callable[[Any], Any]  # takes a part, with the axes (*space, [colour])
    # This takes a window, its box in the part, the measurement, and further options.
    restore: Callable[..., tuple[np.ndarray, Report]]
    draft: dict[str, Any]  # options for a quick picture to show first, where the true one would lag
    margin: int = 0  # further pixels to read around a window
    joined: str = ""  # the letters of further axes that are restored together: T, C or both


class PreviewRequest(NamedTuple):
    layer: Any
    axes: str
    preview: Preview
    difference: bool  # whether to show the removed part instead of the result
    settings: str  # any text that changes whenever a setting does


class Previewer:
    """Keeps the `overlay` layer as `request` asks. Reports go to `reported`, and errors to `failed`."""

    def __init__(
        self,
        parent: QObject,
        viewer: Any,
        verb: str,
        request: Callable[[], PreviewRequest | None],
        reported: Callable[[Report], None],
        failed: Callable[[BaseException], None],
    ) -> None:
        self._viewer, self._verb = viewer, verb
        self._request, self._reported, self._failed = request, reported, failed
        self._measurements = dict[Any, Any]()
        self._update_pending = self._refining = self._hide_pending = False
        self._shown: Any = None
        self.overlay: Any = None
        self.job = Background(parent, failed, self._after_job)
        self.update_timer = QTimer(parent, singleShot=True, interval=_DEBOUNCE_MILLISECONDS)
        self.update_timer.timeout.connect(self._update)

    def start_over(self) -> None:
        self._measurements.clear()
        self.job.cancel()
        self._hide_pending = True  # It is hidden later, as another layer's removal may be under way.

    def hide(self) -> None:
        overlay, self.overlay, self._shown, self._hide_pending = self.overlay, None, None, False
        if overlay is not None and overlay in self._viewer.layers:
            self._viewer.layers.remove(overlay)

    def _is_busy(self) -> bool:
        """Whether a first picture is on its way. Cancelling that would leave a moving slider with none."""
        return self.job.progress is not None and not self._refining

    def _after_job(self) -> None:
        if self._update_pending and not self._is_busy():
            self._update_pending = False
            self.update_timer.start()

    def _update(self) -> None:
        if self._hide_pending:
            self.hide()
        try:
            if self._viewer.dims.ndisplay != 2 or (request := self._request()) is None:
                self.job.cancel()
                self.hide()
            elif self._is_busy():
                self._update_pending = True
            else:
                self._start(*request)
        except ValueError as error:
            self._failed(error)

    def _start(self, layer: Any, axes: str, preview: Preview, difference: bool, settings: str) -> None:
        data = layers.full_resolution(layer).value()
        window = layers.Window.visible(self._viewer, layer, axes, preview.margin, preview.joined)
        key = id(layer.data), axes, repr(window.part), preview.key
        state = key, window, difference, settings
        if state == self._shown:
            return
        if len(measurements := self._measurements) > _MAX_MEASUREMENTS:
            measurements.clear()

        def work(**more: Any) -> _Outcome:
            if (measurement := measurements.get(key)) is None:
                measurement = measurements[key] = preview.measure(layers.one_part(data[window.part], axes))
            before = np.asarray(data[window.read])
            after, report = preview.restore(before, window.box_in_part(data.shape, axes), measurement, **more)
            return window.crop_to_shown(before), window.crop_to_shown(after), report

        def show(outcome: _Outcome, name: str = "preview") -> None:
            before, after, report = outcome
            self._reported(report)
            picture = layers.removed(before, after, layer.rgb) if difference else after
            look = (
                layers.difference_look(np.nanstd(picture))
                if difference
                else layers.brighter_limits(layer, before, after)
            )
            self._show(picture, window.look_for_layer(layer) | look, layer.ndim)
            self.overlay.name = f"{self._verb} {name}"

        def refine(outcome: _Outcome) -> None:
            show(outcome, "draft")
            self._refining = True
            self.job.start(work, show)

        self._shown, self._refining = state, False
        self.job.start(partial(work, **preview.draft), refine if preview.draft else show)

    def _show(self, picture: np.ndarray, look: dict[str, Any], ndim: int) -> None:
        if self.overlay is not None and (self.overlay.rgb, self.overlay.ndim) == (look["rgb"], ndim):
            self.overlay.data = picture
            for name in ("translate", "colormap", "gamma", "contrast_limits"):
                setattr(self.overlay, name, look[name])
            return
        state, active = self._shown, self._viewer.layers.selection.active
        self.hide()
        self.overlay = self._viewer.add_layer(
            napari.layers.Image(picture, metadata={PREVIEW_KEY: True}, multiscale=False, **look)
        )
        self._shown, self._viewer.layers.selection.active = state, active
