"""The ``jaxsa`` command."""
