"""Camera raw: `source` reads and develops it, `metadata` finds its EXIF and digest, and `dng` writes it."""
