"""The host loop: chunks, threads, devices, progress and interrupts."""
