"""`jaxsa.minimize`: searches on the host, over compiled annealing steps and descents."""
