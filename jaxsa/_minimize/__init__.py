"""`jaxsa.minimize`. docs/architecture.md describes how its parts fit together."""
