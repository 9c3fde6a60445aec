"""The reconstruction of the paper's protocol."""
