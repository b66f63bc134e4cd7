"""The noise's power at each frequency, told apart from the texture that even flat patches have."""

import numpy as np

from .bands import FINE, MIDDLE, Bands, Powers, smallest

FLAT = 0.1  # the share of the patches that is taken to be flat
TEXTURED = 1.15  # a `slope` above this is beyond the scatter of white noise
_MANY = 700  # patches; in fewer, a correction for texture would scatter more than it mends
_MOST_LEAK, _FADING, _LEAST_SHARE, _SCATTER = 0.4, 3, 0.4, 1.05  # bounds on that correction
_SQUARED_FREQUENCY = (1.0, 3.3, 7.0, 14.8)  # the mean in each of the first bands of an 8×8 patch


def slope_evidence(spectrum: np.ndarray, bands: Bands, onset: float) -> np.ndarray:
    """From 0 to 1, as middle frequencies pass `onset` times the fine power, which texture could give."""
    return np.clip((bands.mean(spectrum, MIDDLE) / bands.mean(spectrum, FINE) - onset) / 0.4, 0, 1)


def slope(powers: Powers) -> np.ndarray:
    """Each channel's middle power over its fine power, in the flat patches."""
    spectra = powers.flat_spectrum(2 * FLAT)
    return powers.bands.mean(spectra, MIDDLE) / powers.bands.mean(spectra, FINE)


def white_floor(spectra: np.ndarray, bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's power at the highest frequencies, and the rest of the fine band's over that."""
    floor = np.maximum(spectra[:, bands.finest].mean(axis=1), 1e-30)
    return floor, spectra[:, (bands.of == FINE.start) & ~bands.finest].mean(axis=1) / floor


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


def without_texture(powers: Powers) -> np.ndarray:
    """Each channel's white noise, where even the flat patches may have texture.

    That leaks into the fine band in proportion to its middle power. The rough patches show the proportion,
    and white noise is where the line through both meets fine = middle.
    """
    if powers.power.shape[1] < _MANY:
        return white_level(powers)
    spectra = np.array([powers.flat_spectrum(2 * FLAT), powers.power.mean(axis=1)])
    (middle, rough_middle), (fine, rough_fine) = (
        powers.bands.mean(spectra, which) for which in (MIDDLE, FINE)
    )
    leak = np.clip((rough_fine - fine) / np.maximum(rough_middle - middle, 1e-30), 0, _MOST_LEAK)
    # Texture fades across the fine band, so a level band has none.
    most = _FADING * np.maximum(fine - white_floor(spectra[0], powers.bands)[0], 0) + (_SCATTER - 1) * fine
    level = np.maximum(fine - np.minimum(leak / (1 - leak) * (middle - fine), most), _LEAST_SHARE * fine)
    return np.minimum(level, _SCATTER * white_level(powers))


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
    """The shares of a sloped spectrum's excess, and of its whole, that are noise and not grass or gravel.

    Noise is as strong in the flattest patches as in the next flattest, where texture grows. Cameras smooth
    flat areas, and so grow a little too; but their noise is small beside the scene's contrast (`size`).
    """
    few, many = (powers.bands.mean(powers.flat_spectrum(share).sum(axis=0), MIDDLE) for share in (0.04, 0.3))
    growth, doubt = max(float(many / few) / 1.2, 1), float(np.interp(size, (0.22, 0.3), (0, 1)))
    return growth ** -(2 + 2 * doubt), growth**-doubt
