"""A layer that shows what a widget would make of the region in view."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import napari
import numpy as np
from qtpy.QtCore import QTimer

from ..report import Report
from . import layers
from .work import Background

MARK = "denoise-inverse preview"  # the key in a preview layer's metadata
_SETTLE = 20  # milliseconds for a burst of events to end
_MOST_KEPT = 64  # findings about frames; each is small
_Outcome = tuple[np.ndarray, np.ndarray, Report]  # what is in view, before and after


class Preview(NamedTuple):
    """How a widget previews: what it finds out `once` about a part, and how it then restores a window."""

    key: Any  # the settings on which the finding depends
    once: Callable[[Any], Any]  # of an array with the axes (*space, [colour])
    restore: Callable[..., tuple[np.ndarray, Report]]  # of a window, the finding, and further options
    draft: dict[str, Any]  # options for a quick picture to show first, where the true one would lag
    margin: int = 0


class Wanted(NamedTuple):
    layer: Any
    axes: str
    preview: Preview
    difference: bool  # the removed part, instead of the result
    settings: str  # changes whenever any does


class Previewer:
    """Keeps the `overlay` layer as it is `wanted`. Each run's report is `told`, and errors go to `failed`."""

    def __init__(
        self,
        viewer: Any,
        verb: str,
        wanted: Callable[[], Wanted | None],
        told: Callable[[Report], None],
        failed: Callable[[BaseException], None],
    ) -> None:
        self._viewer, self._verb, self._wanted, self._told, self._failed = viewer, verb, wanted, told, failed
        self._findings = dict[Any, Any]()
        self._stale = self._refining = self._outdated = False
        self._shown: Any = None
        self.overlay: Any = None
        self.job = Background(failed, self._after_job)
        self.soon = QTimer(singleShot=True, interval=_SETTLE)
        self.soon.timeout.connect(self._update)

    def start_over(self) -> None:
        self._findings.clear()
        self.job.cancel()
        self._outdated = True  # not now: this may be in the middle of another layer's removal

    def hide(self) -> None:
        overlay, self.overlay, self._shown, self._outdated = self.overlay, None, None, False
        if overlay is not None and overlay in self._viewer.layers:
            self._viewer.layers.remove(overlay)

    def _is_busy(self) -> bool:
        """A first picture is waited for, or a moving slider would never show anything. A second is not."""
        return self.job.watch is not None and not self._refining

    def _after_job(self) -> None:
        if self._stale and not self._is_busy():
            self._stale = False
            self.soon.start()

    def _update(self) -> None:
        if self._outdated:
            self.hide()
        try:
            if self._viewer.dims.ndisplay != 2 or (wanted := self._wanted()) is None:
                self.job.cancel()
                self.hide()
            elif self._is_busy():
                self._stale = True
            else:
                self._start(*wanted)
        except ValueError as error:
            self._failed(error)

    def _start(self, layer: Any, axes: str, preview: Preview, difference: bool, settings: str) -> None:
        data = layers.finest(layer).value()
        window = layers.Window.visible(self._viewer, layer, axes, preview.margin)
        key = id(layer.data), axes, repr(window.part), preview.key
        state = key, window, difference, settings
        if state == self._shown:
            return
        if len(findings := self._findings) > _MOST_KEPT:
            findings.clear()

        def work(**more: Any) -> _Outcome:
            if (finding := findings.get(key)) is None:
                finding = findings[key] = preview.once(layers.one_part(data[window.part], axes))
            before = np.asarray(data[window.read])
            after, report = preview.restore(before, finding, **more)
            return window.cut(before), window.cut(after), report

        def show(outcome: _Outcome, name: str = "preview") -> None:
            before, after, report = outcome
            self._told(report)
            picture = layers.removed(before, after, layer.rgb) if difference else after
            look = (
                layers.signed(np.nanstd(picture))
                if difference
                else layers.brighter_limits(layer, before, after)
            )
            self._show(picture, window.placed(layer) | look, layer.ndim)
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
            napari.layers.Image(picture, metadata={MARK: True}, multiscale=False, **look)
        )
        self._shown, self._viewer.layers.selection.active = state, active
