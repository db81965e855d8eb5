"""New families, each written here in full, with nothing registered or patched."""

import dataclasses
import re
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pepjax as pj
from pepjax.data.design import Design
from pepjax.data.recipe import Recipe
from pepjax.execution.costs import JAX_ONLY, Cost
from pepjax.families.binomial import Binomial, Logistic
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.fitted.regression import FittedRegression
from pepjax.families.gaussian.family import Gaussian
from pepjax.families.gaussian.regression import GaussianRegression
from pepjax.families.poisson import Poisson
from pepjax.integration.scorer import Rule
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.statistics import sufficient_statistics
from pepjax.problem.family import Family
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates
from pepjax.selection import explore
from tests.examples import ROOT, all_models, crime, ignore_cautions, within_errors
from tests.oracles import glm as plain

SEARCHES = [pj.Enumerate(), pj.MC3(iterations=150)]
X = plain.simulated("binomial", n=90, p=3)[0]
OFFSET = np.cos(np.arange(90))
MODELS = all_models(3)


class Probit(Binomial):
    """A link that is not canonical, with no bounds."""

    link_name: ClassVar[str] = "probit"

    def link(self, mean):
        return special.ndtri(mean)

    def logs(self, eta):
        return special.log_ndtr(eta), special.log_ndtr(-eta), stats.norm.logpdf(eta)


EVENTS = 1 * (0.4 * X[:, 0] + OFFSET + np.random.default_rng(1).normal(size=90) > 0)


def probit_log_likelihood(eta):
    return special.log_ndtr((2 * EVENTS - 1) * (eta + OFFSET)).sum(-1)


def probit_maximum(model):
    design = np.insert(X[:, model], 0, 1, 1)
    start = np.zeros(design.shape[1])
    found = optimize.minimize(lambda beta: -probit_log_likelihood(design @ beta), start, tol=1e-9)
    return found.x, -found.fun


@pytest.mark.parametrize("search", SEARCHES)
def test_a_link_that_is_not_canonical(search):
    options = {"family": Probit(), "model_prior": pj.Uniform(), "search": search}
    fit = pj.select(X, EVENTS, prior=pj.BIC(), offset=OFFSET, **options)
    bic = [probit_maximum(model)[1] - model.sum() / 2 * np.log(90) for model in MODELS]
    within_errors(fit.inclusion, special.softmax(bic) @ MODELS, fit.inclusion_error, 1e-6)
    assert "probit link" in repr(fit)
    beta = probit_maximum(MODELS[1])[0]
    np.testing.assert_allclose(fit.coef(["X1"])["mean"][:2], beta, atol=1e-4)
    interval = fit.predict_interval(X[:4], 1e-3, "mean", ["X1"], offset=OFFSET[:4])
    median = special.ndtr(beta[0] + beta[1] * X[:4, 0] + OFFSET[:4])
    np.testing.assert_allclose(interval["lower"], median, atol=1e-3)


def test_lpep_under_that_link():
    """Against the mean likelihood over draws from the prior, whose offset is centred."""
    random = np.random.default_rng(0)
    grid = np.linspace(-9, 9, 3601)
    information = stats.norm.pdf(grid) ** 2 / (special.ndtr(grid) * special.ndtr(-grid))
    node = random.choice(grid.size, (200_000, 1), p=information**0.5 / (information**0.5).sum())
    basis = np.linalg.qr(np.insert(X[:, :1], 0, 1, 1))[0]
    spread = random.standard_normal((200_000, 2)) * np.sqrt(91 / information[node])
    logs = [
        probit_log_likelihood(grid[node] - OFFSET.mean() + spread[:, :d] @ basis.T[:d])
        for d in (1, 2)
    ]
    noise = np.sqrt(sum((special.softmax(each) ** 2).sum() for each in logs))
    assert noise < 0.1
    found = pj.log_bayes_factor(X, EVENTS, [1, 0, 0], family=Probit(), offset=OFFSET)
    within_errors(found, special.logsumexp(logs[1]) - special.logsumexp(logs[0]), noise)


class PlainLogistic(Binomial):
    """The logit, without the canonical link's short cuts."""

    link_name: ClassVar[str] = "logit"
    link = Logistic.link
    logs = Logistic.logs


class Renamed(Poisson):
    name: ClassVar[str] = "tallies"


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    ("family", "name"), [(PlainLogistic(), "binomial"), (Renamed(), "poisson")]
)
def test_a_copy_of_a_family_gives_its_answers(family, name, tmp_path):
    own, shipped = (pj.select(X, EVENTS, family=each, offset=OFFSET) for each in (family, name))
    np.testing.assert_allclose(own.inclusion, shipped.inclusion, atol=1e-6)
    np.testing.assert_allclose(own.predict(), shipped.predict(), atol=1e-6)
    with pytest.raises(pj.InputError, match="would run your code"):
        own.save(tmp_path / "fit")


class ThroughTheOrigin(Family):
    """y ~ N(offset + Xβ, τ²): no intercept, a further parameter, no bounds and no previews."""

    name: ClassVar[str] = "origin"
    roles: ClassVar[tuple[str, ...]] = ("offset",)
    has_intercept: ClassVar[bool] = False
    parameters: ClassVar[tuple[str, ...]] = ("tau2",)

    def default_prior(self):
        return pj.BIC()

    def regression(self, problem):
        return OriginRegression(problem)


