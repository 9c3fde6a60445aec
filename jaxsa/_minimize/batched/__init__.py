"""Local and global minima of many states or instances at once, in compiled loops."""
