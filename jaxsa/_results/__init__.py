"""The arrays of a result, and what is read off them: its table, its notes and its origin."""
