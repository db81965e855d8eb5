"""`log_predictive` from the centre to the far tails, against ratios of marginal likelihoods."""

import numpy as np
import pytest
from scipy.special import logsumexp

import pepjax as pj
from pepjax.families.gaussian import predictive_models
from tests.examples import all_models, ignore_cautions, small
from tests.oracles import dense
from tests.oracles import predictive as oracle

pytestmark = ignore_cautions

N = 25
ALL, SOME = np.arange(N), np.arange(0, N, 2)
SIGMAS = np.array([0.0, 2.0, -3.5, 10.0, -40.0, 1e4])

PRIORS = {
    "JPEP": (pj.JPEP(), "JPEP", ALL),
    "JPEP on some rows": (pj.JPEP(rows=SOME), "JPEP", SOME),
    "dependence": (pj.JPEP(baseline="dependence"), "dependence", ALL),
    "JEPP": (pj.JEPP(rows=SOME), "JEPP", SOME),
    "ZPEP": (pj.ZPEP(), "ZPEP", ALL),
    "ZPEP on some rows": (pj.ZPEP(rows=SOME), "ZPEP", SOME),
    "IBF": (pj.IBF(), "flat", ALL),
    "EIBF": (pj.EIBF(samples=3), "flat", ALL),
    "BIC": (pj.BIC(), "flat", ALL),
    "PMOM": (pj.PMOM(), (0.348, 1), ALL),
    "PMOM of order 2": (pj.PMOM(2), (0.072, 2), ALL),
    "PIMOM": (pj.PIMOM(), (0.133, None), ALL),
} | {
    name: (getattr(pj, name)(), name, ALL)
    for name in ("Intrinsic", "GPrior", "HyperG", "HyperGN", "ZellnerSiow", "Robust", "LocalEB")
}


class Case:
    """A fit to N rows, and one more row whose y lies `sigmas` noise sds from its mean."""

    def __init__(self, name, p, sigmas, always=0, is_weighted=False, signal=1.0, **options):
        prior, self.kind, self.rows = PRIORS[name]
        self.X, y = small(n=N + 1, p=p)
        self.y = y + (signal - 1) * 0.8 * self.X[:, 0]
        self.new = self.y[-1] + sigmas
        self.weights = np.linspace(1, 4, N + 1) if is_weighted else np.ones(N + 1)
        self.always = always
        self.fit = pj.select(
            self.X[:N],
            self.y[:N],
            prior=prior,
            always=[f"X{j + 1}" for j in range(always)],
            weights=self.weights[:N] if is_weighted else None,
            **options,
        )

    def found(self, using="average"):
        X = np.tile(self.X[-1], (self.new.size, 1))
        return self.fit.log_predictive(X, self.new, using, weights=self.weights[-1])

    def terms(self, mask):
        return [f"X{j + 1}" for j in self.always + np.flatnonzero(mask)]

    def marginals(self, mask):
        """log m(y), and log m(y, y_new) for each y_new."""
        root, d0 = np.sqrt(self.weights / self.weights[:N].mean()), self.always + 1
        design = np.insert(self.X[:, np.append([True] * self.always, mask) > 0], 0, 1.0, 1)
        pairs = np.array(
            [
                self._oracle(design * root[:, None], np.append(self.y[:N], new) * root, d0)
                for new in self.new
            ]
        )
        return pairs[0, 0], pairs[:, 1] + np.log(root[-1])

    def _oracle(self, design, y, d0):
        if self.kind == "ZPEP":
            return oracle.zpep(design, y, d0, self.rows)
        if self.kind == "flat":
            return oracle.jeffreys(design, y)
        if isinstance(self.kind, tuple):
            return oracle.non_local(design, y, d0, *self.kind)
        return oracle.g_mixture(self.kind, design, y, d0, self.rows)

    def average(self):
        masks = all_models(self.X.shape[1] - self.always)
        before, after = map(np.array, zip(*map(self.marginals, masks), strict=True))
        # BIC and the intrinsic Bayes factors weigh models by something other than m(y).
        log_weight = before
        if self.kind == "flat":
            log_weight = np.array([self.fit.log_bf(self.terms(mask)) for mask in masks])
        log_weight = log_weight + [dense.beta_binomial(mask) for mask in masks]
        return logsumexp((log_weight - before)[:, None] + after, 0) - logsumexp(log_weight)


