"""The parts of a real picture that are not a blurred view of the scene, and would ring if taken for one."""

import numpy as np

_LEAST_PILE, _PILE_RATIO = 4, 3  # samples at the top, and times those one level lower: fewer may be chance
_NOISY, _ABRUPT = 0.25, 0.7  # of a cut's first line: the samples that vary, and its share of the contrast
_LEAST_BORDER, _PLAIN = 0.002, 0.02  # of the frame; and of a cut's pixels that may have the border's value
_MIXED = 0.1  # of a cut's first line that is dimmed, if interpolation has mixed it with the border
_VARIED, _CLEAR = 5, 2  # values along a cut, and times their steps that it stands above the border
_LEAST_PICTURE = 3  # widths of the PSF: less between plain bars is an object on a plain ground
_HAIRLINE, _JUMP = 3, 8  # its most lines; and the step from it, over the picture's own steps beside it


def saturated(data: np.ndarray, valid: np.ndarray | None) -> np.ndarray | None:
    """Where (channel, *space) data are clipped at the top, or None.

    The sign is a pile of samples at the largest value, so it serves for 12 bits in 16 and for floats too.
    """
    found = np.zeros(data.shape, bool)
    for channel, clipped in zip(data, found):
        values = channel if valid is None else channel[valid]
        top = values.max()
        pile = np.count_nonzero(values == top)
        if _LEAST_PILE <= pile < values.size:
            below = values[values < top]
            if pile > _PILE_RATIO * np.count_nonzero(below >= top - 1.5 * (top - below.max())):
                np.equal(channel, top, out=clipped)
    return found if found.any() else None


def narrowed(valid: np.ndarray | None, picture: np.ndarray | None) -> np.ndarray | None:
    """The valid pixels within `picture`, unless that would leave none."""
    if valid is None or picture is None:
        return picture if valid is None else valid
    return both if (both := valid & picture).any() else valid


def _is_cut(inside: np.ndarray, bar: np.ndarray, depth: int) -> bool:
    """Whether a noisy picture starts at its first line with full contrast. A blur would fade it in."""
    first, deeper = (
        np.abs(inside[:, line] - bar.reshape(-1, *[1] * (inside.ndim - 2))) for line in (0, depth)
    )
    noisy = np.count_nonzero(np.diff(first)) > _NOISY * first.size
    return bool(noisy and np.median(first) > _ABRUPT * np.median(deeper))


def inside_bars(data: np.ndarray, reach: tuple[int, ...]) -> np.ndarray | None:
    """What lies within plain bars added around the picture, or None. `reach` is the PSF's shape."""
    space = data.shape[1:]
    if len(space) == 1:
        return None
    box, bars = [slice(None)] * len(space), []
    for axis, n in enumerate(space):
        lines = np.moveaxis(data, axis + 1, 0)
        widths = []
        for way in (1, -1):
            edge = lines[::way]
            colour = edge[0].reshape(len(data), -1)[:, :1]
            plain = (bool((line.reshape(len(data), -1) == colour).all()) for line in edge)
            widths.append(next((i for i, same in enumerate(plain) if not same), n))
            bars += [(axis, way, colour)] if widths[-1] else []
        if sum(widths) and n - sum(widths) <= _LEAST_PICTURE * reach[axis]:
            return None
        box[axis] = slice(widths[0], n - widths[1])
    inside, kept = data[:, *box], [[0, n] for n in space]
    for axis, way, colour in bars:
        if _is_cut(np.moveaxis(inside, axis + 1, 1)[:, ::way], colour, reach[axis]):
            kept[axis][way < 0] = box[axis].start if way > 0 else box[axis].stop
    picture = np.zeros(space, bool)
    picture[tuple(slice(*ends) for ends in kept)] = True
    return None if picture.all() else picture


def inside_hairlines(data: np.ndarray) -> np.ndarray | None:
    """What lies within the thin lines that a scan or a screenshot leaves along a picture's sides; or None."""
    if data.ndim != 3 or min(data.shape[1:]) < 8 * _HAIRLINE:
        return None
    picture = np.ones(data.shape[1:], bool)
    for turn in range(4):
        lines = np.rot90(data, turn, (1, 2))[:, : 4 * _HAIRLINE].mean(axis=0, dtype=float)
        steps = np.diff(lines, axis=0)
        usual = np.abs(steps[_HAIRLINE + 1 :]).mean()
        (jumps,) = np.nonzero(np.abs(np.median(steps[:_HAIRLINE], axis=1)) > _JUMP * usual)
        if usual > 0 and len(jumps):  # Resampling and JPEG spread it into the next line.
            np.rot90(picture, turn)[: jumps[-1] + 2] = False
    return None if picture.all() else picture


def picture_within(data: np.ndarray, reach: tuple[int, ...]) -> np.ndarray | None:
    """What lies within a plain border of any shape, as rotating or deskewing leaves; or None."""
    space = data.shape[1:]
    long = [n > 1 for n in space]
    if sum(long) < 2:
        return None
    corners = data[:, *np.ix_(*([0, n - 1] for n in space))].reshape(len(data), -1)
    colours, counts = np.unique(corners, axis=1, return_counts=True)
    if counts.max() < 2 ** (len(space) - sum(long) + 1):
        return None
    from scipy import ndimage

    colour = colours[:, counts.argmax()].reshape(-1, *[1] * len(space))
    same = (data == colour).all(axis=0)
    labels, _ = ndimage.label(same)
    outer = np.unique(labels[np.ix_(*([0, n - 1] for n in space))])
    border = np.isin(labels, outer[outer > 0])
    if not _LEAST_BORDER < border.mean() < 1 - _LEAST_BORDER:
        return None

    def grown(steps: int) -> np.ndarray:
        return ndimage.maximum_filter(border, 2 * steps + 1)

    # Interpolation mixes the first line with the border, so the second is judged.
    depth = max(max(reach) // 2, 3) + 2
    first, second, contrast = grown(1), grown(2), np.abs(data - colour.astype(np.float32)).mean(axis=0)
    rim, deeper = second & ~first, grown(depth) & ~grown(depth - 1)
    if (
        not (rim.any() and deeper.any())
        or same[rim].mean() > _PLAIN
        or len(np.unique(contrast[rim])) < _VARIED
    ):
        return None
    level = np.median(contrast[rim])
    if level < _ABRUPT * np.median(contrast[deeper]) or level < _CLEAR * np.median(
        np.abs(np.diff(contrast[rim]))
    ):
        return None
    edge = first & ~border
    mixed = contrast[edge] < _ABRUPT * ndimage.maximum_filter(contrast, 3)[edge]
    if mixed.mean() <= _MIXED:
        return ~border
    # The border runs out along the frame's edge in slivers that are thinner than a pixel.
    return ~ndimage.maximum_filter(border, [1 + 2 * each for each in long], mode="constant", cval=True)
