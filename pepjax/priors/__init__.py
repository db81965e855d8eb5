"""Priors on the coefficients, and the ways to turn them into Bayes factors."""
