"""Find the terms of a plain function, by reading its trace. docs/fast-path.md gives the method."""
