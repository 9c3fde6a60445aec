"""What makes the loop fast on a CPU: chains in vector lanes, and the compiler's options."""
