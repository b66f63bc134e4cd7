"""Explicit diffusion, w ← w − α R_w(w), with α from the descent core."""
