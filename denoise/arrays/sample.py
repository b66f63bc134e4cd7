"""A sample that stands for an image: tiles spread evenly over it, the same however it is stored."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from inverse._shared.patches import patch_shape

from .boxes import Box, box_shape, joining_axis, starts, whole
from .field import Field, long_axes_of

Reader = Callable[[Sequence[Box]], Sequence[np.ndarray]]
"""Reads boxes of an image, each as (channel, *space) floats with NaN at the invalid pixels."""

# By the number of axes. A tile holds whole patches, so that no patch straddles two tiles. A volume's
# is no larger than that needs, as a map of the noise takes many places.
_TILE_SHAPE = {1: (512,), 2: (40, 40), 3: (16, 16, 16)}
_LARGE_TRIAL_PIXELS = 56_000

REGION_VALUES = 1 << 23  # the size of a typical region
_REGION_CANDIDATES = 12  # the places where one is looked for
# A region shrinks to each of these fractions in turn, until with its padding it is within this excess.
_REGION_FRACTIONS, _REGION_EXCESS = (1, 0.7, 0.5, 0.35), 1.1


class Tiles(NamedTuple):
    """Tiles side by side as one (channel, *space) array, and the box in the image that each came from."""

    values: np.ndarray
    boxes: tuple[Box, ...]


@dataclass(frozen=True)
class Sample:
    """Small pieces of an image, from which a plan is made before the image itself is touched.

    `noise_tiles` and `trial_tiles` are each one array of (channel, *space) floats, in which square tiles from
    all over the image lie side by side, with NaN at the invalid pixels. `noise_boxes` and `trial_boxes` say
    where in the image each tile came from, in order.

    Axes of length 1 are left out of everything here but `unsqueezed_shape`. A small image is its own sample.
    """

    noise_tiles: np.ndarray  # many, so that there are flat places in which to measure the noise
    trial_tiles: np.ndarray  # few, so that a method can be tried on them quickly
    noise_boxes: tuple[Box, ...]
    trial_boxes: tuple[Box, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]  # the whole image's, without colour
    unsqueezed_shape: tuple[int, ...]
    read: Reader
    _typical_boxes: dict[tuple[int, ...], Box] = field(default_factory=dict)
    is_bayer: bool = False  # whether the image is known to be a Bayer mosaic, whatever it looks like

    @property
    def channels(self) -> int:
        return len(self.noise_tiles)

    @property
    def image_size(self) -> int:
        """The number of values in the whole image."""
        return self.channels * math.prod(self.shape)

    @cached_property
    def median(self) -> float:
        return rough_quantile(self.trial_tiles)

    def placed_noise_tiles(self) -> list[tuple[np.ndarray, Box]]:
        """Return each of the noise tiles as a view, with its box in the image."""
        tiles = np.split(self.noise_tiles, len(self.noise_boxes), 1 + joining_axis(self.shape))
        return list(zip(tiles, self.noise_boxes))

    def tiles_for_trial(self, *, large: bool = False) -> Tiles:
        """Return the trial tiles, or more of them if they are few and a `large` trial needs bright spots."""
        if not large or self.trial_tiles[0].size >= _LARGE_TRIAL_PIXELS:
            return Tiles(self.trial_tiles, self.trial_boxes)
        if self.noise_tiles[0].size <= 1.5 * _LARGE_TRIAL_PIXELS:
            return Tiles(self.noise_tiles, self.noise_boxes)
        tiles = self.placed_noise_tiles()
        if len(tiles) == 1:
            tiles = _read_tiles(
                lambda boxes: [self.noise_tiles[:, *b] for b in boxes], self.shape, _LARGE_TRIAL_PIXELS
            )
        return _side_by_side(tiles, self.shape, _LARGE_TRIAL_PIXELS)

    def converted(self, convert: Callable[[np.ndarray], np.ndarray]) -> "Sample":
        """Return the sample of the image that `convert` makes of this one, pixel by pixel."""
        return replace(
            self,
            noise_tiles=convert(self.noise_tiles),
            trial_tiles=convert(self.trial_tiles),
            read=lambda boxes: [convert(tile) for tile in self.read(boxes)],
            _typical_boxes={},
        )

    def of_channel(self, index: int) -> "Sample":
        """Return the sample of one channel. A pixel that is invalid in any channel is invalid in it."""
        return self.converted(
            lambda tiles: np.where(np.isfinite(tiles).all(axis=0), tiles[index, None], np.nan)
        )

    def typical_region(self, padding: Sequence[int] = ()) -> Field:
        """Return one connected region that stands for a large image, or all of a smaller one.

        The region is smaller if the solver that gets it will add much `padding` along each axis.
        """
        axes, pixels = range(len(self.shape)), REGION_VALUES // self.channels
        for fraction in _REGION_FRACTIONS:
            sides = box_shape(self.shape, [1] * len(axes), axes, int(fraction * pixels))
            if math.prod(np.add(sides, padding or 0).tolist()) <= _REGION_EXCESS * pixels:
                break
        if sides not in self._typical_boxes:  # The search reads a dozen regions, perhaps from a disk.
            self._typical_boxes[sides] = self.typical_box(sides)
        (values,) = self.read([box := self._typical_boxes[sides]])
        lengths, sizes = iter(sides), iter(self.spacing)
        values = values.reshape(-1, *(next(lengths) if n > 1 else 1 for n in self.unsqueezed_shape))
        spacing = [next(sizes) if n > 1 else 1.0 for n in self.unsqueezed_shape]
        return Field(values, 0, spacing=spacing, origin=starts(box))

    def typical_box(self, sides: tuple[int, ...]) -> Box:
        """Return the box, out of the middle one and a few others, whose contrast is most like the image's."""
        middle = tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(self.shape, sides))
        if sides == self.shape:
            return middle
        medians = np.nanmedian(self.noise_tiles.reshape(self.channels, -1), axis=1)
        background = medians.reshape(-1, *[1] * len(sides))

        def contrast(values: np.ndarray) -> float:
            valid = np.isfinite(values)
            return float(np.abs(values - background).sum(where=valid, dtype=float)) / (valid.sum() or 1)

        candidates = middle, *_spread_boxes(self.shape, sides, 1, _REGION_CANDIDATES)
        overall = contrast(self.noise_tiles)
        return min(candidates, key=lambda box: abs(contrast(self.read([box])[0]) - overall))

    def bayer_phases(self) -> "Sample":
        """Return the sample of the four pictures that this image interleaves, taken as a Bayer mosaic."""

        def read(boxes: Sequence[Box]) -> list[np.ndarray]:
            doubled = [(*box[:-2], *(slice(2 * s.start, 2 * s.stop) for s in box[-2:])) for box in boxes]
            return [bayer_phases(tile[0]) for tile in self.read(doubled)]

        return draw_sample(read, (*self.shape[:-2], *(n // 2 for n in self.shape[-2:])), self.spacing)


def rough_quantile(values: np.ndarray, fraction: float = 0.5) -> float:
    """Estimate a quantile of the finite values from a few hundred of them."""
    values = np.sort(values.reshape(-1)[:: values.size // 200 + 1])
    values = values[np.isfinite(values)]
    return float(values[int(fraction * len(values))]) if len(values) else 0.0


def bayer_phases(image: np.ndarray) -> np.ndarray:
    """Return the four pictures that are interleaved in a Bayer mosaic, as channels."""
    if any(odd := [n % 2 for n in image.shape[-2:]]):
        image = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(0, n) for n in odd], "reflect")
    return np.array([image[..., row::2, column::2] for row, column in np.ndindex(2, 2)])


def spread_corners(shape: ArrayLike, sides: ArrayLike, start: int, stop: int) -> np.ndarray:
    """Place corners at points of Roberts' low-discrepancy sequence, any run of which is evenly spread."""
    room = np.subtract(shape, sides) + 1
    root = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}[len(room)]
    fractions = (0.5 + np.outer(np.arange(start, stop), root ** -np.arange(1.0, len(room) + 1))) % 1
    return (fractions * room).astype(int)


def bayer_mosaic(phases: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `bayer_phases`, for a mosaic of this shape."""
    mosaic = np.empty(shape, phases.dtype)
    for (row, column), phase in zip(np.ndindex(2, 2), phases):
        target = mosaic[..., row::2, column::2]
        target[...] = phase[..., : target.shape[-2], : target.shape[-1]]
    return mosaic


@lru_cache(16)
def _spread_boxes(shape: tuple[int, ...], sides: tuple[int, ...], start: int, stop: int) -> tuple[Box, ...]:
    corners = spread_corners(shape, sides, start, stop).tolist()
    return tuple(tuple(slice(c, c + m) for c, m in zip(corner, sides)) for corner in corners)


def _read_tiles(read: Reader, shape: tuple[int, ...], pixels: int) -> list[tuple[np.ndarray, Box]]:
    """Read evenly spread tiles that are not constant, with their boxes, until they hold so many `pixels`."""
    sides = tuple(min(t, n // p * p) for t, n, p in zip(_TILE_SHAPE[len(shape)], shape, patch_shape(shape)))
    wanted = math.ceil(pixels / math.prod(sides))
    tiles: list[tuple[np.ndarray, Box]] = []
    # Padding, masks and saturation tell nothing, so look further where they fill most of the image.
    for start, stop in (0, wanted), (wanted, 8 * wanted), (8 * wanted, 32 * wanted):
        drawn = np.stack(read(boxes := _spread_boxes(shape, sides, start, stop)))
        flat = drawn.reshape(*drawn.shape[:2], -1)
        varies = (np.fmax.reduce(flat, axis=2) > np.fmin.reduce(flat, axis=2)).any(axis=1)
        tiles.extend(zip(drawn[varies], compress(boxes, varies)))
        if len(tiles) >= wanted / 2:
            break
    return tiles[:wanted] or [(drawn[0], boxes[0])]


def _side_by_side(tiles: list[tuple[np.ndarray, Box]], shape: tuple[int, ...], pixels: int) -> Tiles:
    """Join enough tiles of an image of this shape to hold so many `pixels`."""
    values, boxes = zip(*tiles[: math.ceil(pixels / tiles[0][0][0].size)])
    return Tiles(np.concatenate(values, 1 + joining_axis(shape)), boxes)


def draw_sample(read: Reader, unsqueezed_shape: tuple[int, ...], spacing: tuple[float, ...]) -> Sample:
    """Sample an image of this spatial shape. `read` and `spacing` leave out its axes of length 1."""
    shape = tuple(unsqueezed_shape[axis] for axis in long_axes_of(unsqueezed_shape))
    size = math.prod(shape)
    noise_pixels, trial_pixels = min(max(size // 12, 200_000), 512_000), min(max(size // 64, 14_000), 128_000)
    if size > 1.5 * noise_pixels:
        tiles = _read_tiles(read, shape, noise_pixels)
        noise, trial = _side_by_side(tiles, shape, noise_pixels), _side_by_side(tiles, shape, trial_pixels)
    else:
        noise = trial = Tiles(read([whole(shape)])[0], (whole(shape),))
        if size > 2 * trial_pixels:
            trial = _side_by_side(_read_tiles(read, shape, trial_pixels), shape, trial_pixels)
    return Sample(
        noise.values, trial.values, noise.boxes, trial.boxes, spacing, shape, unsqueezed_shape, read
    )


def sample_of(image: Field) -> Sample:
    raw, valid = image.squeezed()

    def read(boxes: Sequence[Box]) -> list[np.ndarray]:
        tiles = [raw[:, *box].astype(image.dtype, "C", copy=False) for box in boxes]
        return tiles if valid is None else [np.where(valid[box], t, np.nan) for box, t in zip(boxes, tiles)]

    return draw_sample(read, image.raw.shape[1:], image.spacing)
