"""Markov chain Monte Carlo model composition."""
