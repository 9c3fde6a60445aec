"""`jax.vmap` with the chain axis last, so that each lane of a CPU's vectors holds one chain."""
