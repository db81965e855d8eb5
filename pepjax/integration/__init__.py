"""From a model's least-squares fit to its Bayes factor: quadrature, Monte Carlo and Laplace."""
