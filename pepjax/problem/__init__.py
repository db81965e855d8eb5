"""A design and a prior, checked together: what the public functions stand on."""
