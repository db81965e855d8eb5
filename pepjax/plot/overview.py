"""The pictures that a report on a fit shows."""

from collections.abc import Callable
from typing import Any

from pepjax import plot
from pepjax.posterior.fit import Fit


def pictures_for(fit: Fit) -> dict[str, Callable[[Fit], Any]]:
    """By title, the plots that have a meaning for this fit."""
    pictures: dict[str, Callable[[Fit], Any]] = {
        "Inclusion probabilities": plot.inclusion,
        "The most probable models": plot.models,
        "Model size": plot.model_size,
        "Coefficients": plot.coefficients,
    }
    if fit._problem.family.binning is not None:
        pictures["Calibration"] = plot.calibration
    elif fit._problem.family.is_survival:
        pictures["Survival"] = plot.survival
    elif fit._problem.design.rows is not None:
        pictures["Fitted values and residuals"] = plot.residuals
    if fit._problem.regression.can_leave_out:
        pictures["Each row against the others"] = plot.leave_one_out
    if fit._findings.chains is not None:
        pictures["Chains"] = plot.chains
    return pictures
