"""A loop over the steps of many chains as one Pallas Mosaic GPU kernel, a thread for each chain."""
