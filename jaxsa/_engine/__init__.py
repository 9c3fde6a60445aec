"""Pure functions that start and advance many chains. They know nothing of the host."""