class OriginRule(Rule):
    Z: np.ndarray
    y: np.ndarray
    batch: ClassVar[int] = 64
    cost: ClassVar[Cost] = dataclasses.replace(
        JAX_ONLY, compiled=1e-4, numpy=1e-4, compiling=np.inf
    )

    def fit(self, mask):
        beta = np.linalg.lstsq(self.Z[mask].T, self.y)[0]
        return beta, ((self.y - beta @ self.Z[mask]) ** 2).sum() / (self.y @ self.y)

    def __call__(self, models):
        rss = np.array([self.fit(mask)[1] for mask in models.detail.T])
        value = -(self.y.size * np.log(rss) + models.size * np.log(self.y.size)) / 2
        return Estimate(value, 0 * value)


class OriginRegression(FittedRegression):
    def rule(self, columns=slice(None), slots=None):
        design = self.problem.design
        return OriginRule(
            self.standardised(design.X)[1:-1][columns], design.y - design.beside("offset")
        )

    def draws(self, masks, counts, random):
        rule = self.rule()
        for place, (mask, count) in enumerate(zip(masks.T, counts, strict=True)):
            beta, rss = rule.fit(mask)
            tau2 = rss * (rule.y @ rule.y) / random.chisquare(rule.y.size - beta.size, (count, 1))
            root = np.linalg.cholesky(np.linalg.inv(rule.Z[mask] @ rule.Z[mask].T))
            drawn = beta + tau2**0.5 * random.standard_normal((count, beta.size)) @ root.T
            ids = 1 + np.flatnonzero(mask)
            yield Drawn(
                np.array([place]),
                ids[None],
                drawn[None],
                np.full((1, count), 1 / count),
                tau2[None],
            )

    def mean(self, eta):
        return eta

    def explained(self, models):
        return np.array([1 - self.rule().fit(mask)[1] for mask in models.mask.T])


@pytest.mark.parametrize("search", SEARCHES)
def test_no_intercept_and_a_further_parameter(search):
    shifted = X + 1
    y = 0.12 * shifted[:, 1] + np.random.default_rng(2).normal(0, 0.7, 90)
    options = {"family": ThroughTheOrigin(), "model_prior": pj.Uniform(), "search": search}
    fit = pj.select(shifted, y + OFFSET, offset=OFFSET, **options)
    slopes = np.array([np.linalg.lstsq(shifted * model, y)[0] for model in MODELS])
    rss = ((y - slopes @ shifted.T) ** 2).sum(1)
    weight = special.softmax(-45 * np.log(rss) - MODELS.sum(1) / 2 * np.log(90))
    within_errors(fit.inclusion, weight @ MODELS, fit.inclusion_error)
    table = fit.coef()
    assert list(table.index) == ["X1", "X2", "X3"]
    within_errors(table["mean"], weight @ slopes, table["sd"] / np.sqrt(1000))
    np.testing.assert_allclose(
        fit.predict(shifted[:5], offset=2), 2 + shifted[:5] @ table["mean"], atol=2e-3
    )
    tau2 = fit.sample(2000, using=["X2"])["tau2"]
    within_errors(tau2.mean(), rss[2] / 87, tau2.std() / np.sqrt(1000))
    assert "X2" in repr(fit)
    with pytest.raises(pj.InputError, match="no law of a new observation"):
        fit.predict_interval()


class FromProducts(Gaussian):
    """It has the means of [X, y] and their centred cross-products, and no rows."""

    means: np.ndarray
    products: np.ndarray

    def regression(self, problem):
        return ProductsRegression(problem)


class ProductsRegression(GaussianRegression):
    def statistics(self):
        """Any few rows with those sums will do, once they are given the true n."""
        family = self.problem.family
        n = float(self.problem.design.n)
        root = np.linalg.cholesky(family.products).T
        rows = family.means + np.vstack([root, -root]) * np.sqrt(len(root) / n)
        weights = np.full(len(rows), n / len(rows))
        found = sufficient_statistics(rows[:, :-1], rows[:, -1], weights=weights)
        return dataclasses.replace(
            found, reference=dataclasses.replace(found.reference, n=n, n_star=n)
        )


@pytest.mark.parametrize("search", SEARCHES)
def test_statistics_with_no_rows(search, tmp_path):
    predictors, y = crime()
    predictors = predictors.iloc[:, :6]
    both = pd.concat([predictors, y], axis=1)
    family = FromProducts(both.mean().to_numpy(), 46 * both.cov().to_numpy())
    problem = Problem.build(Design(Recipe(list(predictors), {}, []), "y", n=47), family)
    fit = explore(problem, Candidates.build(problem, None, None, False), search, False)
    expected = pj.select(predictors, y, search=search)
    assert repr(fit) == repr(expected)
    np.testing.assert_allclose(fit.coef("map"), expected.coef("map"), rtol=1e-6)
    np.testing.assert_allclose(
        fit.predict(predictors[:3]), expected.predict(predictors[:3]), rtol=1e-6
    )
    with pytest.raises(pj.InputError, match="needs the rows"):
        fit.predict()


def test_only_the_families_folder_asks_which_family_it_has():
    names = "gaussian|binomial|poisson"
    classes = "Gaussian|Binomial|Logistic|Poisson|GLM|Fitted|Drawn"
    asks = re.compile(
        rf"""(==|!=|\bin|\bcase) *[(\[]?["']({names})["']|["']({names})["'] *(==|!=)"""
        rf"|isinstance\([^)]*\b({classes})\w*|family\.name *(==|!=|\bin\b)"
    )
    assert asks.search('if outcome.family == "poisson":')
    assert asks.search("isinstance(fit, GLMFit)")
    found = [
        f"{path.name}: {line.strip()}"
        for path in (ROOT / "pepjax").rglob("*.py")
        for line in path.read_text().splitlines()
        if "families" not in path.parts and asks.search(line)
    ]
    assert found == []
