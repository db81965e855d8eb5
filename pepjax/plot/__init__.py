"""Pictures of a fit, in matplotlib.

One that has a single panel takes `ax` and returns its Axes. The others return their Figure.
"""

from pepjax.plot.checks import leave_one_out
from pepjax.plot.estimates import calibration, coefficients, residuals, survival
from pepjax.plot.probabilities import comparison, inclusion, model_size, models, sensitivity
from pepjax.plot.sampling import chains

__all__ = [
    "calibration",
    "chains",
    "coefficients",
    "comparison",
    "inclusion",
    "leave_one_out",
    "model_size",
    "models",
    "residuals",
    "sensitivity",
    "survival",
]
