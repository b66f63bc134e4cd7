"""Everyday picture formats. TIFF and camera raw have packages of their own."""
