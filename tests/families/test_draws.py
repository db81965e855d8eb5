"""Importance sampling under LPEP, and the test for separation."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import pepjax as pj
from pepjax.execution import work
from pepjax.execution.device import CONSUMER_GPU
from pepjax.execution.runtime import computing
from pepjax.families.glm import normal_laws, weights
from pepjax.families.glm.laplace import LaplaceRule
from pepjax.families.glm.likelihood import at_draws, merged
from pepjax.families.glm.proposal import TILE, MixtureProposal, ProposalNoise
from pepjax.families.glm.separation import is_separated
from pepjax.request import read_problem
from pepjax.search.automatic import choose
from tests.devices import FOUR_GPUS, forced_onto, watching
from tests.examples import ignore_cautions, within_errors
from tests.oracles import glm as plain


def rule_of(X, y, family="binomial", **rows):
    with computing():
        return read_problem(X, y, family, pj.LPEP(), **rows).regression.whole_rule


def by_linear_program(X, y, family):
    design = np.insert(X, 0, 1, 1)
    sign = 1.0 * (y == 1) * (family == "binomial") - (y == 0)
    moving = design * sign[:, None]
    fixed = design[sign == 0]
    zeros = np.zeros(len(y))
    found = linprog(-moving.sum(0), -moving, zeros, fixed, zeros[: len(fixed)], (-1, 1))
    return -found.fun > 1e-6


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_against_a_linear_program(family):
    random = np.random.default_rng(0)
    verdicts = []
    while len(verdicts) < 60:
        n = random.integers(12, 80)
        X = random.standard_normal((n, 4))
        X[:, :2] = X[:, :2] > random.uniform(0, 1.5)
        eta = X @ random.normal(0, 3 if family == "binomial" else 1, 4) - 1
        mean = plain.MEAN[family](eta)
        y = random.binomial(1, mean) if family == "binomial" else random.poisson(mean)
        if np.ptp(y) and np.linalg.matrix_rank(np.insert(X, 0, 1, 1)) == 5:
            verdicts.append(by_linear_program(X, y, family))
            assert is_separated(rule_of(X, y, family).data, np.arange(4)) == verdicts[-1]
    assert 10 < sum(verdicts) < 50


@pytest.mark.parametrize(("overlap", "expected"), [(1e-5, False), (0, True), (-1e-5, True)])
def test_separation_turns_on_one_pair_of_rows(overlap, expected):
    x = np.r_[np.linspace(-1, overlap, 200), np.linspace(0, 1, 200)]
    data = rule_of(x, np.repeat([0, 1], 200)).data
    assert is_separated(data, np.arange(1)) == expected


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_merged_rows_have_the_same_likelihood(family):
    X, y = plain.simulated(family, n=200, p=3)
    X[:, :2] = X[:, :2] > 0
    rule = rule_of(X, y, family, offset=np.arange(200) % 2)
    beta = np.random.default_rng(0).standard_normal((1, 5, 3))
    with computing():
        ((_, columns),) = rule.by_size(np.array([[True], [True], [False]]))
        fewer = merged(rule.data, columns.ids)
        found = at_draws(fewer, columns, beta)
        np.testing.assert_allclose(found, at_draws(rule.data, columns, beta), rtol=1e-12)
    assert fewer.y.size == {"binomial": 8, "poisson": 4}[family]


@pytest.mark.slow
@pytest.mark.parametrize(("has_strata", "device"), [(False, FOUR_GPUS), (True, CONSUMER_GPU)])
def test_importance_sampling_is_the_same_on_a_gpu(has_strata, device):
    """Compiled code pads the models' slots and cuts their draws into strips."""
    X, y = plain.simulated("binomial", n=60, p=3)
    rule = rule_of(X, 1 * (X[:, 0] > X[:, 1]) if has_strata else y)
    masks = np.array([[1, 1, 0], [1, 1, 1], [1, 1, 0]], bool).T
    counts = np.array([16, 100, 600])

    @computing()
    def sampled():
        drawn = list(rule.draws(masks, counts, np.random.default_rng(0)))
        drawn.sort(key=lambda each: each.places[0])
        estimate = rule.sample(masks, counts, np.random.default_rng(0))
        return [*estimate, *(each.beta for each in drawn), *(each.weight for each in drawn)]

    expected = sampled()
    with forced_onto(device), watching() as traffic:
        for found, own in zip(sampled(), expected, strict=True):
            np.testing.assert_allclose(found, own, rtol=1e-5, atol=1e-8)
    (first, *_) = traffic.of(weights.first_proposal)
    assert any(leaf is None for leaf in jax.tree.leaves(first.arguments[1], is_none)) != has_strata
    if device.number == 1:
        assert traffic.of(weights.adapted_proposal)
        traffic.assert_lowers_for_cuda()


