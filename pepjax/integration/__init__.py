"""From a model's least-squares fit to its Bayes factor: quadrature and Monte Carlo."""
