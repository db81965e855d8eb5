"""How work runs: on NumPy or compiled, on which device, and in what batches."""
