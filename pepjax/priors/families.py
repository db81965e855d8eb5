"""What each prior means for a binary or count response."""

import dataclasses

import numpy as np

from pepjax.errors import InputError
from pepjax.glm import wald
from pepjax.glm.laplace import LaplaceRule
from pepjax.glm.mixing import Mixing
from pepjax.glm.observations import Observations
from pepjax.glm.rule import GLMRule
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior, Prior
from pepjax.priors.closed_form import BIC, GPrior
from pepjax.priors.intrinsic import Intrinsic
from pepjax.priors.local_eb import LocalEB
from pepjax.priors.lpep import LPEP


def glm_rule(prior: Prior, data: Observations, reference: Reference, largest: int) -> GLMRule:
    """The Bayes factors of models of up to `largest` free columns, before they are `calibrated`."""
    if isinstance(prior, LPEP):
        return LaplaceRule(data, 0.0, largest, 0, Mixing.build(data, prior.power(reference)))
    return wald.WaldRule(data, 0.0, largest, 0, _law_of_g(prior, reference))


def _law_of_g(prior: Prior, reference: Reference) -> wald.LawOfG:
    match prior:
        case GPrior():
            return wald.OneG(prior.mixture(reference).g)
        case LocalEB():
            return wald.BestG()
        case BIC():
            return wald.Schwarz(reference.n)
        case GMixturePrior() if not isinstance(prior, Intrinsic):
            intercept_only = dataclasses.replace(reference, mean=np.zeros(1))
            return wald.MixedG(prior.mixture(intercept_only))
    raise InputError(
        f"{type(prior).__name__} is built on a Gaussian response and its σ². For a binomial or "
        "Poisson one, use LPEP(), GPrior(), HyperG(), HyperGN(), ZellnerSiow(), Robust(), "
        "LocalEB() or BIC()."
    )
