"""The priors on the coefficients, one family a file."""
