"""A fluorescence microscope's PSF, by scalar diffraction from an ideal lens (Debye's integral).

In focus it is Airy's pattern. The defocus phase is exact, so it holds at high apertures too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

KINDS = ("widefield", "confocal")
_STOKES = 0.92  # the exciting wavelength over the emitted one, within a few per cent for common dyes
_AIRY = 0.61  # the first dark ring's radius, in wavelengths over the aperture; so is a pinhole of 1 Airy unit
# How far the PSF is drawn. Wide-field light spreads without end, and beyond these it is an even haze.
_RINGS = {"widefield": 24, "confocal": 5}  # radii of that ring, across
_DEPTHS = {"widefield": 12, "confocal": 4}  # distances to the first dark point on the axis, along it
_USUAL = 0.4  # of those, for the methods that cannot tell how much haze the data have
_FARTHEST = 128  # voxels
_FINE = 5  # samples to the ring's radius, from which each voxel's share is averaged
_MEDIA = (1.0, 1.333, 1.515)  # air, water and oil
_MOST_SINE = 0.97  # no lens fills more of its half-space


@dataclass(frozen=True)
class Optics:
    """`wavelength` is that of the emission in nanometres, and `index` that of the immersion."""

    kind: str
    aperture: float
    wavelength: float
    index: float

    @classmethod
    def checked(cls, kind: str, aperture: float, wavelength: float, index: float | None = None) -> "Optics":
        """Without an `index`, it is that of the thinnest of air, water and oil that allows the aperture."""
        if index is None:
            index = next((n for n in _MEDIA if aperture <= _MOST_SINE * n), _MEDIA[-1])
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
        """Micrometres to the first dark point, along the axis and across it."""
        wavelength, n = self.wavelength / 1000, self.index
        return wavelength / (n - math.sqrt(n**2 - self.aperture**2)), _AIRY * wavelength / self.aperture

    def intensity(self, depths: np.ndarray, radii: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """The lens's image of a point, as (depth, radius) in micrometres, at `scale` times the wavelength."""
        from scipy.special import j0, roots_legendre

        k = 2000 * np.pi / (scale * self.wavelength)
        turns = k * (self.aperture * radii.max() + self.index * np.abs(depths).max())
        nodes, weights = roots_legendre(32 + int(turns))
        sines = self.aperture * (nodes + 1) / 2
        waves = np.exp(1j * k * np.outer(depths, np.sqrt(self.index**2 - sines**2))) * (weights * sines)
        return np.abs(waves @ j0(k * np.outer(sines, radii))) ** 2

    def _profiles(self, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
        if self.kind == "widefield":
            return self.intensity(depths, radii)
        # The light that a point sends through the pinhole: each ring of its image, by the share within it.
        hole = self.resolution[1]
        rings = np.arange(0.5, 4 * _FINE * (radii.max() / hole + 1)) * hole / (4 * _FINE)
        cosines = (radii[:, None] ** 2 + rings**2 - hole**2) / (2 * rings * np.maximum(radii[:, None], 1e-9))
        passed = self.intensity(depths, rings) @ (rings * np.arccos(cosines.clip(-1, 1))).T
        return self.intensity(depths, radii, _STOKES) * passed

    def kernel(self, voxel: Sequence[float], most: Sequence[int], extent: float = 1.0) -> np.ndarray:
        """For voxels of (Z,) Y, X micrometres, and no larger than `most`. A pixel gathers over its area.

        `extent` multiplies how far it is drawn.
        """
        axial, lateral = self.resolution
        extents = [extent * _DEPTHS[self.kind] * axial, *[extent * _RINGS[self.kind] * lateral] * 2]
        if len(voxel) == 2:  # An image has no haze to explain.
            extents = [_RINGS["confocal"] * 2 * lateral] * 2
        reaches = [min(math.ceil(far / size), (n - 1) // 2) for far, size, n in zip(extents, voxel, most)]
        depths = np.arange(reaches[0] + 1) * voxel[0] if len(voxel) == 3 else np.zeros(1)
        counts = [min(math.ceil(_FINE * size / lateral), 32) for size in voxel[-2:]]
        y, x = (
            ((np.arange((reach + 1) * count) + 0.5) / count - 0.5) * size
            for reach, count, size in zip(reaches[-2:], counts, voxel[-2:])
        )
        distances = np.hypot(y[:, None], x)
        radii = np.linspace(0, distances.max(), min(int(4 * _FINE * distances.max() / lateral), 4000) + 2)
        planes = [np.interp(distances, radii, profile) for profile in self._profiles(depths, radii)]
        octant = np.reshape(planes, (len(depths), -1, counts[0], reaches[-1] + 1, counts[1])).mean(
            axis=(2, 4)
        )
        whole = np.pad(octant, [(n - 1, 0) for n in octant.shape], "reflect")
        return (whole if len(voxel) == 3 else whole[0]) / whole.sum()


@dataclass(frozen=True)
class Lens:
    """Optics, with the voxel's size in micrometres."""

    optics: Optics
    voxel: tuple[float, ...]

    @property
    def is_hazy(self) -> bool:
        return self.optics.kind == "widefield" and len(self.voxel) == 3

    def kernel(self, shape: Sequence[int], extent: float = 1.0) -> np.ndarray:
        """Large enough to join any two voxels of an image of this shape, if the PSF reaches so far."""
        return self.optics.kernel(self.voxel, [2 * min(n, _FARTHEST) - 1 for n in shape], extent)

    def within(self, space: Sequence[int]) -> np.ndarray:
        """No larger than the image, with all its axes."""
        kernel = self.optics.kernel(self.voxel, [n for n in space if n > 1], _USUAL if self.is_hazy else 1)
        return np.expand_dims(kernel, [axis for axis, n in enumerate(space) if n == 1])
