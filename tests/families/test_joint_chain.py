"""The sampler under `LPEP`, against enumeration, which shares none of its arithmetic."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pepjax as pj
from pepjax.execution.engine import NUMPY, Engine
from pepjax.execution.runtime import computing
from pepjax.families.glm.chain.kernel import run_jump, run_pairs
from pepjax.families.glm.chain.moves import MoveNoise
from pepjax.families.glm.chain.runner import JointRunner
from pepjax.families.glm.chain.sweeps import Sweeper
from tests.devices import FOUR_GPUS, assert_lowers_for_cuda, forced_onto, watching
from tests.examples import ignore_cautions, within_errors
from tests.oracles import glm as plain

JOINT = "on the models and their coefficients"


def table(family="binomial", n=120, p=5, slopes=(0.9, -0.5, 0.3), **options):
    X, y = plain.simulated(family, n=n, p=p, slopes=slopes, **options)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def with_factors():
    frame = table(n=200, p=3).assign(g=np.resize(list("uvw"), 200), h=np.resize(list("pqrst"), 200))
    frame.loc[frame.g == "u", "x1"] *= 2
    return "y ~ . + x1:g", frame, {"heredity": True, "always": "x0", "offset": frame.x2**2 / 5}


def with_exposures():
    frame = table("poisson", slopes=(0.3, -0.2, 0.1))
    return "y ~ .", frame, {"family": "poisson", "offset": np.linspace(-0.3, 0.3, 120)}


def with_large_counts():
    frame = table("poisson", n=40, intercept=6, slopes=(0.3, 0.025, 0.02))
    return "y ~ .", frame, {"family": "poisson"}


def with_trials():
    frame = table(n=30)
    frame["y"] = np.random.default_rng(1).binomial(9, special.expit(frame.x0 / 2 - frame.x1 / 4))
    return "y ~ .", frame, {"trials": 9, "model_prior": pj.Bernoulli([0.3, 0.6, 0.5, 1, 0.8])}


def completely_separated():
    frame = table(n=30, p=4)
    return "y ~ .", frame.assign(y=frame.x0 + frame.x1 / 3 > 0), {}


def partly_separated():
    frame = table(n=80, p=3)
    rare = (frame.y == 0) & (np.arange(80) % 7 == 0)
    return "y ~ .", frame.assign(rare=1.0 * rare), {}


def with_substitutes():
    frame = table(n=300, slopes=(1.5, -0.4))
    return "y ~ .", frame.assign(x3=frame.x0 + frame.x3 / 20, x4=frame.x0 + frame.x4 / 20), {}


def with_a_copy():
    frame = table()
    return "y ~ .", frame.assign(x4=2 * frame.x0), {"max_size": 4}


def with_distant_modes():
    """Four columns add up to what four others do, and no fewer explain anything."""
    random = np.random.default_rng(0)
    signal = random.standard_normal((150, 1))
    parts = [5 * (each - each.mean(1, keepdims=True)) for each in random.normal(size=(2, 150, 4))]
    X = np.hstack(parts) + signal + random.normal(size=(150, 8)) / 50
    frame = pd.DataFrame(X).add_prefix("x").assign(y=random.poisson(np.exp(1 + signal[:, 0] / 2)))
    return "y ~ .", frame, {"family": "poisson", "max_size": 4}


def both_ways(case, **sampling):
    formula, frame, options = case()
    options = {"family": "binomial"} | options
    searches = pj.Enumerate(), pj.MC3(**sampling)
    return [pj.select(formula, frame, search=search, **options) for search in searches]


def assert_agree(exact, sampled):
    error = np.hypot(exact.inclusion_error, sampled.inclusion_error)
    assert error.max() < 0.03
    within_errors(sampled.inclusion, exact.inclusion, error, floor=1e-4)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    "case",
    [
        with_factors,
        with_exposures,
        with_large_counts,
        with_trials,
        completely_separated,
        partly_separated,
        with_substitutes,
        with_a_copy,
        with_distant_modes,
    ],
)
def test_the_chains_agree_with_enumeration(case):
    exact, sampled = both_ways(case, iterations=200)
    assert JOINT in sampled._findings.description
    assert case is not with_distant_modes or "jumps" in sampled._findings.description
    assert_agree(exact, sampled)

    first, second = exact.top(1).iloc[0], sampled.top(50, errors=True).set_index("terms")
    found = second.loc[[first.terms]].iloc[0]
    within_errors(found.log_bf, first.log_bf, np.hypot(found.standard_error, first.standard_error))
    error = np.hypot(found.error, first.probability * (found.standard_error + first.standard_error))
    within_errors(found.probability, first.probability, error + exact.inclusion_error.max())


@ignore_cautions
def test_the_coefficients_follow_from_the_chains_models():
    exact, sampled = both_ways(with_exposures, iterations=60)
    assert_agree(exact, sampled)
    table = exact.coef()
    np.testing.assert_array_less(abs(sampled.coef()["mean"] - table["mean"]), 0.1 * table["sd"])


def with_a_far_value():
    frame = table(n=200, slopes=(1.2, 0.5))
    frame.loc[frame.y.idxmax(), "x0"] = 99999
    return "y ~ .", frame, {}


def with_a_near_copy():
    frame = table()
    return "y ~ .", frame.assign(x4=frame.x0 + 1e-5 * frame.x4), {}


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("case", [with_a_far_value, with_a_near_copy])
def test_what_local_moves_cannot_sample_is_left_to_the_chains_on_models(case):
    exact, sampled = both_ways(case, iterations=100)
    assert JOINT not in sampled._findings.description
    assert_agree(exact, sampled)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("far", [15, 100, 300, 1000])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_far_value_of_any_size_leaves_the_answer_right(family, far):
    def case():
        frame = table(family, n=150, slopes=(0.7, 0.3) if family == "binomial" else (0.3, 0.15))
        frame.loc[frame.y.idxmin(), "x0"] = -far
        return "y ~ .", frame, {"family": family}

    assert_agree(*both_ways(case, iterations=100))


@pytest.mark.slow
@ignore_cautions
def test_chains_on_four_gpus_make_the_same_moves():
    """The pilot's 16 chains and its short blocks are padded to the one compiled shape."""
    formula, frame, options = with_factors()
    options |= {"family": "binomial", "search": pj.MC3(iterations=70, burn_in=4)}
    expected = pj.select(formula, frame, **options)
    on_numpy = mock.patch.object(Engine, "choose", only_chains(Engine.choose))
    with forced_onto(FOUR_GPUS), on_numpy, watching() as traffic:
        found = pj.select(formula, frame, **options)
    assert traffic.of(run_pairs)
    np.testing.assert_allclose(found.inclusion, expected.inclusion, atol=1e-5)


