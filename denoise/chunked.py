from .blocks import BLOCK, Stored, block_shape  # noqa: F401  # TEMPORARY
