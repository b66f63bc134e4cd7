"""TIFF: `source` reads, `header` interprets, `patch` writes a file back, and `write` makes a new one."""
