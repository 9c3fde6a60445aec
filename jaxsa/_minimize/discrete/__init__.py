"""`minimize` for problems with a domain: anneals of growing length on the engine of `sweep`."""
