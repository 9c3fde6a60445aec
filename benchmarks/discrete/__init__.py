"""Spins, tours and assignments."""
