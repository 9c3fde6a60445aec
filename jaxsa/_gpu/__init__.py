"""The step loop of many chains as one Pallas Mosaic GPU kernel, with a team of threads a chain."""
