"""Each way to score neighbours, against fitting every one of them from scratch."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.execution import costs
from pepjax.execution.backend import xp
from pepjax.execution.dispatch import call
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import leaves
from pepjax.execution.runtime import computing
from pepjax.families.gaussian.neighbours import GaussianNeighbours
from pepjax.integration.scorer import Scorer, score
from pepjax.numerics.careful import FreshSolver, RotationSolver, Suspects
from pepjax.numerics.gram_rows import GramRows
from pepjax.numerics.neighbourhood import Terms
from pepjax.numerics.sweeps import GramSolver, QRSolver, SweepSolver
from pepjax.problem.task import Candidates, make_task
from pepjax.request import read_problem
from pepjax.search.fitting import fit_models
from pepjax.search.neighbours import MaskNeighbours, ModelScores
from tests.examples import all_models, crime, small, within_errors


class Refitted(MaskNeighbours):
    scorer: Scorer
    owners: np.ndarray

    def score_models(self, masks):
        summary, deficient, _ = fit_models(self.scorer, masks.T[self.owners], self.scorer.p)
        return ModelScores(*score(self.scorer.rule, summary), summary.rss, deficient)

    def cost(self, scored, flips):
        return costs.NEIGHBOUR * scored


class Listed(MaskNeighbours):
    """No regression at all: any numbers, one a model."""

    log_bf: np.ndarray

    def score_models(self, masks):
        value = xp.asarray(self.log_bf)[masks @ 2 ** np.arange(masks.shape[1])]
        return ModelScores(value, 0 * value, 0 * value + 1, xp.zeros(value.shape, bool))

    def cost(self, scored, flips):
        return costs.NEIGHBOUR * scored


def task_of(X, y, prior=None, model_prior=None):
    problem = read_problem(X, y, prior=prior)
    return make_task(problem, Candidates.build(problem, model_prior, None, False).space)


def with_factors(most_levels=5):
    X, y = small(n=80)
    frame, random = pd.DataFrame(X).add_prefix("x"), np.random.default_rng(1)
    for place, levels in (1, "abcdefghijklmnopqrstuvwxyz"[:most_levels]), (3, "uvw"), (4, "klm"):
        frame[f"x{place}"] = random.permutation(np.resize(list(levels), 80))
    return frame, y


def solvers(task):
    factors, terms, slots = task.scorer.factors, Terms.of(task.space.widths), task.space.slots
    return {
        "sweep": SweepSolver(terms, slots, factors.mT @ factors),
        "gram": GramSolver.build(terms, slots, factors, GramRows.of(factors)),
        "few rows": GramSolver.build(terms, slots, factors, GramRows.of(factors, np.array([2, 0]))),
        "fresh": FreshSolver.build(terms, slots, factors, GramRows.of(factors, np.array([2, 0]))),
        "suspects": dataclasses.replace(
            FreshSolver.build(terms, slots, factors, GramRows.of(factors)),
            suspects=Suspects.of(terms, np.arange(len(terms.columns)) % 2 == 1, factors),
        ),
        "rotation": RotationSolver(terms, slots, factors),
        "qr": QRSolver(terms, slots, factors),
    }


@pytest.mark.parametrize(
    "solver", ["sweep", "gram", "few rows", "fresh", "suspects", "rotation", "qr"]
)
@pytest.mark.parametrize(
    ("data", "prior"),
    [
        (small(), None),
        (with_factors(), None),
        (with_factors(), pj.ZPEP(n_star=60)),
        (with_factors(20), None),
    ],
    ids=["numeric", "factors", "subsample", "many levels"],
)
@computing()
def test_sweeps_give_the_scores_of_fresh_fits(data, prior, solver):
    task, random = task_of(*data, prior), np.random.default_rng(0)
    fast = dataclasses.replace(GaussianNeighbours.build(task), solver=solvers(task)[solver])
    slow, masks = Refitted(task.scorer, task.space.owners()), all_models(6)[[0, 5, 26, 44, 63]]
    state = fast.init(masks)
    for terms in random.integers(-1, 6, (12, 5)):
        for chosen in None, random.integers(6, size=(5, 2)):
            found, expected = fast.scores(state, chosen), slow.scores(masks, chosen)
            np.testing.assert_allclose(found.log_bf, expected.log_bf, atol=1e-8)
            assert not found.faults.any()
        state, masks = fast.flip(state, terms), slow.flip(masks, terms)
        np.testing.assert_array_equal(fast.masks(state), masks)
    np.testing.assert_allclose(fast.exact(masks), slow.exact(masks), atol=1e-6)


@pytest.mark.slow
@computing()
def test_a_kernel_makes_the_same_states():
    task = task_of(*with_factors(), pj.ZPEP(n_star=60))
    built = GaussianNeighbours.build(task)
    names = "sweep", "few rows", "suspects", "rotation"
    each = tuple(dataclasses.replace(built, solver=solvers(task)[name]) for name in names)
    masks = all_models(6)[[0, 26, 63]]

    def states(each, masks):
        return tuple(neighbours.init(masks)[:4] for neighbours in each)

    found = next(Engine.jax().run(states, each, [call(masks)]))
    for traced, plain in zip(leaves(found), leaves(states(each, masks)), strict=True):
        np.testing.assert_allclose(traced, plain, atol=1e-9)


@pytest.mark.parametrize("solver", ["sweep", "gram"])
@computing()
def test_a_state_hardly_drifts_over_the_longest_block(solver):
    each, random = solvers(task_of(*crime())), np.random.default_rng(0)
    state = each[solver].init(np.zeros((64, 15), bool))
    for columns in random.integers(15, size=(1024, 64, 1)):
        state = each[solver].flip(state, columns)
    expected = each["qr"].init(state.mask)
    np.testing.assert_allclose(state.responses, expected.responses, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(state.log_det, expected.log_det, atol=1e-7)


@pytest.mark.parametrize(
    ("solver", "gap"), [("fresh", 2e-5), ("suspects", 1e-8), ("rotation", 1e-8)]
)
@computing()
def test_a_near_copy_leaves_no_trace_in_the_careful_solvers(solver, gap):
    X, y = small()
    X[:, 3] = X[:, 1] + gap * X[:, 3]
    task = task_of(X, y)
    fast = dataclasses.replace(GaussianNeighbours.build(task), solver=solvers(task)[solver])
    slow = Refitted(task.scorer, task.space.owners())
    state = fast.init(all_models(6))
    for terms in np.random.default_rng(0).integers(6, size=(300, 64)):
        state = fast.flip(state, terms)
    found = fast.scores(state, None)
    np.testing.assert_allclose(found.log_bf, slow.scores(state.mask, None).log_bf, atol=2e-5)
    assert not found.faults.any()


@computing()
def test_the_sampler_needs_no_more_than_scores_of_masks(either_way):
    log_bf = np.random.default_rng(0).normal(0, 2, 64)
    task = task_of(*small(), model_prior=pj.Uniform())
    task = dataclasses.replace(task, make_neighbours=lambda _: Listed(log_bf))
    found = pj.MC3(iterations=500).run(task, lambda *_: None)
    exact = np.exp(log_bf) @ all_models(6) / np.exp(log_bf).sum()
    within_errors(found.inclusion, exact, 1.2 * found.inclusion_standard_error)
    assert found.best.log_bf[0] == log_bf.max()
