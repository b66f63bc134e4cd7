"""Find the parts of a picture that are not a blurred view of the scene, and would ring if deblurred.

These are clipped highlights, wild values, and bars, borders and hairlines added later. A "cut" is the
edge at which a bar or border meets the picture.
"""

import numpy as np

# Clipping piles samples up at the largest value. A smaller pile than this may be chance.
_MIN_CLIPPED_COUNT = 4
_MIN_CLIPPED_RATIO = 3  # over the number of samples one level lower

_TAME_SPREADS = 2  # No value within this many times the spread of the commoner ones is wild.
# Values that lie this many times further out than all the others are wild, if they form a spot that cannot be
# blurred light: one that is too small, or has one value throughout. Beyond the second ratio they are wild in
# any case, as they leave no digits for the rest.
_WILD_RATIO, _EXTREME_RATIO = 10.0, 1e6
_MAX_WILD_AREA = 0.5  # of the PSF's area, which is 1 over its peak
# But lights that were blurred by FFT, without noise, stand about this far above the rounding around them.
_ROUNDING_RATIOS = 1e12, 1e20
_SPREAD_VALUES = 1 << 12  # ample for that spread
_MIN_DISTINCT_FOR_SPREAD = 40

_MIN_VARYING_SHARE = 0.25  # of the samples along a cut's first line
_MIN_CUT_CONTRAST = 0.7  # the contrast of a cut's first line, over that further in
_MIN_BORDER_SHARE = 0.002  # of the frame
_MAX_BORDER_COLOUR_SHARE = 0.02  # of the pixels along a cut, that may have the border's value
# If more than this share of a cut's first line is dimmed, interpolation has mixed it with the border.
_MAX_DIMMED_SHARE = 0.1
_MIN_DISTINCT_VALUES = 5  # along a cut
_MIN_CONTRAST_OVER_STEPS = 2  # a cut's contrast with the border, over the steps between its own values
# In widths of the PSF. Anything narrower between plain bars is an object on a plain background.
_MIN_PICTURE_WIDTH = 3

_MAX_HAIRLINE_WIDTH = 3  # pixels
_MIN_HAIRLINE_JUMP = 8  # the step from a hairline, over the picture's own steps beside it


def saturated_mask(data: np.ndarray, valid: np.ndarray | None) -> np.ndarray | None:
    """Return where (channel, *space) data are clipped at the top, or None if they are not.

    The sign is a pile of samples at the largest value, so it serves for 12 bits in 16 and for floats too.
    """
    mask = np.zeros(data.shape, bool)
    for channel, clipped in zip(data, mask):
        values = channel if valid is None else channel[valid]
        top = values.max()
        count_at_top = np.count_nonzero(values == top)
        if _MIN_CLIPPED_COUNT <= count_at_top < values.size:
            below = values[values < top]
            if count_at_top > _MIN_CLIPPED_RATIO * np.count_nonzero(below >= top - 1.5 * (top - below.max())):
                np.equal(channel, top, out=clipped)
    return mask if mask.any() else None


def wild_mask(
    data: np.ndarray, valid: np.ndarray | None, extent: float, psf_peak: float
) -> np.ndarray | None:
    """Return the pixels of (channel, *space) data that hold wild values, or None if there are none.

    Such values mark missing data, or are faults. `extent` is the range of the `valid` data. Lone pixels that
    are not extreme are left to the repair of hot pixels.
    """
    # Each channel is judged alone, because one may lie far from the others as a whole.
    masks = [mask for channel in data if (mask := _wild_in(channel, valid, extent, psf_peak)) is not None]
    return np.logical_or.reduce(masks) if masks else None


