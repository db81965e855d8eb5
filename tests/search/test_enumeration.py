import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import comb, logsumexp

import pepjax as pj
from pepjax.execution.runtime import computing
from pepjax.problem.task import make_task
from pepjax.search.enumeration import best
from pepjax.search.enumeration.sums import priority_sample
from tests.examples import NAMES, all_models, ignore_cautions, mixed, small, split
from tests.oracles import dense

CHANCES = np.array([0.1, 0.9, 0.0, 0.5, 1.0, 0.3])
WEIGHTS = np.array([1, 0, 2, 0, 3, 1, 0])

with np.errstate(divide="ignore"):
    MODEL_PRIORS = [
        (pj.Uniform(), np.zeros(64)),
        (pj.BetaBinomial(), np.array([dense.beta_binomial(mask) for mask in all_models(6)])),
        (pj.Bernoulli(CHANCES), np.log(np.where(all_models(6), CHANCES, 1 - CHANCES)).sum(1)),
        (pj.SizePrior(WEIGHTS), np.log(WEIGHTS / comb(6, np.arange(7)))[all_models(6).sum(1)]),
    ]


def g_prior(X, y):
    n, k = X.shape
    rss = (dense.residualised(np.insert(X, 0, 1.0, 1), y)[0] ** 2).sum() / y.var() / n
    return ((n - 1 - k) * np.log1p(n) - (n - 1) * np.log1p(n * rss)) / 2


@pytest.mark.parametrize("max_size", [None, 2])
@pytest.mark.parametrize(("model_prior", "logs"), MODEL_PRIORS)
def test_every_summary_against_a_loop_over_models(model_prior, logs, max_size):
    X, y = small()
    fit = pj.select(X, y, model_prior=model_prior, max_size=max_size)
    logs = np.where(all_models(6).sum(1) <= (max_size or 6), logs, -np.inf)
    masks, probability, evidence = dense.posterior(
        lambda mask: dense.jpep(X[:, mask], y), 6, lambda mask: logs[mask @ 2 ** np.arange(6)]
    )
    prior, sizes = np.exp(logs - logsumexp(logs)), len(fit.model_size)
    np.testing.assert_allclose(fit.pairwise_inclusion, masks.T * probability @ masks, atol=1e-8)
    np.testing.assert_allclose(fit.prior_inclusion, prior @ masks, atol=1e-12)
    by_size = [np.bincount(masks.sum(1), each)[:sizes] for each in (prior, probability)]
    np.testing.assert_allclose(fit.model_size.T, by_size, atol=1e-8)
    np.testing.assert_allclose(
        fit.top(100).probability, -np.sort(-probability[prior > 0]), atol=1e-8
    )
    assert fit.map_model == tuple(np.array(NAMES)[masks[probability.argmax()]])
    assert fit.median_model == tuple(np.array(NAMES)[probability @ masks >= 0.5])
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-8)
    assert not fit.inclusion_error.any()


def test_many_chunks_against_a_flat_computation(either_way):
    X, y = small(n=60, p=18)
    masks, centred = all_models(18), np.column_stack([X - X.mean(0), y - y.mean()])
    gram = (centred.T @ centred)[None]
    for _ in range(18):
        rest = gram[:, 1:, 1:]
        gram = np.concatenate([rest, rest - gram[:, 1:, :1] * gram[:, :1, 1:] / gram[:, :1, :1]])
    logs = (
        (59 - masks.sum(1)) * np.log(61) - 59 * np.log1p(60 * gram[:, 0, 0] / gram[0, 0, 0])
    ) / 2
    assert logs[12345] == pytest.approx(g_prior(X[:, masks[12345]], y))
    probability = np.exp(logs - logsumexp(logs))
    fit = pj.select(
        X, y, prior=pj.GPrior(), model_prior=pj.Uniform(), search=pj.Enumerate(keep=3000)
    )
    np.testing.assert_allclose(fit.pairwise_inclusion, masks.T * probability @ masks, atol=1e-8)
    np.testing.assert_allclose(fit.top(5000).log_bf, -np.sort(-logs)[:3000], atol=1e-7)


def test_new_data_of_another_length_compile_nothing(compilations, compiled):
    pj.select(*small(n=40))
    compilations.clear()
    pj.select(*small(seed=1, n=173))
    assert compilations == []


def test_more_columns_than_rows_with_max_size(either_way):
    X, y = small(n=20, p=30)
    X[:, 7] = X[:, 0]
    with pytest.raises(pj.InputError, match="max_size"):
        pj.select(X, y, max_size=30)
    with pytest.warns(pj.PepjaxWarning, match="rank-deficient"):
        fit = pj.select(X, y, prior=pj.GPrior(), model_prior=pj.Uniform(), max_size=2)
    models = [m for k in range(3) for m in itertools.combinations(range(30), k) if m != (0, 7)]
    logs = np.array([g_prior(X[:, model], y) for model in models])
    expected = np.exp(logs - logsumexp(logs)) @ [np.isin(np.arange(30), model) for model in models]
    np.testing.assert_allclose(fit.inclusion, expected, atol=1e-8)
    with pytest.warns(pj.PepjaxWarning, match="rank-deficient"):
        assert fit.log_bf(["X1", "X8"]) == -np.inf


