"""The arrays of a result, and what is derived from them: its table, notes and provenance."""
