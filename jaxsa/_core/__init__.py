"""What every other part builds on: argument checks, pytrees, states and random numbers."""