def _wild_in(
    channel: np.ndarray, valid: np.ndarray | None, extent: float, psf_peak: float
) -> np.ndarray | None:
    picks = np.unravel_index(np.linspace(0, channel.size - 1, _SPREAD_VALUES, dtype=int), channel.shape)
    distinct = np.unique(channel[picks] if valid is None else channel[picks][valid[picks]])
    if len(distinct) < 3:
        return None
    bottom, middle, top = (float(distinct[int(share * len(distinct))]) for share in (0.05, 0.5, 0.95))
    # Faint counts say little of how bright a real light may be, so a small spot is not wild among them.
    spread, is_faint = top - bottom, len(distinct) < _MIN_DISTINCT_FOR_SPREAD
    if is_faint:
        spread = float(np.quantile(np.diff(distinct.astype(float)), 0.5, method="lower")) * len(distinct)
    if extent < _WILD_RATIO * (tame := _TAME_SPREADS * spread):
        return None

    distances = np.abs(channel / 2 - middle / 2)  # Halves cannot overflow.
    distances = distances if valid is None else np.where(valid, distances, 0)
    ladder = np.append(tame / 2, np.unique(distances[distances > tame / 2]))

    def beyond_gap(ratio: float) -> np.ndarray:
        return distances > ladder[:-1][ladder[1:] / ratio > ladder[:-1]].min(initial=ladder[-1])

    if not (far := beyond_gap(_WILD_RATIO)).any():
        return None
    area, is_flat = _spots(far, distances[far])
    is_small, is_extreme = area * psf_peak < _MAX_WILD_AREA, beyond_gap(_EXTREME_RATIO)[far]
    if psf_peak < 1 and _ROUNDING_RATIOS[0] < extent / tame < _ROUNDING_RATIOS[1]:
        is_extreme &= is_small | is_flat
    wild = np.zeros_like(far)
    wild[far] = is_extreme | ((area > 1) & (is_flat | (is_small & (not is_faint))))
    return wild if wild.any() else None


