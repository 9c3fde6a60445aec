"""What the real GPU and TPU compilers make of a sweep, with no device present."""