def is_none(leaf):
    return leaf is None


def test_a_models_draws_do_not_depend_on_the_sizes_beside_it():
    X, y = plain.simulated("binomial", n=60, p=5)
    rule = rule_of(X, y)
    small = np.arange(5) < 2
    with computing():
        alone, beside = (
            rule.sample(np.c_[small, other], np.array([4096, 64]), np.random.default_rng(0))
            for other in (small, small | True)
        )
    np.testing.assert_allclose(np.array(alone)[:, 0], np.array(beside)[:, 0], rtol=1e-8)


@pytest.mark.slow
def test_the_errors_of_lattices_are_honest():
    X, _ = plain.simulated("binomial", n=8, p=1, slopes=())
    y = 1 * (X[:, 0] > 0)
    with computing():
        found = rule_of(X, y).sample(
            np.ones((1, 24), bool), np.full(24, 16 * TILE), np.random.default_rng(0)
        )
    error = np.sqrt((found.standard_error**2).mean())
    assert 0.1 < found.value.std(ddof=1) / error < 1.5
    null, full = (np.array(plain.by_prior_draws(X[:, :k], y, 10**6)) for k in (0, 1))
    noise = np.linalg.norm([null[1], full[1], error / 24**0.5])
    assert noise < 0.01
    within_errors(found.value.mean(), full[0] - null[0], noise)


@pytest.mark.slow
@ignore_cautions
def test_costly_coefficients_come_from_fewer_models_and_draws(monkeypatch):
    X, y = plain.simulated("binomial", n=100, p=9)
    options = {"family": "binomial", "model_prior": pj.Uniform()}
    cheap = work.Sampling(0.0, 0.0)
    costly = work.Sampling(work.SECOND / 100, work.SECOND / 1e4)
    tables = []
    for each in cheap, costly:
        monkeypatch.setattr(LaplaceRule, "sampling_work", lambda self, mask: cheap)
        fit = pj.select(X, y, **options)
        monkeypatch.setattr(LaplaceRule, "sampling_work", lambda self, mask, each=each: each)
        tables.append(fit.coef())
    many, few = tables
    assert (few != many)["mean"].all()
    for column, share in ("mean", 0.02), ("sd", 0.03), ("lower", 0.07), ("upper", 0.07):
        within_errors(few[column], many[column], share * many.sd)


@pytest.mark.parametrize(("separates", "search"), [(False, pj.Enumerate), (True, pj.MC3)])
def test_the_default_counts_what_separation_costs(separates, search, monkeypatch):
    class Chosen(Exception):
        pass

    def tell(task):
        raise Chosen(choose(task))

    monkeypatch.setattr("pepjax.selection.choose", tell)
    X, y = plain.simulated("binomial", n=1000, p=15)
    with pytest.raises(Chosen) as chosen:
        pj.select(X, X[:, 0] > 0 if separates else y, family="binomial")
    assert isinstance(chosen.value.args[0], search)


def test_a_proposal_where_the_likelihood_is_flat():
    """Far out under complete separation no row has any curvature, and the proposal is normal."""
    noise = ProposalNoise.of(np.ones(1, np.uint64), np.arange(4)[None], np.array([4]), 2)
    with computing():
        proposal = MixtureProposal.around(
            np.ones((1, 2)), np.eye(2)[None], np.zeros((1, 2, 2)), np.ones((1, 2), bool)
        )
        draws = proposal.draw(noise)
    expected = -((draws.beta - 1) ** 2).sum(2) / 2 - np.log(2 * np.pi)
    np.testing.assert_allclose(draws.log_density, expected)


@pytest.mark.slow
@pytest.mark.parametrize("device", [FOUR_GPUS, CONSUMER_GPU])
def test_coefficients_under_a_g_prior_are_the_same_on_a_gpu(device):
    fit = pj.select(*plain.simulated("poisson", n=60, p=3), family="poisson", prior=pj.HyperG())
    expected = fit.sample(50, seed=1)
    with forced_onto(device), watching() as traffic:
        np.testing.assert_allclose(fit.sample(50, seed=1), expected, rtol=1e-5, atol=1e-8)
    assert traffic.of(normal_laws.draw_strips)
    if device.number == 1:
        traffic.assert_lowers_for_cuda()