def only_chains(choose):
    """The other kernels have tests of their own, and take long to compile."""
    return lambda kernel, *rest: choose(kernel, *rest) if kernel in (run_pairs, run_jump) else NUMPY


@pytest.mark.slow
@ignore_cautions
def test_the_chains_and_their_jumps_lower_for_cuda():
    calls = []
    pairs = JointRunner.pairs

    def spy(runner, *arguments):
        calls.append(arguments)
        return pairs(runner, *arguments)

    with mock.patch.object(JointRunner, "pairs", spy):
        pj.select("y ~ .", table(), family="binomial", search=pj.MC3(iterations=4, burn_in=0))
    shared, start, noise, iterations = calls[0]
    assert_lowers_for_cuda(run_pairs, shared, (start, noise, iterations))
    jump = start, ~start.mask, np.zeros(len(start.mask)), MoveNoise(*(each[0, 0] for each in noise))
    assert_lowers_for_cuda(run_jump, shared, jump)


@computing()
def test_sweeps_keep_the_inverse_and_the_blocks_of_any_model():
    random = np.random.default_rng(0)
    widths = (1, 3, 1, 2, 2)
    roots = random.normal(size=(2, 12, 40)) * (np.arange(12) < 11)[:, None]
    sweeper = Sweeper.build(roots, widths, 11)
    swept = sweeper.afresh(np.tile(np.arange(12) < 2, (6, 1)))
    for _ in range(20):
        free = np.repeat(random.random((6, 5)) < 0.5, widths, 1)
        swept = sweeper.moved(
            swept, np.hstack([np.ones((6, 2), bool), free, np.zeros((6, 1), bool)])
        )
    for chain, held in enumerate(swept.is_in):
        for which, matrix in enumerate(roots @ roots.mT):
            inverse = np.linalg.inv(matrix[np.ix_(held, held)])
            whole = matrix - matrix[:, held] @ inverse @ matrix[held]
            whole[np.ix_(held, held)] = -inverse
            expected = sweeper.terms.blocks(whole[2:, 2:])
            np.testing.assert_allclose(swept.blocks[chain, which], expected, atol=1e-11)
            np.testing.assert_allclose(
                swept.log_determinant[chain, which], -np.linalg.slogdet(inverse)[1]
            )
