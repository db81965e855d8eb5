"""NumPy and compiled JAX give the same answers, and work is compiled only when that pays."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.execution.costs import Cost
from pepjax.execution.engine import Engine
from pepjax.priors.base import GMixturePrior
from tests.examples import ignore_cautions, mixed, python, small

ANALYSES = """
import sys, numpy as np, pepjax as pj
crime = pj.datasets.uscrime().assign(g=np.resize(["a", "b", "c"], 47))
for formula, options in [
    ("y ~ .", {}),
    ("y ~ g * Ed + Po1 * Ineq", {"heredity": True, "prior": pj.HyperG()}),
    ("y ~ . - g", {"always": "Ed", "weights": np.linspace(1, 2, 47), "max_size": 4}),
    ("y ~ Ed + Po1 + Ineq", {"prior": pj.ZPEP(n_star=20)}),
]:
    fit = pj.select(formula, crime, **options)
    repr(fit), fit.coef(), fit.coef(using="map"), fit.predict_interval(crime[:3]), fit.log_bf("Ed")
print("jax" in sys.modules)
"""


@pytest.mark.slow
def test_ordinary_analyses_do_not_import_jax():
    assert python("-c", ANALYSES, PEPJAX_COMPILATION="auto").strip() == "False"


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (small(), {}),
        (small(), {"prior": pj.ZPEP(n_star=14), "always": "X4"}),
        (small(), {"prior": pj.LocalEB()}),
        (small(), {"prior": pj.EIBF(samples=3)}),
        (small(n=20, p=30), {"prior": pj.GPrior(), "max_size": 2}),
        (("y ~ x * g + z * h", mixed()), {"prior": pj.HyperG(), "heredity": True}),
    ],
)
def test_the_two_ways_agree(data, options, compilations):
    def analysis(when):
        with pj.compilation(when):
            fit = pj.select(*data, **options)
            tables = fit.top(20).drop(columns="terms"), fit.pairwise_inclusion, fit.coef()
            return *tables, fit.predict_interval()

    plain = analysis("never")
    assert compilations == []
    for found, expected in zip(analysis("always"), plain, strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-10)


def test_a_shape_is_compiled_once_its_repeats_would_repay_it():
    def kernel(shared, own):
        return own

    def compiles(shape, seconds):
        return Engine.choose(kernel, np.zeros(shape), Cost(0.0, seconds, 2.0)).compiles

    with pj.compilation("auto"):
        assert [compiles(3, 0.3) for _ in range(5)] == [False, False, False, True, True]
        assert [compiles(3, 1e-6), compiles(4, 0.3), compiles(5, 2.5)] == [True, False, True]
    with pj.compilation("never"):
        assert [compiles(3, 100.0), compiles(3, np.inf)] == [False, True]
    with pj.compilation("always"):
        assert compiles(7, 0.0)


def test_an_unknown_choice_is_refused(monkeypatch):
    with pytest.raises(pj.InputError, match="'always'"), pj.compilation("yes"):
        pass
    monkeypatch.setenv("PEPJAX_COMPILATION", "1")
    with pytest.raises(pj.InputError, match="PEPJAX_COMPILATION"):
        pj.select(*small())


class OwnHyperG(GMixturePrior):
    """Written for one t at a time, as a user may."""

    alpha: float = 3.0

    def along(self, t, size, n, d0):
        terms = jnp.array([jnp.log(self.alpha / 2 - 1), self.alpha / 2 * jax.nn.log_sigmoid(t), -t])
        return t, terms.sum()

    def describe(self, reference):
        return "own hyper-g"


@pytest.mark.slow
def test_a_prior_written_in_jax_runs_either_way(either_way):
    own, ours = (pj.select(*small(), prior=prior) for prior in (OwnHyperG(4.0), pj.HyperG(4.0)))
    np.testing.assert_allclose(own.inclusion, ours.inclusion, atol=1e-9)
    np.testing.assert_allclose(own.predict(using="map"), ours.predict(using="map"), atol=1e-9)


def test_a_prior_may_declare_its_fields_as_equinox_does():
    class Named(OwnHyperG):
        name: str = eqx.field(static=True, default="own", converter=str.upper)

        def __post_init__(self):
            self.alpha = 2 * self.alpha

    leaves, structure = jax.tree.flatten(Named(2.0))
    assert (leaves, jax.tree.unflatten(structure, leaves).name) == ([4.0], "OWN")


def test_priors_are_values():
    assert pj.ZPEP(20) == pj.ZPEP(20) != pj.ZPEP(20, a=1) != pj.JPEP(20)
    assert len({pj.GPrior(2), pj.GPrior(2.0), pj.GPrior()}) == 2
    assert jax.tree.leaves(pj.ZPEP(20, g=3)) == [3, 0.01, 0.01]
    with pytest.raises(AttributeError):
        pj.GPrior().g = 2


def test_a_priors_text_is_the_one_in_stored_studies():
    assert repr(pj.ZPEP(20)) == "ZPEP(n_star=20, delta=None, rows=None, g=None, a=0.01, b=0.01)"
    assert repr(pj.PMOM()) + repr(pj.BIC()) == "PMOM(tau=0.348, r=1)BIC()"
    rows = "".join(f"    {row},\n" for row in range(39))
    expected = f"IBF(\n  n_star=None,\n  rows=(\n{rows}    39\n  )\n)"
    assert repr(pj.IBF(rows=range(40))) == expected
