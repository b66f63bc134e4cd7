"""Notes that suggest an option where the data show that it would clearly help. Each look is brief."""

import numpy as np

from ..arrays.axes import joinable_channels, part_axes, space_axes
from ..arrays.boxes import middle
from ..arrays.notes import Note
from ..arrays.sample import Sample, rough_quantile
from ..engine.chunked import is_chunked
from ..engine.stack import Stack
from ..noise import NoiseModel

_KEEP_FLUX = Note(
    "there are faint spots, which lose most of their light; --keep-flux, or keep_flux=True, keeps it"
)
_ACROSS_TIME = Note(
    "the frames change slowly, so --across-time, or across_time=True, would remove more noise"
)
_ACROSS_CHANNELS = Note(
    "the channels are much alike, so --across-channels, or across_channels=True, would remove more noise"
)

_MAX_BLANK_RANGE = (
    1.7  # deviations between the quartiles of a picture that is nearly all noise, which has 1.35
)
_SPOT_SIDE = 256  # pixels; so much of a picture is searched
_SPOT_DEVIATIONS = 4.5
_MIN_SPOTS = 5
_MIN_FRAMES, _MIN_CHANNELS = 6, 3
_CROP = 64
_MIN_LIKENESS = 0.9  # the correlation of two neighbours' detail, without their noise
_MIN_DETAIL, _MIN_NOISE = 0.05, 0.02  # shares of the variance of the steps across four pixels


def for_faint_spots(sample: Sample, noise: NoiseModel) -> list[Note]:
    """Suggest `keep_flux` for a grey picture that is blank but for spots near the limit of detection."""
    if sample.channels > 1 or len(sample.shape) != 2 or not noise.sigma or min(sample.shape) < _CROP:
        return []
    low, high = (rough_quantile(sample.trial_tiles, share) for share in (0.25, 0.75))
    if high - low > _MAX_BLANK_RANGE * noise.sigma:
        return []
    tiles = sample.noise_tiles[0]
    tiles = tiles[*(middle(n, max(_SPOT_SIDE, _SPOT_SIDE**2 // min(tiles.shape))) for n in tiles.shape)]
    values = np.nan_to_num((tiles - sample.median) / noise.sigma).clip(-4, 4)  # A hot pixel is no spot.
    spots = _count_spots(values)
    if spots < _MIN_SPOTS:
        return []
    # Skewed noise gives peaks by chance. So do the same values in another order.
    shuffled = np.random.default_rng(0).permutation(values.ravel()).reshape(values.shape)
    return [_KEEP_FLUX] * (spots > 3 * (_count_spots(shuffled) + _count_spots(-values)) + _MIN_SPOTS)


def _count_spots(values: np.ndarray) -> int:
    """Count the squares of 4×4 pixels, on a grid of 2, that stand out from those three cells away."""
    rows, columns = (n // 2 * 2 for n in values.shape)
    cells = values[:rows:2] + values[1:rows:2]
    cells = cells[:, :columns:2] + cells[:, 1:columns:2]
    sums = cells[1:] + cells[:-1]
    sums = sums[:, 1:] + sums[:, :-1]
    around = np.maximum(sums[:-6, 3:-3] + sums[6:, 3:-3], sums[3:-3, :-6] + sums[3:-3, 6:]) / 2
    heights = sums[3:-3, 3:-3] - around
    low, high = (rough_quantile(sums, share) for share in (0.16, 0.84))
    return int(np.count_nonzero(heights > _SPOT_DEVIATIONS * (high - low) / 2))


def for_stack(stack: Stack) -> list[Note]:
    """Suggest joining the frames or the channels of a stack, if its middle ones show the same things."""
    header, notes = stack.header, []
    if len(space_axes(header)) < 2 or header.dtype.kind == "c":
        return []
    channels = joinable_channels(header)
    if channels and header.length(channels) >= _MIN_CHANNELS and _are_alike(stack, channels, scaled=True):
        notes.append(_ACROSS_CHANNELS)
    is_film = header.length("T") >= _MIN_FRAMES and header.length("Z") == 1 and header.axes.count("T") == 1
    if is_film and not (channels == "T" and notes) and _are_alike(stack, "T", scaled=False):
        notes.append(_ACROSS_TIME)
    return notes


@np.errstate(all="ignore")
def _are_alike(stack: Stack, letter: str, *, scaled: bool) -> bool:
    """Whether two neighbours along an axis have the same detail, perhaps `scaled`, under different noise."""
    header = stack.header
    if letter in part_axes(header) or not {"Y", "X"} <= set(header.axes):
        return False
    counts = {"Y": 2 * _CROP, "X": 2 * _CROP, letter: 2}
    box = tuple(middle(n, counts.get(axis, 1)) for axis, n in zip(header.axes, header.shape))
    crop = stack.pixels[box]
    crop = np.ma.filled((crop.compute() if is_chunked(crop) else crop).astype(float), np.nan)
    pair = np.moveaxis(crop, [header.axes.index(axis) for axis in (letter, "Y", "X")], range(3))
    pair = pair.reshape(pair.shape[:3])
    if min(pair.shape[1:]) < 16:
        return False
    steps = pair[:, :, 4:] - pair[:, :, :-4]
    steps = np.nan_to_num(steps / np.nanmax(np.abs(steps), initial=0))
    # Rows two apart have nearly the same detail, and noise that is independent.
    upper, lower = steps[:, :-2].reshape(2, -1), steps[:, 2:].reshape(2, -1)
    shared, power = np.einsum("ai,bi->ab", upper, lower), np.square(upper).sum(axis=1)
    own = np.sqrt(shared[0, 0] * shared[1, 1]) if scaled else np.trace(shared) / 2
    total = np.sqrt(power.prod())
    independent = 1 - np.sum(upper[0] * upper[1]) / total
    likeness = (shared[0, 1] + shared[1, 0]) / 2 / own
    # What differs between the two must be mostly noise, and not a change in the scene.
    is_noisy = independent > max(_MIN_NOISE, 3 * (1 - likeness))
    return bool(own > _MIN_DETAIL * total and is_noisy and likeness > _MIN_LIKENESS)