def tolerance(name):
    """A sampled value has a standard error of at most 0.01."""
    return 0.045 if "MOM" in name else 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("is_plain", [True, False], ids=["plain", "always and weights"])
@pytest.mark.parametrize("name", PRIORS)
def test_one_model(name, is_plain):
    sigmas = SIGMAS[[4]] if "ZPEP" in name else SIGMAS  # that oracle is slow
    always = 0 if is_plain else 1
    case = Case(name, 2 + always, sigmas, always, not is_plain)
    for mask in [True, True], [False, False]:
        before, after = case.marginals(mask)
        found = case.found(case.terms(mask))
        np.testing.assert_allclose(found, after - before, rtol=0, atol=tolerance(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PRIORS if name != "ZPEP on some rows"])
def test_the_average_counts_models_that_only_a_far_row_makes_probable(name):
    """X1 is so certain that no model without it is listed, yet those explain the farthest row."""
    p, sigmas = (1, SIGMAS[[0, 5]]) if "ZPEP" in name else (2, SIGMAS)
    case = Case(name, p, sigmas, signal=3 if "MOM" in name else 30, search=pj.Enumerate(keep=1))
    np.testing.assert_allclose(case.found(), case.average(), rtol=0, atol=tolerance(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["JPEP", "HyperG"])
def test_ordinary_rows_under_many_models(name):
    case = Case(name, 6, SIGMAS[:4])
    np.testing.assert_allclose(case.found(), case.average(), rtol=0, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("search", [pj.Enumerate(keep=1), pj.MC3(iterations=200)])
@pytest.mark.parametrize("name", ["JPEP", "LocalEB", "IBF", "BIC", "PMOM"])
def test_a_new_search_finds_those_models_among_too_many_to_list(name, search, monkeypatch):
    case = Case(name, 6, SIGMAS[3:], is_weighted=True, signal=10, search=search)
    expected = Case(name, 6, SIGMAS[3:], is_weighted=True, signal=10).found()
    monkeypatch.setattr(predictive_models, "MOST_MODELS", 32)
    np.testing.assert_allclose(case.found(), expected, rtol=0, atol=0.045)


@pytest.mark.slow
def test_that_search_may_be_a_sampler(monkeypatch):
    expected = Case("JPEP", 6, SIGMAS[4:], signal=10).found()
    monkeypatch.setattr(predictive_models, "MOST_MODELS", 32)
    monkeypatch.setattr(predictive_models, "choose", lambda task: pj.MC3())
    found = Case("JPEP", 6, SIGMAS[4:], signal=10).found()
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.045)


@pytest.mark.parametrize("using", ["map", "median", "best", 1])
def test_every_way_to_name_one_model(using):
    case = Case("HyperG", 3, SIGMAS)
    is_in = case.fit.coef(using)["mean"].to_numpy()[1:] != 0
    before, after = case.marginals(is_in)
    np.testing.assert_allclose(case.found(using), after - before, rtol=0, atol=2e-6)


def test_after_screening_only_the_kept_terms_count():
    case = Case("GPrior", 6, SIGMAS, search=pj.Screen(0.9, first=pj.Enumerate()))
    assert case.fit.inclusion.iloc[1:].eq(0).all()
    alone = pj.select(
        case.X[:N, :1], case.y[:N], prior=pj.GPrior(), model_prior=pj.Bernoulli(1 / 7)
    )
    expected = alone.log_predictive(np.tile(case.X[-1, :1], (SIGMAS.size, 1)), case.new)
    np.testing.assert_allclose(case.found(), expected, atol=1e-8)


@pytest.mark.slow
def test_compiled_code_agrees(compiled):
    case = Case("JPEP on some rows", 2, SIGMAS)
    np.testing.assert_allclose(case.found(), case.average(), rtol=0, atol=2e-6)


def test_a_row_too_far_for_floating_point_is_refused():
    with pytest.raises(pj.InputError, match="code for a missing value"):
        Case("JPEP", 2, np.array([1e200])).found()


def test_no_rows():
    assert Case("ZPEP", 2, np.empty(0)).found().shape == (0,)


@pytest.mark.slow
def test_a_density_that_rests_on_a_few_light_models_is_warned_of():
    """Under BIC the largest models have the heaviest tails, and no search favours them."""
    case = Case("BIC", 16, SIGMAS[-1:], signal=6)
    with pytest.warns(pj.PepjaxWarning, match="rests on a few improbable models"):
        case.found()
