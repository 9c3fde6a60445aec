"""Rough costs of operations, from which jaxsa judges whether the terms that it found are a gain.

They are nanoseconds for one number with the chains in lanes, on a Xeon with AVX-512 and JAX 0.10.
Only their ratios matter. They are fixed, and never timed in a run, so that the same grid always
gets the same kernel and the same random numbers.
"""

LOOKUP = 1.5  # Reading a number at a place that differs from chain to chain.
_ARITHMETIC = 0.05
_COSTS = {
    **dict.fromkeys(("div", "gather", "rsqrt", "sqrt"), 0.2),
    **dict.fromkeys(("erf", "exp", "expm1", "log", "log of size", "logistic", "tanh"), 0.4),
    "lookup": LOOKUP,
    "dot_general": 0.02,  # Per multiplication.
    **dict.fromkeys(("cos", "sin"), 0.6),
    # XLA calls the C library for these, one number at a time.
    **dict.fromkeys(("acos", "asin", "atan", "atan2", "pow", "rem", "tan"), 4.0),
    **dict.fromkeys(("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"), 0),
    **dict.fromkeys(("constant", "coordinate"), 0),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), 0.5),
}


def cost_of(operation: str) -> float:
    return _COSTS.get(operation, _ARITHMETIC)
