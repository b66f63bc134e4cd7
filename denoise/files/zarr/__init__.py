"""Zarr: `source` reads and copies a store, `write` makes one, `array` is one array, `ngff` knows OME-Zarr."""
