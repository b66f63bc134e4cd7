"""Estimating camera shake or defocus from the picture alone.

`estimate` goes from coarse to fine with `edges`, and ends with `evidence`. Both work on a `canvas`, and
solve for the `kernel`.
"""
