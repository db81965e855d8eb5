"""Bayesian variable selection for linear, logistic and Poisson models, with PEP priors.

Names load on first use, so that importing pepjax does not import JAX. `__init__.pyi` lists them.
"""

import lazy_loader

import pepjax.execution.forks as _forks  # noqa: F401  (a fork may come before any name is used)

__version__ = "0.2.0"

__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)

# The estimators need an extra, so `import *` and `help` must not load them.
_ESTIMATORS = "PEPClassifier", "PEPRegressor", "PEPSelector"
__all__ = [name for name in _names if name not in _ESTIMATORS]


def __dir__() -> list[str]:
    return __all__
