"""A timing chooses an engine or a batch, and never changes an answer."""

import collections
import importlib
import inspect
import pkgutil

import numpy as np
import pytest

import pepjax as pj
from pepjax.execution import costs, dispatch, engine
from pepjax.execution.costs import Cost
from pepjax.integration.scorer import Rule
from pepjax.search import findings
from pepjax.search.mc3 import plan
from pepjax.search.neighbours import Neighbours
from tests.examples import ignore_cautions, small

TIMINGS = [name for name, value in vars(costs).items() if isinstance(value, Cost | float)]
TIMINGS += ["SUBSAMPLE_ROWS", "GIVENS_FACTOR", "AVERAGING_FACTOR", "glm_steps"]


def scale(patch, names, factor):
    def scaled(value):
        if isinstance(value, Cost):
            return Cost(value.compiled * factor, value.numpy * factor, value.compiling * factor)
        if callable(value):
            return lambda *arguments: scaled(value(*arguments))
        return value * factor

    for name in names:
        patch.setattr(costs, name, scaled(getattr(costs, name)))


def binary(p):
    X, y = small(n=80, p=p)
    return X, 1 * (y > np.median(y))


def noise(p):
    """So flat a posterior that `coef` must draw a sample of its models."""
    random = np.random.default_rng(0)
    return random.normal(size=(30, p)), random.normal(size=30)


FEW = pj.MC3(tolerance=0.05)
SPARSE = {"prior": pj.GPrior(), "model_prior": pj.BetaBinomial(1, 400), "max_size": 6}

# Each has the timing that bears on it most. None fixes `iterations`, so the plan sets every length.
SAMPLED = {
    "Gaussian": (small(), {"search": FEW}, "MOVE"),
    "wide": (small(n=100, p=400), SPARSE | {"search": FEW}, "NEIGHBOUR"),
    "non-local": (small(p=5), {"search": FEW, "prior": pj.PMOM()}, "FILTERED_SLOPE"),
    "logistic": (
        binary(4),
        {"search": FEW, "family": "binomial", "prior": pj.GPrior()},
        "glm_steps",
    ),
}
ENUMERATED = {
    "skipping": (small(n=200, p=19), {}, "TABLE"),
    "a list": (small(n=50, p=30), {"max_size": 3}, "PROJECTION"),
    "a sample of models": (noise(16), {"prior": pj.ZPEP(n_star=25)}, "SHARED_NODES"),
    "logistic": (binary(7), {"family": "binomial"}, "NEWTON_SOLVES"),
}


def results(data, options):
    fit = pj.select(*data, progress=False, **options)
    tables = [fit.inclusion, fit.inclusion_error, fit.top(10).log_bf]
    if "search" not in options:  # the average goes over the models again
        tables.append(fit.coef()[["mean", "sd"]])
    return fit._findings.description, np.concatenate([np.ravel(table) for table in tables])


def assert_unchanged(monkeypatch, data, options, main_timing, tolerance):
    description, numbers = results(data, options)
    for names, factor in (TIMINGS, 8), (TIMINGS, 1 / 8), ([main_timing], 8), ([main_timing], 1 / 8):
        with monkeypatch.context() as patch:
            scale(patch, names, factor)
            new_description, new_numbers = results(data, options)
        assert new_description == description
        np.testing.assert_allclose(new_numbers, numbers, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("case", SAMPLED)
def test_a_seeded_run_keeps_its_bits(monkeypatch, case):
    monkeypatch.setattr(plan, "FIRST_ROUND_WORK", plan.FIRST_ROUND_WORK / 8)  # to be quick
    monkeypatch.setattr(plan, "PILOT_WORK", plan.PILOT_WORK / 4)
    assert_unchanged(monkeypatch, *SAMPLED[case], tolerance=0)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("case", ENUMERATED)
def test_an_enumeration_keeps_its_digits(monkeypatch, case):
    monkeypatch.setattr(findings, "MOST_MODELS", 500)
    assert_unchanged(monkeypatch, *ENUMERATED[case], tolerance=1e-12)


@pytest.mark.slow
def test_timings_that_change_the_engine_keep_the_bits(monkeypatch):
    # What earlier tests spent on NumPy must not get the best models' scores compiled too.
    monkeypatch.setattr(engine, "_lost", collections.defaultdict(float))
    options = {"search": pj.MC3(), "prior": pj.GPrior()}
    description, numbers = results(small(), options)
    kernels = []
    compiled = dispatch.compiled
    monkeypatch.setattr(
        dispatch,
        "compiled",
        lambda kernel, device: kernels.append(kernel) or compiled(kernel, device),
    )
    monkeypatch.setattr(costs, "MOVE", Cost(costs.MOVE.compiled, 1.0, costs.MOVE.compiling))
    with pj.compilation("auto"):
        new_description, new_numbers = results(small(), options)
    assert "run_block" in {kernel.__name__ for kernel in kernels}
    assert new_description == description
    np.testing.assert_array_equal(new_numbers, numbers)


@ignore_cautions
@pytest.mark.parametrize(("p", "factor", "search"), [(16, 1e6, "enumeration"), (33, 1e-6, "MC³")])
def test_no_timing_chooses_the_search(monkeypatch, p, factor, search):
    scale(monkeypatch, TIMINGS, factor)
    assert search in repr(pj.select(*small(n=200, p=p)))


def test_whatever_is_shipped_with_timings_has_a_count_of_work():
    """Or its work would be taken from its timings, as that of a user's class is."""
    optional = "estimator", "plot", "__main__", "cluster"
    modules = [
        importlib.import_module(each.name)
        for each in pkgutil.walk_packages(pj.__path__, "pepjax.")
        if not any(word in each.name for word in optional)
    ]
    classes = {cls for module in modules for _, cls in inspect.getmembers(module, inspect.isclass)}
    timed = [cls for cls in classes if issubclass(cls, Rule | Neighbours) and "cost" in vars(cls)]
    assert len(timed) > 5
    assert [cls for cls in timed if "work" not in vars(cls)] == []
