"""Fast, automatic denoising and deblurring."""

from .api import denoise, estimate_noise
from .deblurring.api import deblur, estimate_psf
from .deblurring.deblurrer import Deblurrer
from .noise import NoiseModel
from .report import Report

__all__ = ["Deblurrer", "NoiseModel", "Report", "deblur", "denoise", "estimate_noise", "estimate_psf"]
