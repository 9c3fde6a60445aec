"""The global methods of `minimize`, which take turns under the scheduler in search.py."""
