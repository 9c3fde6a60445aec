"""Choosing d, σ² and scales by gradient ascent on equilibrium statistics."""
