"""A fluorescence microscope's PSF, by scalar diffraction from an ideal lens (Debye's integral).

In focus it is Airy's pattern. The defocus phase is exact, so it holds at high apertures too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MICROSCOPE_KINDS = ("widefield", "confocal")
# The exciting wavelength over the emitted one, to within a few per cent for common dyes.
_STOKES_RATIO = 0.92
# The radius of the first dark ring, and of a pinhole of 1 Airy unit, in wavelengths over the aperture.
_AIRY_RADIUS = 0.61
# How far the PSF is computed. Wide-field light spreads without end, and beyond these it is an even haze.
_LATERAL_EXTENT = {"widefield": 24, "confocal": 5}  # in radii of the first dark ring
_AXIAL_EXTENT = {"widefield": 12, "confocal": 4}  # in distances to the first dark point on the axis
_TYPICAL_HAZE_EXTENT = 0.4  # the share of those for methods that cannot tell how much haze the data have
_MAX_RADIUS = 128  # voxels
_SAMPLES_PER_AIRY_RADIUS = 5  # each voxel's value is averaged from samples this dense
_IMMERSION_INDICES = (1.0, 1.333, 1.515)  # air, water and oil
_MAX_SINE = 0.97  # the aperture over the index; no lens fills more of its half-space


@dataclass(frozen=True)
class Optics:
    """A microscope's kind, numerical aperture, emission wavelength in nanometres, and immersion index."""

    kind: str
    aperture: float
    wavelength: float
    index: float

    @classmethod
    def checked(cls, kind: str, aperture: float, wavelength: float, index: float | None = None) -> "Optics":
        """Validate the parameters, and return the optics.

        `index` defaults to the lowest of those of air, water and oil that allows the aperture.
        """
        if index is None:
            index = next((n for n in _IMMERSION_INDICES if aperture <= _MAX_SINE * n), _IMMERSION_INDICES[-1])
        if not 1 <= index <= 2:
            raise ValueError(f"the immersion's index must be from 1 to 2, not {index:g}")
        if not 0 < aperture < index:
            raise ValueError(
                f"the NA must be above 0 and below the immersion's index {index:g}, not {aperture:g}"
            )
        if not 150 <= wavelength <= 2500:
            raise ValueError(f"give the emission's wavelength in nanometres, such as 520, not {wavelength:g}")
        return cls(kind, aperture, wavelength, index)

    def __str__(self) -> str:
        return f"{self.kind}:{self.aperture:g},{self.wavelength:g},{self.index:g}"

    @property
    def resolution(self) -> tuple[float, float]:
        """The distances in micrometres to the first dark point, as (axial, lateral)."""
        wavelength, n = self.wavelength / 1000, self.index
        axial = wavelength / (n - math.sqrt(n**2 - self.aperture**2))
        return axial, _AIRY_RADIUS * wavelength / self.aperture

    def intensity(self, depths: np.ndarray, radii: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Return the lens's image of a point, as (depth, radius), at `scale` times the wavelength.

        `depths` and `radii` are in micrometres.
        """
        from scipy.special import j0, roots_legendre

        k = 2000 * np.pi / (scale * self.wavelength)
        max_phase = k * (self.aperture * radii.max() + self.index * np.abs(depths).max())
        nodes, weights = roots_legendre(32 + int(max_phase))
        sines = self.aperture * (nodes + 1) / 2
        waves = np.exp(1j * k * np.outer(depths, np.sqrt(self.index**2 - sines**2))) * (weights * sines)
        return np.abs(waves @ j0(k * np.outer(sines, radii))) ** 2

    def _profiles(self, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the microscope's PSF as (depth, radius), including a confocal pinhole's effect."""
        if self.kind == "widefield":
            return self.intensity(depths, radii)
        # Sum the light that a point sends through the pinhole: each ring of its image counts by the share of
        # it that lies within the pinhole.
        pinhole = self.resolution[1]
        density = 4 * _SAMPLES_PER_AIRY_RADIUS
        rings = np.arange(0.5, density * (radii.max() / pinhole + 1)) * pinhole / density
        shifts = radii[:, None]
        cosines = (shifts**2 + rings**2 - pinhole**2) / (2 * rings * np.maximum(shifts, 1e-9))
        passed = self.intensity(depths, rings) @ (rings * np.arccos(cosines.clip(-1, 1))).T
        return self.intensity(depths, radii, _STOKES_RATIO) * passed

    def kernel(self, voxel: Sequence[float], max_shape: Sequence[int], extent: float = 1.0) -> np.ndarray:
        """Return the normalised PSF on voxels of (Z,) Y, X micrometres, no larger than `max_shape`.

        Each pixel averages the light over its area. `extent` multiplies how far the PSF is computed.
        """
        axial, lateral = self.resolution
        extents = [
            extent * _AXIAL_EXTENT[self.kind] * axial,
            *[extent * _LATERAL_EXTENT[self.kind] * lateral] * 2,
        ]
        if len(voxel) == 2:  # An image has no haze to explain.
            extents = [_LATERAL_EXTENT["confocal"] * 2 * lateral] * 2
        half_widths = [
            min(math.ceil(distance / size), (n - 1) // 2)
            for distance, size, n in zip(extents, voxel, max_shape)
        ]
        depths = np.arange(half_widths[0] + 1) * voxel[0] if len(voxel) == 3 else np.zeros(1)
        counts = [min(math.ceil(_SAMPLES_PER_AIRY_RADIUS * size / lateral), 32) for size in voxel[-2:]]
        y, x = (
            ((np.arange((half_width + 1) * count) + 0.5) / count - 0.5) * size
            for half_width, count, size in zip(half_widths[-2:], counts, voxel[-2:])
        )
        distances = np.hypot(y[:, None], x)
        intervals = min(int(4 * _SAMPLES_PER_AIRY_RADIUS * distances.max() / lateral), 4000) + 1
        radii = np.linspace(0, distances.max(), intervals + 1)
        planes = [np.interp(distances, radii, profile) for profile in self._profiles(depths, radii)]
        samples = np.reshape(planes, (len(depths), -1, counts[0], half_widths[-1] + 1, counts[1]))
        octant = samples.mean(axis=(2, 4))
        psf = np.pad(octant, [(n - 1, 0) for n in octant.shape], "reflect")
        return (psf if len(voxel) == 3 else psf[0]) / psf.sum()


@dataclass(frozen=True)
class Lens:
    """A microscope's optics, together with the voxel's size in micrometres."""

    optics: Optics
    voxel: tuple[float, ...]

    @property
    def is_hazy(self) -> bool:
        """Whether this is a wide-field stack, in which out-of-focus light forms a haze."""
        return self.optics.kind == "widefield" and len(self.voxel) == 3

    def kernel(self, shape: Sequence[int], extent: float = 1.0) -> np.ndarray:
        """Return a kernel large enough to link any two voxels of this `shape`, if the PSF reaches so far."""
        return self.optics.kernel(self.voxel, [2 * min(n, _MAX_RADIUS) - 1 for n in shape], extent)

    def kernel_within(self, space: Sequence[int]) -> np.ndarray:
        """Return a kernel that is no larger than an image of shape `space`, and has all its axes."""
        kernel = self.optics.kernel(
            self.voxel, [n for n in space if n > 1], _TYPICAL_HAZE_EXTENT if self.is_hazy else 1
        )
        return np.expand_dims(kernel, [axis for axis, n in enumerate(space) if n == 1])
