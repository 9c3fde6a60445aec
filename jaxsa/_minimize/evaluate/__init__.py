"""Everything that calls the function. Only `evaluator.Evaluator` writes the search's state."""
