"""Find and remove stripes: offsets or gains of whole rows or columns, and single bad lines.

They are sought in the planes of the last two axes. `screen` looks briefly at every image. Only if that finds
something are all the lines read, in up to a thousand pixels each, for `offsets` and `bad_lines`.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays.boxes import Box, boxes
from ...arrays.notes import Note
from ...arrays.sample import Sample
from ..faults import Fault, without
from . import screen
from .bad_lines import bad_lines, may_have_bad_lines

_MIN_SIDE = 32
_CELL = 8  # pixels along a line
_BANDS = 16  # A long line is read in so many pieces,
_MAX_PIXELS = {2: 1024, 3: 256}  # which have this many pixels in all, by the number of axes.
_SLAB_VALUES = 1 << 22  # A volume is read in slabs of about this size.
_REMAINING_SHARE = 0.28  # Their broadest bands stay, with about this share of their deviation.
_NAMES = {-1: "rows", -2: "columns"}
SUGGEST_STRIPES = Note(
    "lines across the picture were kept; if they are a sensor's, --stripes, or stripes=True, removes them"
)


@dataclass(frozen=True)
class Stripes(Fault):
    """The errors of the lines that run along `axis`, which is -1 or -2.

    A line shows (1 + gain) · scene + offset, unless it is `bad`, and must be replaced by its neighbours. The
    arrays are (channel, [slice,] line). Values at a channel's `limits` are clipped or padding, and stay.
    """

    axis: int
    offsets: np.ndarray
    gains: np.ndarray
    bad: np.ndarray
    limits: np.ndarray
    remaining_error: float = 0.0

    @property
    def note(self) -> Note:
        """It has no figures, or every frame of a film would have a note of its own."""
        found = [f"stripes along the {_NAMES[self.axis]}"] * bool(self.offsets.any())
        found += [f"single bad {_NAMES[self.axis]}"] * bool(self.bad.any())
        return Note(f"removed {' and '.join(found)}")

    def remove(self, values: np.ndarray, box: Box) -> np.ndarray:
        lines = values if self.axis == -1 else values.swapaxes(-1, -2)
        at = (slice(None), *box[:-2], box[-3 - self.axis])
        offsets, gains, bad = (self._padded(each[at], lines) for each in (self.offsets, self.gains, self.bad))
        low, high = self.limits.reshape(2, -1, *[1] * (values.ndim - 1))
        corrected = (lines - offsets[..., None].astype(lines.dtype)) / (1 + gains[..., None]).astype(
            lines.dtype
        )
        lines = np.where((lines == low) | (lines == high), lines, corrected)
        if bad.any() and (last := lines.shape[-2] - 1):
            *planes, rows = np.nonzero(bad)
            beside = np.array([lines[*planes, last - abs(last - abs(rows + d))] for d in (-1, 1)])
            filled, old = screen.mean_of_finite(beside, 0), lines[bad]
            lines[bad] = np.where(np.isfinite(filled + old), filled, old)
        return lines if self.axis == -1 else lines.swapaxes(-1, -2)

    @staticmethod
    def _padded(table: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The phases of a mosaic with an odd side have one line more than their sample."""
        missing = lines.shape[-2] - table.shape[-1]
        return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, missing)]) if missing else table


def find_stripes(
    sample: Sample, *, forced: bool = False, notes: list[Note] | None = None
) -> tuple[list[Stripes], Sample]:
    """Return the stripes, in the order in which to remove them, and the sample without them.

    Lines that may be a sensor's or the picture's own go if `forced`, and otherwise add a suggestion to
    `notes`. If that finds nothing, `forced` takes whatever could be stripes for such.
    """
    found: list[Stripes] = []
    if len(sample.shape) < 2 or min(sample.shape[-2:]) < _MIN_SIDE:
        return found, sample
    with np.errstate(over="ignore", invalid="ignore"):
        for is_forced in (False, True)[: 1 + forced]:
            for axis in () if found else _NAMES:
                stripes, is_doubtful = _stripes_along(sample, axis, forced=is_forced)
                if is_doubtful and forced:
                    stripes = _stripes_along(sample, axis, forced=True)[0]
                elif is_doubtful and notes is not None:
                    notes.append(SUGGEST_STRIPES)
                if stripes:
                    found.append(stripes)
                    sample = without(stripes, sample)
    return found, sample


