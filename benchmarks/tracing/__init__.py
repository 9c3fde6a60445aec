"""The cost of tracing a user's functions."""
