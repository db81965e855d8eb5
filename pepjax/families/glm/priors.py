"""What each prior means for a binary or count response."""

import dataclasses
from typing import Any

import numpy as np

from pepjax.errors import InputError
from pepjax.families.glm import wald
from pepjax.families.glm.laplace import LaplaceRule
from pepjax.families.glm.observations import Observations
from pepjax.families.glm.rule import GLMRule
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import GMixturePrior, Prior
from pepjax.priors.closed_form import BIC, GPrior
from pepjax.priors.intrinsic import Intrinsic
from pepjax.priors.local_eb import LocalEB
from pepjax.priors.lpep import LPEP


def require_prior(prior: Prior) -> None:
    is_law_of_g = isinstance(prior, GPrior | LocalEB | BIC | GMixturePrior)
    if not (isinstance(prior, LPEP) or (is_law_of_g and not isinstance(prior, Intrinsic))):
        raise InputError(
            f"{type(prior).__name__} is built on a Gaussian response and its σ². For any other "
            "family, use LPEP(), GPrior(), HyperG(), HyperGN(), ZellnerSiow(), Robust(), "
            "LocalEB() or BIC()."
        )


def glm_rule(prior: Prior, data: Observations, reference: Reference) -> GLMRule:
    """The rule before it is `calibrated`, and with room for the reference model alone."""
    common: dict[str, Any] = {"data": data, "reference": 0.0, "largest": 0, "effort": 0}
    if isinstance(prior, LPEP):
        return LaplaceRule(**common, prior=data.family.lpep(data, prior.power(reference)))
    return wald.WaldRule(**common, law=_law_of_g(prior, reference))


def _law_of_g(prior: Prior, reference: Reference) -> wald.LawOfG:
    match prior:
        case GPrior():
            return wald.OneG(prior.mixture(reference).g)
        case LocalEB():
            return wald.EmpiricalG()
        case GMixturePrior():
            intercept_only = dataclasses.replace(reference, mean=np.zeros(1))
            return wald.MixedG(prior.mixture(intercept_only))
    return wald.Schwarz(reference.n)