@pytest.mark.filterwarnings("ignore:The result depends on the reference level")
@pytest.mark.parametrize("heredity", [False, True])
def test_factors_and_heredity(heredity):
    frame = mixed()
    fit = pj.select("y ~ x * g + z * h", frame, heredity=heredity)
    g, h = np.equal.outer(frame.g.to_numpy(), ["b", "c"]), (frame.h == "yes").to_numpy()[:, None]
    x, z = frame[["x"]].to_numpy(), frame[["z"]].to_numpy()
    blocks = [x, g, z, h, x * g, z * h]

    def log_prior(mask):
        is_orphan = (mask[4] and not mask[:2].all()) or (mask[5] and not mask[2:4].all())
        return -np.inf if heredity and is_orphan else dense.beta_binomial(mask)

    masks, probability, evidence = dense.posterior(
        lambda mask: dense.jpep(
            np.hstack([x[:, :0], *itertools.compress(blocks, mask)]), frame.y.to_numpy()
        ),
        6,
        log_prior,
    )
    assert list(fit.inclusion.index) == ["x", "g", "z", "h", "x:g", "z:h"]
    np.testing.assert_allclose(fit.inclusion, probability @ masks, atol=1e-8)
    np.testing.assert_allclose(
        fit.prior_inclusion, dense.posterior(lambda _: 0, 6, log_prior)[1] @ masks
    )
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-8)


@pytest.mark.slow
def test_heredity_across_chunks_matches_filtering_all_models(either_way):
    X, y = split(pj.datasets.nott_kohn(1)[["X1", "X5", "X7", "X11", "X13", "X2", "y"]])
    formula, frame = "y ~ (X1 + X5 + X7 + X11 + X13)^2 + X2 + X2:X1", X.assign(y=y)
    options = {"prior": pj.GPrior(), "model_prior": pj.Uniform()}
    top = pj.select(formula, frame, search=pj.Enumerate(keep=2**17), **options).top(2**17)
    valid = top[[set(":".join(terms).split(":")) <= {*terms, ""} for terms in top.terms]]
    fit = pj.select(formula, frame, heredity=True, **options)
    assert fit.log_evidence == pytest.approx(logsumexp(valid.log_bf) - np.log(len(valid)), abs=1e-8)
    assert list(fit.top(20).terms) == list(valid.terms[:20])


@pytest.mark.slow
@ignore_cautions
def test_raw_polynomials_against_exact_arithmetic(either_way):
    random = np.random.default_rng(0)
    x = np.linspace(1, 4, 60)
    X, y = x[:, None] ** np.arange(1, 10), np.sin(2 * x) + 0.1 * random.normal(size=60)
    table = np.vectorize(Fraction, [object])(np.column_stack([np.ones(60), X, y]))
    gram = table.T @ table

    def rss(columns):
        rest = gram[np.ix_(*[[0, *columns, 10]] * 2)]
        while len(rest) > 1:
            rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:]) / rest[0, 0]
        return rest[0, 0]

    top = pj.select(X, y, prior=pj.BIC()).top(512)
    top = top[(top["size"] >= 8) | (top.index % 40 == 0)]
    ratios = [float(rss([int(term[1:]) for term in terms]) / rss([])) for terms in top.terms]
    np.testing.assert_allclose(
        top.log_bf, -30 * np.log(ratios) - top["size"] * np.log(60) / 2, atol=1e-5, rtol=0
    )
    fit = pj.select((x[:, None] + 2000) ** np.arange(1, 10), y)
    assert any("are collinear" in warning for warning in fit.warnings)
    assert np.isfinite(fit.coef()).all(axis=None)


def test_a_hopeless_space_is_refused_with_the_way_out(compilations):
    with pytest.raises(pj.InputError, match=r"would take about .* (days|years).*MC3"):
        pj.select(*split(pj.datasets.ozone()), search=pj.Enumerate())
    assert compilations == []


def test_an_interrupt_stops_the_search(monkeypatch):
    offered = []

    def interrupt(self, chunk, scored):
        offered.append(chunk)
        raise KeyboardInterrupt

    monkeypatch.setattr(best.Best, "offer", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pj.select(*small(n=60, p=18), prior=pj.GPrior())
    assert 0 < len(offered) < 8


def test_the_progress_bar_goes_to_standard_error(capsys):
    pj.select(*small(), progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "models" in printed.err) == ("", True)


def test_spaces_of_one_model():
    X, y = small()
    assert pj.select(X, y, max_size=0).map_model == ()
    fit = pj.select(X, y, always=NAMES)
    assert fit.top().probability.tolist() == [1]
    ols = np.linalg.lstsq(np.insert(X, 0, 1.0, 1), y, rcond=None)[0]
    np.testing.assert_allclose(fit.coef()["mean"], ols)


@pytest.mark.parametrize("max_size", [None, 2])
def test_a_sample_of_models_does_not_depend_on_the_chunks(max_size, monkeypatch):
    fit = pj.select(*small(n=30, p=16), prior=pj.BIC(), max_size=max_size)
    task = make_task(fit._problem, fit._candidates.space)
    with computing():
        expected = priority_sample(task, fit.log_evidence, 50, lambda *_: None)
        monkeypatch.setattr("pepjax.search.enumeration.tree_plan._WIDTH", 2**12)
        monkeypatch.setattr("pepjax.search.enumeration.list_plan._DEEPEST", 4)
        found = priority_sample(task, fit.log_evidence, 50, lambda *_: None)
    np.testing.assert_array_equal(found.masks, expected.masks)
    np.testing.assert_allclose(found.weight, expected.weight)
