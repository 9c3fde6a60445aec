"""Adapters by which other libraries can call jaxsa."""
