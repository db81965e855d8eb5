"""Logistic and Poisson models: their fits, Bayes factors and posteriors, many models at a time."""
