"""Priors behave as Equinox's modules do."""

import copy
import dataclasses
import inspect
import pickle
import pydoc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pepjax as pj
from pepjax.priors.base import GMixturePrior, Prior
from tests.examples import python, small

PUBLIC = [getattr(pj, name) for name in pj.__all__]
PRIORS = [each for each in PUBLIC if inspect.isclass(each) and issubclass(each, Prior)]


class Own(GMixturePrior):
    """The hyper-g prior, but for its field `alpha`."""

    def along(self, t, size, n, d0):
        return t, jnp.log(self.alpha / 2 - 1) + self.alpha / 2 * jax.nn.log_sigmoid(t) - t

    def describe(self, reference):
        return "own"


class WithAlpha(Own):
    alpha: float = 3.0


class Labelled(eqx.Module):
    label: str = eqx.field(static=True, default="a", converter=str.upper, kw_only=True)


@pytest.mark.parametrize("kind", PRIORS)
def test_help_shows_the_arguments(kind):
    parameters = inspect.signature(kind).parameters.values()
    assert all(each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in parameters)
    assert kind(**{each.name: each.default for each in parameters}) == kind()
    assert bool(parameters) == bool(dataclasses.fields(kind))
    assert all(each.name in pydoc.plaintext.document(kind) for each in parameters)


def test_a_signature_has_the_order_and_defaults():
    found = [(each.name, each.default) for each in inspect.signature(pj.JPEP).parameters.values()]
    assert found == [
        ("n_star", None),
        ("delta", None),
        ("rows", None),
        ("baseline", "independence"),
    ]
    assert str(inspect.signature(WithAlpha)) == "(alpha: float = 3.0) -> None"


@pytest.mark.parametrize("kind", [*PRIORS, WithAlpha])
def test_copies_are_equal_and_frozen(kind):
    prior = kind()
    for other in (
        pickle.loads(pickle.dumps(prior)),
        copy.deepcopy(prior),
        jax.tree.map(lambda leaf: leaf, prior),
        eqx.combine(*eqx.partition(prior, eqx.is_array_like)),
    ):
        assert (other, hash(other)) == (prior, hash(prior))
        with pytest.raises(dataclasses.FrozenInstanceError):
            other.alpha = 1


def test_equal_priors_have_one_hash():
    values = 3, 3.0, np.float64(3), np.array(3.0), jnp.array(3.0)
    for first in map(WithAlpha, values):
        assert all(hash(first) == hash(each) for each in map(WithAlpha, values) if each == first)
    assert WithAlpha(3) == WithAlpha(3.0) != WithAlpha(4.0)
    assert WithAlpha([np.ones(2), np.ones(3)]) == WithAlpha([np.ones(2), np.ones(3)])
    assert WithAlpha({"a": np.ones(2)}) != WithAlpha({"a": np.zeros(2)})


@pytest.mark.slow
@pytest.mark.parametrize("importing", ["import jax", "import equinox, jax"])
def test_a_prior_may_be_older_than_the_import_of_jax(importing):
    script = f"""
import importlib.util, sys, pepjax as pj
prior = pj.GPrior(5.0)
assert importlib.util.find_spec("jax") and "jax" not in sys.modules
{importing}
print(jax.jit(lambda prior: 2 * prior.g)(prior), type(jax.__loader__).__name__)
"""
    assert python("-c", script).split() == ["10.0", "SourceFileLoader"]


def test_leaves_have_their_names():
    found = jax.tree.leaves_with_path(pj.ZPEP(20, delta=4.0))
    named = {jax.tree_util.keystr(path): leaf for path, leaf in found}
    assert named == {".delta": 4.0, ".a": 0.01, ".b": 0.01}


def test_the_filters_of_equinox():
    prior = eqx.tree_at(lambda prior: prior.delta, pj.JPEP(20, 4.0), jnp.array(3.0))
    slope = eqx.filter_jit(eqx.filter_grad(lambda prior: prior.n_star * prior.delta**2))(prior)
    assert (type(slope), slope.n_star, slope.delta) == (pj.JPEP, 20, 120)


@pytest.mark.parametrize("mixed_in", [(), (eqx.Module,)])
def test_every_check_runs_once_after_the_converters(mixed_in):
    seen = []

    class Parent(Own, *mixed_in):
        alpha: float = eqx.field(converter=lambda value: 2 * value)

        def __init__(self, alpha):
            self.alpha = alpha

        def __check_init__(self):
            seen.append(("parent", self.alpha))

    class Child(Parent):
        def __init__(self):
            super().__init__(1.0)
            self.alpha += 1

        def __check_init__(self):
            seen.append(("child", self.alpha))

    Child()
    assert seen == [("child", 4.0), ("parent", 4.0)]


def test_faults_of_a_subclass_are_raised():
    class Refusing(Own):
        def __check_init__(self):
            raise ValueError("never")

    class Forgetful(Own):
        alpha: float

        def __init__(self):
            pass

    with pytest.raises(ValueError, match="never"):
        Refusing()
    with pytest.raises(TypeError, match="'alpha'"):
        Forgetful()


@pytest.mark.parametrize(
    "bases", [(Own, Labelled), (Labelled, Own), (WithAlpha, Labelled), (Labelled, WithAlpha)]
)
def test_a_module_of_equinox_may_be_mixed_in(bases):
    class Mixed(*bases):
        alpha: float = eqx.field(converter=lambda value: 2 * value)
        order: int = eqx.field(static=True, default=1)

    prior = Mixed(2.0, order=2, label="b")
    assert (jax.tree.leaves(prior), prior.order, prior.label) == ([4.0], 2, "B")
    assert jax.jit(lambda prior: prior.alpha * prior.order)(prior) == 8
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.alpha = 1
    own, ours = (pj.select(*small(), prior=each) for each in (prior, pj.HyperG(4.0)))
    np.testing.assert_allclose(own.inclusion, ours.inclusion, atol=1e-9)


def test_a_shipped_prior_may_be_mixed_too():
    class Mixed(pj.JPEP, eqx.Module):
        pass

    own, ours = (pj.select(*small(), prior=kind(delta=5.0)) for kind in (Mixed, pj.JPEP))
    np.testing.assert_array_equal(own.inclusion, ours.inclusion)


def test_an_abstract_variable_is_no_field():
    class Abstract(Own):
        alpha: eqx.AbstractVar[float]

    class Concrete(Abstract):
        half: float

        @property
        def alpha(self):
            return 2 * self.half

    assert (Concrete(2.0).alpha, jax.tree.leaves(Concrete(2.0))) == (4.0, [2.0])
