"""The --plot figure: input, result, their difference and any error map, above plots of the run's history."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from inverse._shared.safe_output import atomic_stream

from ..arrays.axes import space_axes
from ..arrays.header import Header, Pixels
from ..report import Report
from .tasks import PartRun

_LABELS = {"change": "error indicator (relative change)", "misfit": "misfit (RMS)"}
_MAX_SIDE = 1600  # pixels; more would cost time and memory, and not be seen
# The percentiles that are shown as black and white, so that outliers do not set those.
_IMAGE_PERCENTILES = 0.1, 99.9
_DIFFERENCE_PERCENTILE = 99.5
_DIM_RATIO = 2  # An input that is this many times dimmer than its result gets a white of its own.


def draw(path: Path, run: PartRun) -> None:
    assert run.pictures
    figure = Figure(figsize=(13, 8), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=(3, 2))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    space = len(space_axes(run.header))
    where = [run.label] if run.label else []
    before, after, errors = *run.pictures, run.report.uncertainty
    if space == 3:
        where.append(f"slice {len(before) // 2 + 1} of {len(before)}")
        before, after = before[len(before) // 2], after[len(after) // 2]
        errors = None if errors is None else errors[len(errors) // 2]
    if np.iscomplexobj(before):
        where.append("magnitudes")
        before, after = np.abs(before), np.abs(after)
    if run.header.joint_channel_axis:
        where.append(f"channel {(middle := before.shape[-1] // 2) + 1} of {before.shape[-1]}")
        before, after = before[..., middle], after[..., middle]
        errors = None if errors is None else errors[..., middle]
    titles = ["input", "result", "input − result"]
    if run.scores:
        titles[0] = f"input with added noise, {run.scores.psnr_noisy:.2f} dB"
        titles[1] = f"result, {run.scores.psnr:.2f} dB"
    top.suptitle(", ".join(where))
    if space == 1:
        _draw_signals(top, before, after, errors, titles)
    else:
        _draw_images(top, before, after, errors, titles, run.header)
    if run.report.psf is not None:
        side, bottom = np.ravel(np.array(bottom.subfigures(1, 2, width_ratios=(1, 3))))
        _draw_psf(side.subplots(), run.report.psf)
    _draw_history(bottom, run.report)
    with atomic_stream(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _draw_psf(axes: Any, psf: Pixels) -> None:
    if psf.ndim == 1:
        axes.plot(psf)
    else:  # The square root brings out the faint parts. A volume's PSF is seen from the side.
        axes.imshow(np.sqrt((psf.max(axis=1) if psf.ndim == 3 else psf).clip(0)), cmap="gray")
        axes.locator_params(integer=True, nbins=5)
    axes.set_title("PSF" + {1: "", 2: " (square root)", 3: " along z and x (square root)"}[psf.ndim])


def _floats_with_nan(values: Pixels) -> Pixels:
    return np.where(np.isfinite(values), values, np.nan).astype(float)


def _draw_signals(
    figure: Any, before: Pixels, after: Pixels, errors: Pixels | None, titles: list[str]
) -> None:
    upper, lower = figure.subplots(2, 1, sharex=True, height_ratios=(2, 1))
    before, after = _floats_with_nan(before), _floats_with_nan(after)
    upper.plot(before, color="0.7", linewidth=0.7, label=titles[0])
    upper.plot(after, label=titles[1])
    for line, error in zip(np.atleast_2d(after.T), () if errors is None else np.atleast_2d(errors.T)):
        upper.fill_between(range(len(line)), line - 2 * error, line + 2 * error, alpha=0.3, label="±2 errors")
    upper.legend(loc="upper right")
    lower.plot(before - after, color="0.4", linewidth=0.7)
    lower.set(xlabel="sample", ylabel="input − result")


def _draw_images(
    figure: Any, before: Pixels, after: Pixels, errors: Pixels | None, titles: list[str], header: Header
) -> None:
    stride = -(-max(before.shape[:2]) // _MAX_SIDE)
    before, after = (_floats_with_nan(image[::stride, ::stride]) for image in (before, after))
    if before.ndim == 3 and (header.colour != "RGB" or before.shape[-1] != 3):
        before, after = before.mean(axis=-1), after.mean(axis=-1)
    removed = before - after
    finite = np.isfinite(removed)
    low, high = np.percentile(after[finite], _IMAGE_PERCENTILES) if finite.any() else (0, 1)
    top = np.percentile(before[finite], _IMAGE_PERCENTILES[1]) if finite.any() else high
    if header.dtype == np.uint8 and header.colour == "RGB":
        low, high, top = 0, 255, 255
    # Deconvolution gathers light, and the input would look black.
    if 0 < _DIM_RATIO * (top - low) < high - low:
        titles[0] += f", shown {(high - low) / (top - low):.0f} times brighter"
    else:
        top = high
    limit = _white_for(np.abs(removed), _DIFFERENCE_PERCENTILE)
    titles[2] += f", ±{limit:.3g}"
    panels = [(before, low, top), (after, low, high), (removed, -limit, limit)]
    shades = "gray_r" if header.colour in ("inverted", "CMYK") else "gray"
    all_axes = figure.subplots(1, len(panels) + (errors is not None))
    if errors is not None:
        _draw_errors(all_axes[-1], errors[::stride, ::stride])
    for axes, title, (image, black, white) in zip(all_axes, titles, panels):
        axes.imshow(np.clip((image - black) / ((white - black) or 1), 0, 1), cmap=shades, vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()


def _white_for(values: Pixels, percentile: float) -> float:
    """Return a percentile of the finite values, or 1 if that leaves no range to show."""
    known = values[np.isfinite(values)]
    return (float(np.percentile(known, percentile)) if known.size else 0) or 1


def _draw_errors(axes: Any, errors: Pixels) -> None:
    errors = np.hypot.reduce(errors, axis=-1) / errors.shape[-1] ** 0.5 if errors.ndim == 3 else errors
    picture = axes.imshow(errors, cmap="viridis", vmin=0, vmax=_white_for(errors, _IMAGE_PERCENTILES[1]))
    axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    axes.set_title("expected error (RMS)")
    axes.set_axis_off()


def _draw_history(figure: Any, report: Report) -> None:
    history = dict(report.history)
    steps, limit = history.pop("step", np.empty(0)), history.pop("limit", None)
    if not len(steps):
        figure.text(0.5, 0.5, "no steps were taken", ha="center")
        return
    # Outer iterations and trained stages all have the step 1, which says nothing.
    show_steps = not np.allclose(steps, 1, atol=0.01)
    names = [name for name in _LABELS if name in history] or list(history)[:2]
    panels = list(figure.subplots(1, max(1, show_steps + len(names)), squeeze=False)[0])
    for axes in panels:
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if show_steps:
        axes = panels.pop(0)
        axes.semilogy(np.arange(1, len(steps) + 1), steps, ".-", linewidth=0.8, label=report.step)
        if limit is not None:
            axes.semilogy(np.arange(1, len(steps) + 1), limit[: len(steps)], "k--", label="stability limit")
        axes.set_title("step size")
        axes.legend()
    for axes, name in zip(panels, names):
        values = np.where(np.isfinite(history[name]), history[name], np.nan)
        axes.plot(values, ".-", linewidth=0.8)
        axes.set_title(_LABELS.get(name, name))
        if name == "misfit":
            axes.axhline(report.sigma, color="k", linestyle="--", label="noise level σ")
            axes.legend()
        elif (values > 0).any():
            axes.set_yscale("log", nonpositive="mask")
