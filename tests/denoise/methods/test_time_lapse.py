"""The frames of a film share one estimate of the noise."""

from unittest import mock

import numpy as np

from denoise import denoise
from denoise.methods import time_lapse


def test_only_a_frame_whose_noise_changes_gets_an_estimate_of_its_own(cameraman):
    clean = np.array([cameraman[60:188, x : x + 128] for x in range(30)])
    sigma = np.where(np.arange(30) == 10, 25, 10)[:, None, None]
    film = np.random.default_rng(0).normal(clean, sigma)
    with mock.patch.object(time_lapse, "noise_model", wraps=time_lapse.noise_model) as estimate:
        result = denoise(film, axes="TYX")
    assert estimate.call_count == 8 + 1 + 1  # the sampled frames, those together, and the odd one
    np.testing.assert_array_equal(result[10], denoise(film[10]))
