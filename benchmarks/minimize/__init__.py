"""`minimize` beside SciPy's global optimisers."""
