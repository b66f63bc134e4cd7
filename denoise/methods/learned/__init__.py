"""Learned diffusion: a few explicit steps whose filters, diffusivities and step sizes were trained."""