def _spots(mask: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each pixel in `mask`, the area of its connected spot and whether its `values` are equal."""
    from scipy import ndimage

    labels = ndimage.label(mask, np.ones((3,) * mask.ndim))[0][mask]
    _, first, spot, areas = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    return areas[spot], (np.bincount(spot, values != values[first][spot]) == 0)[spot]


def restrict_valid(valid: np.ndarray | None, picture: np.ndarray | None) -> np.ndarray | None:
    """Return the valid pixels within `picture`, or all the valid pixels if that would leave none."""
    if valid is None or picture is None:
        return picture if valid is None else valid
    return both if (both := valid & picture).any() else valid


def _is_cut(inside: np.ndarray, bar_colour: np.ndarray, depth: int) -> bool:
    """Return whether a noisy picture starts at its first line with full contrast. A blur would fade it in."""
    first, deeper = (
        np.abs(inside[:, line] - bar_colour.reshape(-1, *[1] * (inside.ndim - 2))) for line in (0, depth)
    )
    noisy = np.count_nonzero(np.diff(first)) > _MIN_VARYING_SHARE * first.size
    return bool(noisy and np.median(first) > _MIN_CUT_CONTRAST * np.median(deeper))


def inside_bars(data: np.ndarray, psf_shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the mask of what lies within plain bars added around the picture, or None if there are none."""
    space = data.shape[1:]
    if len(space) == 1:
        return None
    box, bars = [slice(None)] * len(space), []
    for axis, n in enumerate(space):
        lines = np.moveaxis(data, axis + 1, 0)
        widths = []
        for direction in (1, -1):
            edge = lines[::direction]
            colour = edge[0].reshape(len(data), -1)[:, :1]
            plain = (bool((line.reshape(len(data), -1) == colour).all()) for line in edge)
            widths.append(next((i for i, same in enumerate(plain) if not same), n))
            bars += [(axis, direction, colour)] if widths[-1] else []
        if sum(widths) and n - sum(widths) <= _MIN_PICTURE_WIDTH * psf_shape[axis]:
            return None
        box[axis] = slice(widths[0], n - widths[1])
    inside, kept = data[:, *box], [[0, n] for n in space]
    for axis, direction, colour in bars:
        if _is_cut(np.moveaxis(inside, axis + 1, 1)[:, ::direction], colour, psf_shape[axis]):
            kept[axis][direction < 0] = box[axis].start if direction > 0 else box[axis].stop
    picture = np.zeros(space, bool)
    picture[tuple(slice(*ends) for ends in kept)] = True
    return None if picture.all() else picture


def inside_hairlines(data: np.ndarray) -> np.ndarray | None:
    """Return the mask of what lies within thin lines along the picture's sides, or None if there are none.

    A scan or a screenshot often leaves such lines.
    """
    if data.ndim != 3 or min(data.shape[1:]) < 8 * _MAX_HAIRLINE_WIDTH:
        return None
    picture = np.ones(data.shape[1:], bool)
    for turn in range(4):
        lines = np.rot90(data, turn, (1, 2))[:, : 4 * _MAX_HAIRLINE_WIDTH].mean(axis=0, dtype=float)
        steps = np.diff(lines, axis=0)
        typical_step = np.abs(steps[_MAX_HAIRLINE_WIDTH + 1 :]).mean()
        (jumps,) = np.nonzero(
            np.abs(np.median(steps[:_MAX_HAIRLINE_WIDTH], axis=1)) > _MIN_HAIRLINE_JUMP * typical_step
        )
        if typical_step > 0 and len(jumps):  # Resampling and JPEG spread a hairline into the next line.
            np.rot90(picture, turn)[: jumps[-1] + 2] = False
    return None if picture.all() else picture


def inside_border(data: np.ndarray, psf_shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the mask of what lies within a plain border of any shape, or None if there is none.

    Rotating or deskewing a picture leaves such a border.
    """
    space = data.shape[1:]
    is_long = [n > 1 for n in space]
    if sum(is_long) < 2:
        return None
    corners = data[:, *np.ix_(*([0, n - 1] for n in space))].reshape(len(data), -1)
    colours, counts = np.unique(corners, axis=1, return_counts=True)
    if counts.max() < 2 ** (len(space) - sum(is_long) + 1):
        return None
    from scipy import ndimage

    colour = colours[:, counts.argmax()].reshape(-1, *[1] * len(space))
    has_border_colour = (data == colour).all(axis=0)
    labels, _ = ndimage.label(has_border_colour)
    corner_labels = np.unique(labels[np.ix_(*([0, n - 1] for n in space))])
    border = np.isin(labels, corner_labels[corner_labels > 0])
    if not _MIN_BORDER_SHARE < border.mean() < 1 - _MIN_BORDER_SHARE:
        return None

    def dilated_border(steps: int) -> np.ndarray:
        return ndimage.maximum_filter(border, 2 * steps + 1)

    # Interpolation mixes the first line with the border, so the second is judged.
    depth = max(max(psf_shape) // 2, 3) + 2
    first = dilated_border(1)
    second = dilated_border(2)
    contrast = np.abs(data - colour.astype(np.float32)).mean(axis=0)
    rim, deeper = second & ~first, dilated_border(depth) & ~dilated_border(depth - 1)
    if (
        not (rim.any() and deeper.any())
        or has_border_colour[rim].mean() > _MAX_BORDER_COLOUR_SHARE
        or len(np.unique(contrast[rim])) < _MIN_DISTINCT_VALUES
    ):
        return None
    level, step = np.median(contrast[rim]), np.median(np.abs(np.diff(contrast[rim])))
    if level < _MIN_CUT_CONTRAST * np.median(contrast[deeper]) or level < _MIN_CONTRAST_OVER_STEPS * step:
        return None
    edge = first & ~border
    mixed = contrast[edge] < _MIN_CUT_CONTRAST * ndimage.maximum_filter(contrast, 3)[edge]
    if mixed.mean() <= _MAX_DIMMED_SHARE:
        return ~border
    # The border runs out along the frame's edge in slivers that are thinner than a pixel.
    window = [3 if axis_is_long else 1 for axis_is_long in is_long]
    return ~ndimage.maximum_filter(border, window, mode="constant", cval=True)
