"""Parametrisations of the conductivity, each with the search that fits it."""
