"""One step of one chain, in several ways, with one acceptance rule."""
