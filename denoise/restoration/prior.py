"""The prior as the splitting calls it: a denoiser of all of an image's components, in working units."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from inverse.fidelity import map_channels
from inverse.splitting import Denoiser

from ..arrays.units import mix_channels
from ..methods.learned.denoiser import trained_denoiser
from ..methods.learned.spectra import OPPONENT_COLOURS

_PHASE_WIDTH = 9  # pixels; a complex image's phase is taken to be smooth over this distance


def by_components(denoiser: Denoiser) -> Denoiser:
    """Extend a grey denoiser to (channel, *space). Three channels become opponent colours."""

    def denoise(channels: np.ndarray, sigma: float) -> np.ndarray:
        if len(channels) != 3:
            return map_channels(lambda channel: denoiser(channel, sigma), channels)
        components = mix_channels(OPPONENT_COLOURS, channels)
        for component in components:
            component[...] = denoiser(component, sigma)
        return mix_channels(OPPONENT_COLOURS.T, components)

    return denoise


def _trained(channels: np.ndarray, sigma: float) -> np.ndarray:
    """Denoise (channel, *space). The colour network demosaics 2 dB better than the grey one by components."""
    if channels.shape[:-2] == (3,):
        return trained_denoiser(channels, sigma, is_colour=True)
    return by_components(trained_denoiser)(channels, sigma)


def turning_trained_prior() -> Denoiser:
    """Return the trained denoiser of (channel, *space), which turns and shifts the image anew at each call.

    Otherwise the networks' lattices, and their preference for some directions, would build up over the steps.
    """
    calls = itertools.count()

    def denoise(channels: np.ndarray, sigma: float) -> np.ndarray:
        call, axes = next(calls), channels.ndim - 1
        flip = np.s_[:, ::-1] if call // 4 % 2 else np.s_[:]
        shift = 3 * call % (4 if axes == 2 else 2)  # less than the lattices' stride
        turned = np.pad(np.rot90(channels, call, (-2, -1))[flip], [(0, 0)] + [(shift, 0)] * axes, "symmetric")
        turned = _trained(np.ascontiguousarray(turned), sigma)[:, *[slice(shift, None)] * axes]
        return np.ascontiguousarray(np.rot90(turned[flip], -call, (-2, -1)))

    return denoise


def for_complex_image(make_prior: Callable[[], Denoiser]) -> Denoiser:
    """Return a denoiser of the real parts of some channels, followed by their imaginary parts.

    The image's smooth phase is taken out meanwhile, so that one part holds nearly all of the structure.
    """
    priors = make_prior(), make_prior()

    def denoise(components: np.ndarray, sigma: float) -> np.ndarray:
        parts = components.reshape(2, -1, *components.shape[1:])
        cos, sin = (ndimage.uniform_filter(part.sum(axis=0), _PHASE_WIDTH) for part in parts)
        phase = np.arctan2(sin, cos)
        np.cos(phase, out=cos), np.sin(phase, out=sin)
        along = priors[0](cos * parts[0] + sin * parts[1], sigma)
        across = priors[1](cos * parts[1] - sin * parts[0], sigma)
        return np.concatenate([cos * along - sin * across, sin * along + cos * across])

    return denoise
