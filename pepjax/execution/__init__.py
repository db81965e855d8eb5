"""Every decision about how work runs: on NumPy or compiled, on which device, in what batches."""
