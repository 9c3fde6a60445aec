"""What tuning gains, and what its gradients cost."""
