"""Setting the networks up for one image: which network takes which channels, and what noise it is told of."""

import math

import numpy as np

from inverse._shared.compiled import worth_compiling

from ...arrays.sample import Sample
from ...arrays.units import Units
from ...noise import NoiseModel
from ..surroundings import FLUX_BLUR, blur_radius
from . import points
from .geometry import reach
from .model import load_network, stride_for
from .spectra import OPPONENT_COLOURS, resample_spectra, spectra_in_colours

# If one channel's noise is more than this many times another's, mixing them would pollute the quiet one.
_MAX_CHANNEL_IMBALANCE = 3
_MIN_CHROMA_POWER = 1e-4  # Colour noise with a smaller fraction of the brightness noise's power is rounding.
_MAX_ELONGATION = 6  # the longest voxel that the network for volumes was trained on
_MIN_RELATIVE_POWER = 1e-4  # No filter may be told that there is no noise at all.
# A picture's correlated noise is overstated by this factor in power. That costs some hundredths of a decibel,
# and makes the false strands that the noise's peaks leave far fainter.
_CORRELATED_MARGIN = 1.15
_FULL_MARGIN_SPREAD = 0.3  # the margin fades out as a spectrum's relative deviation falls below this
_MAX_OFFSET = 32  # in deviations
_MAX_STRENGTH = 1e6  # Everything is smoothed away long before this.
_RELATIVE_COST = 4  # NumPy's time to take a pixel through one network, over that for plain diffusion


class NetworkSetup:
    """Everything that the stages need to know about an image. It is the same for all the image's blocks.

    `strengths` has a number for each of the noise model's components.

    Attributes
    ----------
    axis_order
        The order in which the networks take the axes of space.
    elongation
        The voxel's length along the first of those axes, over its width.
    units
        From the image to the components that the networks see, each with noise of about 1.
    change_to_image
        The matrix from a change in those components to the change that is made in the image's channels.
    spectra
        For each network that runs, the noise's power as (component, cosine coefficient).
    is_field_of_points, keeps_flux
        Whether the image shows stars or spots, and whether the flux that is taken from them is put back.
    use_kernels
        Whether to run the compiled kernels instead of NumPy.
    """

    def __init__(
        self, sample: Sample, noise: NoiseModel, strengths: np.ndarray, *, may_keep_flux: bool = True
    ) -> None:
        axes, spacing = len(sample.spacing), sample.spacing
        self.noise, is_colour = noise, suits_colour_network(noise)
        # The network for volumes allows one axis to be coarser than the others, and it must come first.
        self.axis_order = [0, 1] if axes == 2 else sorted(range(3), key=lambda a: a != np.argmax(spacing))
        voxel_width = math.sqrt(math.prod(spacing) / max(spacing))
        self.elongation = 1.0 if axes == 2 else min(max(spacing) / voxel_width, _MAX_ELONGATION)

        mixing = noise.mixing
        if is_colour:  # That network has different filters for brightness and colour, so its axes are fixed.
            mixing = OPPONENT_COLOURS @ np.eye(mixing.shape[1])[mixing.any(axis=0)] / noise.sigma
        spectra = spectra_in_colours(mixing, noise.mixing, noise.spectra).transpose(
            0, *np.add(self.axis_order, 1)
        )
        spectra = resample_spectra(spectra, 2 * stride_for(axes))
        if axes == 2 and not noise.is_white:
            spectra *= margin_for(noise.spectra)
        # A strength above 1 raises the variance that the network is told of. Lowering that variance would
        # make it take all the noise for detail at once, so below 1 a fraction of the full change is made.
        factors, fractions = strengths.clip(1, _MAX_STRENGTH)[:, None], strengths.clip(max=1)
        spectra = spectra + _MIN_RELATIVE_POWER * spectra.mean()
        self.spectra = [spectra * factors] if is_colour else list((spectra * factors)[:, None])
        if is_colour and factors[1] > factors[0]:
            # A network that finds less colour noise than it is told of also leaves more noise in the
            # brightness. So the brightness is taken from a second run, on a copy. `unmixing` then averages
            # the two copies, which the factor of 2 undoes.
            self.spectra.append(spectra * factors[0])
            mixing, fractions = np.tile(mixing, (2, 1)), 2 * np.tile(fractions, 2) * [0, 1, 1, 1, 0, 0]
        # Subtracting a small offset would gain no precision, and cost a pass over the image.
        is_far_from_zero = abs(sample.median) * np.abs(mixing).max() > _MAX_OFFSET
        self.units = Units(mixing, sample.median if is_far_from_zero else 0.0)
        self.change_to_image = self.units.unmixing * fractions

        self.use_kernels = worth_compiling(_RELATIVE_COST * len(self.spectra) * math.prod(sample.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            self.is_field_of_points = axes == 2 and points.is_field_of_points(
                sample.tiles_for_trial(large=True).values[self.units.used].mean(0)
            )
        self.keeps_flux = self.is_field_of_points and may_keep_flux
        lattices = [weights.lattice for weights in load_network(len(self.spectra[0]), axes)[1]]
        self.stage_count = len(lattices)
        # The grid is two strides, because the order of the sums alternates between rows of patches.
        self.grid = 2 * max(lattice.stride * lattice.scale for lattice in lattices)
        # The last few pixels of the reach change a result by less than rounding does.
        self.halo = reach(lattices) // 8 * 8 + blur_radius(FLUX_BLUR) * self.keeps_flux


def margin_for(spectra: np.ndarray) -> float:
    """Return the factor by which to overstate a picture's (component, row, column) powers of noise."""
    spread = np.max(spectra.std(axis=(1, 2)) / spectra.mean(axis=(1, 2)))
    return float(np.interp(spread, (1e-6, _FULL_MARGIN_SPREAD), (1, _CORRELATED_MARGIN)))


def suits_colour_network(noise: NoiseModel) -> bool:
    """Whether the noise is that of an image with three channels, about equally noisy, and not all alike."""
    if len(noise.mixing) != 3 or noise.spectra.ndim != 3:
        return False
    channels = np.eye(noise.mixing.shape[1])[noise.mixing.any(axis=0)]
    variances = spectra_in_colours(channels, noise.mixing, noise.spectra).mean(axis=(1, 2))
    luma, *chroma = spectra_in_colours(OPPONENT_COLOURS @ channels, noise.mixing, noise.spectra).mean(
        axis=(1, 2)
    )
    is_balanced = variances.max() < _MAX_CHANNEL_IMBALANCE**2 * variances.min()
    return bool(is_balanced and max(chroma) > _MIN_CHROMA_POWER * luma)
