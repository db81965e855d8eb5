"""From a model's least-squares fit to its Bayes factor and posterior, for any family of priors."""
