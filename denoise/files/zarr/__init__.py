"""Zarr: `source` reads a store and copies it, `write` makes a new one, and `ngff` knows OME-Zarr."""
