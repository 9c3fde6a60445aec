"""`jaxsa.minimize`: a search on the host that calls compiled methods and counts their work."""
