"""The posterior of the coefficients and σ² within one model."""
