"""One step of one chain, three ways, with one acceptance rule."""
