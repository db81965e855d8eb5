"""The local empirical Bayes g-prior of Hansen and Yu (2001) and Liang and others (2008)."""

from pepjax.integration.best_g import LocalEBRule
from pepjax.integration.scorer import Scorer, Summariser
from pepjax.numerics.statistics import Reference, Statistics
from pepjax.priors.base import Prior
from pepjax.within.base import Posterior
from pepjax.within.plug_in import LocalEBShrinkage, PlugInPosterior


class LocalEB(Prior):
    """`GPrior` with each model's own best g = max(F − 1, 0), for its F statistic.

    A model with F ≤ 1 has slopes of exactly 0, and a Bayes factor of 1. So the data never speak
    for the constant model, however many they are.
    """

    def scorer(self, statistics: Statistics, largest: int, effort: int = 0) -> Scorer:
        rule = LocalEBRule(statistics.reference.n - statistics.reference.dimension)
        return Scorer(statistics.data[None], Summariser(), rule, statistics.p)

    def posterior(self, statistics: Statistics) -> Posterior:
        reference = statistics.reference
        return PlugInPosterior(statistics, LocalEBShrinkage(reference.n - reference.dimension))

    def describe(self, reference: Reference) -> str:
        return "local empirical Bayes"
