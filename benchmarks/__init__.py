"""The benchmarks, in folders that mirror the package. `python -m benchmarks` lists them."""
