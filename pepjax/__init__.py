"""Bayesian variable selection for Gaussian linear models with power-expected-posterior priors.

Names load on first use, so that importing pepjax does not import JAX. `__init__.pyi` lists them.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