def _stripes_along(sample: Sample, axis: int, *, forced: bool) -> tuple[Stripes | None, bool]:
    """Return the stripes, and whether there are lines that were left in doubt."""
    means = screen.band_means(sample, axis)
    may_have_offsets = forced or screen.may_have_offsets(means)
    has_lone_lines = may_have_bad_lines(means)
    if not (may_have_offsets or has_lone_lines):
        return None, False
    from .offsets import RandomStripes  # This imports SciPy, which is slow.

    shape = (sample.channels, *sample.shape[:-2], sample.shape[-3 - axis])
    offsets, gains, bad = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    centre, unit = sample.median, float(np.nanmax(np.abs(means - sample.median), initial=0)) or 1.0
    random, is_doubtful = None, False
    for number, slab in enumerate(_slabs(sample, axis)):
        pixels, planes = (_read_cells(sample, axis, slab) - centre) / unit, (slice(None), *slab)
        # Under offsets, neighbouring lines would not be mostly the same, as they are in a drawing or in text.
        if may_have_offsets and not number and (forced or np.mean(np.diff(pixels, axis=-3) == 0) < 0.5):
            random, is_doubtful = RandomStripes.measure(pixels, forced=forced)
        if not (random or has_lone_lines or forced):
            break
        if random:
            shifts, gains[planes] = random.estimate(pixels)
            offsets[planes] = unit * shifts - centre * gains[planes]
        cells = np.sort(pixels)[..., _CELL // 2 - 1 : _CELL // 2 + 1].mean(-1)  # A row of dots is no line.
        for plane in np.ndindex(cells.shape[:-2]):
            bad[planes][plane], has_doubts = bad_lines(cells[plane], is_striped=bool(random), forced=forced)
            is_doubtful |= has_doubts
    if not (random or bad.any()):
        return None, is_doubtful
    remaining = _REMAINING_SHARE * unit * float(np.std((offsets + gains * centre) / unit))
    return Stripes(axis, offsets, gains, bad, _limits(sample), remaining), is_doubtful


def _slabs(sample: Sample, axis: int) -> list[Box]:
    """Return the runs of slices in which a volume is read, from the middle outwards. An image has one."""
    if len(sample.shape) == 2:
        return [()]
    slice_values = sample.channels * sample.shape[-3 - axis] * min(sample.shape[axis], _MAX_PIXELS[3])
    slabs = boxes(sample.shape[:1], [max(_SLAB_VALUES // slice_values, 1)])
    return sorted(slabs, key=lambda slab: abs(slab[0].start + slab[0].stop - sample.shape[0]))


def _read_cells(sample: Sample, axis: int, slab: Box) -> np.ndarray:
    """Read every line that runs along `axis`, as (channel, [slice,] line, cell, pixel)."""
    length, most = sample.shape[axis] // _CELL * _CELL, _MAX_PIXELS[len(sample.shape)]
    count, width = (1, length) if length <= most else (_BANDS, most // _BANDS)
    starts = np.linspace(0, length - width, count).astype(int).tolist()
    every_line = (*slab, slice(0, sample.shape[-3 - axis]))
    lines = np.concatenate(screen.read_bands(sample, axis, every_line, starts, width), axis=-1)
    return lines.reshape(*lines.shape[:-1], -1, _CELL)


def _limits(sample: Sample) -> np.ndarray:
    """Return each channel's lowest and highest value, or NaN where values do not pile up there."""
    values = sample.noise_tiles.reshape(sample.channels, -1)
    limits = np.array([np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)])
    return np.where((values == limits[..., None]).sum(axis=-1) < _MIN_SIDE, np.nan, limits)
