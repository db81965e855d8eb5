"""The model space, its priors, and the searches over it."""
