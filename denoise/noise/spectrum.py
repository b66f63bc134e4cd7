"""The noise's power at each frequency, told apart from the texture that even flat patches have."""

import numpy as np

from .bands import FINE, MIDDLE, Bands, Powers, smallest

FLAT = 0.1  # the share of the patches that is taken to be flat
_SQUARED_FREQUENCY = (1.0, 3.3, 7.0, 14.8)  # the mean in each of the first bands of an 8×8 patch


def slope_evidence(spectrum: np.ndarray, bands: Bands, onset: float) -> np.ndarray:
    """From 0 to 1, as middle frequencies pass `onset` times the fine power, which texture could give."""
    return np.clip((bands.mean(spectrum, MIDDLE) / bands.mean(spectrum, FINE) - onset) / 0.4, 0, 1)


def white_level(powers: Powers) -> np.ndarray:
    """Each channel's fine power, in the patches that have least at the other frequencies."""
    bands = powers.bands
    flat = smallest(powers.energy[: FINE.start].sum(axis=0), 0.12, 4000 // bands.sizes[FINE.start])
    return bands.mean(powers.power[:, flat].mean(axis=1, dtype=float), FINE)


def plainly_white(powers: Powers, intensity: np.ndarray) -> bool:
    """Whether flat patches show one level at all frequencies, and the darkest and brightest show it too."""
    sizes, count = powers.bands.sizes, len(intensity)
    fine = powers.energy[FINE.start] / sizes[FINE.start]
    rest = powers.energy[1 : FINE.start].sum(axis=0) / sizes[1 : FINE.start].sum()
    flat = smallest(rest, 0.2)
    level, order = fine[flat].sum() / len(flat), np.argsort(intensity)
    parts = (order[: count // 20], order[count // 20 : -count // 30], order[-count // 30 :])
    typical = [np.sort(fine[part])[len(part) // 2] / level for part in parts]
    return bool(rest[flat].sum() / len(flat) < 1.05 * level and min(typical) > 0.8 and max(typical) < 1.25)


def fine_share(powers: Powers) -> float:
    """How much of that fine power is noise.

    Texture leaks into the fine band in proportion to its coarse power. Rougher patches show the proportion,
    and white noise is where the line through both meets fine = coarse.
    """
    sizes = powers.bands.sizes
    coarse = powers.energy[1 : FINE.start].sum(axis=0) / sizes[1 : FINE.start].sum()
    fine = powers.energy[FINE.start] / sizes[FINE.start]
    few, many = smallest(coarse, 0.12), smallest(coarse, 0.4)
    c0, c1, f0, f1 = (float(band[which].mean()) for band in (coarse, fine) for which in (few, many))
    if not c1 > c0 > f0 > 0:
        return 1.0
    leak = min(max((f1 - f0) / (c1 - c0), 0), 0.5)
    return max((f0 - leak * c0) / (1 - leak) / f0, 0.3)


def levelled(spectrum: np.ndarray, bands: Bands, slack: float) -> np.ndarray:
    """One channel's spectrum, without the shading that flat patches have at the lowest frequencies.

    A scene's power keeps rising towards them. That of filtered noise levels off like a Gaussian, whose
    width the next bands give. Each band may exceed that by the factor `slack`.
    """
    measured = bands.means(spectrum)
    allowed = measured.copy()
    allowed[2] = min(allowed[2], allowed[3] * max(slack * (measured[3] / measured[4]) ** 0.7, 1))
    decay = max(np.log(allowed[2] / allowed[3]), 0) / (_SQUARED_FREQUENCY[3] - _SQUARED_FREQUENCY[2])
    for band in 1, 0:
        rise = np.exp(decay * (_SQUARED_FREQUENCY[band + 1] - _SQUARED_FREQUENCY[band]))
        allowed[band] = min(measured[band], allowed[band + 1] * rise * slack)
    constant = allowed[0] * np.clip(allowed[0] / allowed[1], 1, slack)
    return np.where(bands.of < 0, constant, spectrum * (allowed / measured)[bands.of])


def credibility(powers: Powers, size: float) -> tuple[float, float]:
    """The shares of a red spectrum's excess, and of its whole, that are noise and not grass or gravel.

    Noise is as strong in the flattest patches as in the next flattest, where texture grows. Cameras smooth
    flat areas, and so grow a little too; but their noise is small beside the scene's contrast (`size`).
    """
    few, many = (powers.bands.mean(powers.flat_spectrum(share).sum(axis=0), MIDDLE) for share in (0.04, 0.3))
    growth, doubt = max(float(many / few) / 1.2, 1), float(np.interp(size, (0.22, 0.3), (0, 1)))
    return growth ** -(2 + 2 * doubt), growth**-doubt
