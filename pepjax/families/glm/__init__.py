"""Generalised linear models: Newton fits, Bayes factors and posteriors, many at a time."""
