"""Restoring an image from any linear measurements, with a denoiser as the prior.

`api.restore` checks the `operator` against the data, and turns the two into a `measurement`: a real problem
in working units. `annealing` starts from a `smooth_fit`, and runs `inverse.splitting` with the `prior`. It
measures the `noise` on the way.
"""
