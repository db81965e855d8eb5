"""Many data sets: compiled batches of them, and studies that resume."""
