"""Bayesian variable selection for Gaussian linear models with power-expected-posterior priors.

Names load on first use, so that importing pepjax does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pepjax import core, datasets
    from pepjax.errors import AccuracyError, InputError, PepjaxWarning
    from pepjax.evidence import (
        estimate_log_bayes_factor,
        log_bayes_factor,
        log_marginal_likelihood,
    )
    from pepjax.posterior.fit import Fit
    from pepjax.priors.integration import MonteCarlo, Quadrature
    from pepjax.priors.jpep import JPEP
    from pepjax.priors.zpep import ZPEP
    from pepjax.search.enumeration import Enumerate
    from pepjax.search.model_priors import Bernoulli, BetaBinomial, SizePrior, Uniform
    from pepjax.selection import select

__version__ = "0.1.0"

__all__ = [
    "JPEP",
    "ZPEP",
    "AccuracyError",
    "Bernoulli",
    "BetaBinomial",
    "Enumerate",
    "Fit",
    "InputError",
    "MonteCarlo",
    "PepjaxWarning",
    "Quadrature",
    "SizePrior",
    "Uniform",
    "core",
    "datasets",
    "estimate_log_bayes_factor",
    "log_bayes_factor",
    "log_marginal_likelihood",
    "select",
]

_HOMES = {
    "errors": "AccuracyError InputError PepjaxWarning",
    "evidence": "estimate_log_bayes_factor log_bayes_factor log_marginal_likelihood",
    "posterior.fit": "Fit",
    "priors.integration": "MonteCarlo Quadrature",
    "priors.jpep": "JPEP",
    "priors.zpep": "ZPEP",
    "search.enumeration": "Enumerate",
    "search.model_priors": "Bernoulli BetaBinomial SizePrior Uniform",
    "selection": "select",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pepjax' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"pepjax.{home}"), name)
    return importlib.import_module(f"pepjax.{name}")


def __dir__() -> list[str]:
    return sorted(__all__)
