"""The plans of accelerators, run or compiled on the CPU."""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax import core
from pepjax.execution import dispatch
from pepjax.execution.device import CPU, Device, assuming
from pepjax.execution.pytrees import leaves
from pepjax.problem.task import Candidates, make_task
from pepjax.search.automatic import choose
from pepjax.search.enumeration import sums
from pepjax.study.batch import Shared
from tests.examples import ignore_cautions, small

SMALL, LARGE = Device("gpu", 16 * 10**9), Device("gpu", 80 * 10**9)
FOUR = LARGE._replace(number=4)
SWEEP = np.array([pj.datasets.nott_kohn(seed) for seed in range(51)])


class Stop(Exception):
    pass


@pytest.fixture
def calls(monkeypatch):
    """Each compiled call, as its function and arguments. None is run once `calls.stop` is set."""

    class Calls(list):
        stop = False

    seen = Calls()

    def spy(make, *key):
        def call(*arguments):
            seen.append((make(*key), arguments))
            if seen.stop:
                raise Stop
            return make(*key)(*arguments)

        return call

    for name in "compiled", "sharded":
        monkeypatch.setattr(dispatch, name, functools.partial(spy, getattr(dispatch, name)))
    with pj.compilation("always"):
        yield seen


def first_call(calls, device, job):
    """The first call that a job would make on this device, lowered and not run."""
    calls.clear()
    calls.stop = True
    with assuming(device), pytest.raises(Stop):
        job()
    function, arguments = calls[0]
    with jax.enable_x64():
        return function.lower(*arguments), arguments


def peak_bytes(lowered):
    memory = lowered.compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def on_numpy(job):
    with pj.compilation("never"):
        return job()


@pytest.mark.slow
@pytest.mark.parametrize(("device", "most_calls"), [(SMALL, 28), (LARGE, 7), (FOUR, 2)])
def test_the_whole_sweep_takes_few_calls_and_fits(calls, device, most_calls):
    lowered, (_, own) = first_call(
        calls, device, lambda: pj.sensitivity(SWEEP[..., :-1], SWEEP[..., -1], prior=pj.ZPEP())
    )
    cases = own[1] if device.number > 1 else own
    assert -(-51 * 34 // (cases.y.size // 50)) == most_calls
    assert len(list(leaves(cases))) == 3
    assert len(lowered.as_text()) < 2e6
    if device == LARGE:
        assert peak_bytes(lowered) < device.memory / 2


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    ("device", "options"),
    [(SMALL, {"prior": pj.ZPEP()}), (FOUR, {}), (LARGE, {"integration": pj.MonteCarlo(2, 40)})],
)
def test_a_sweep_gives_the_cpus_answers(calls, device, options):
    def job():
        return pj.sensitivity(*small(p=4), n_star=range(29, 40), **options)

    with assuming(device):
        found = job()
    assert sum(isinstance(shared, Shared) for _, (shared, _) in calls) == 1
    pd.testing.assert_frame_equal(found, on_numpy(job), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_small_requests_and_long_data_are_not_padded_to_the_device(calls):
    X, y = small(p=2)
    _, (_, own) = first_call(calls, LARGE, lambda: pj.select_many(X, [y, -y]))
    assert own.y.shape == (2, 40)
    X, y = small(n=100_000, p=10)
    lowered, _ = first_call(calls, SMALL, lambda: pj.select_many(X, np.tile(y, (70, 1))))
    assert peak_bytes(lowered) < SMALL.memory / 2


def test_a_large_chunk_has_a_small_module_and_fits(calls):
    fit = on_numpy(lambda: pj.select(*small(n=60, p=26), prior=pj.BIC(), max_size=0))
    task = make_task(fit._problem, Candidates.build(fit._problem, None, None, False).space)
    on_numpy(lambda: task.scorer)
    lowered, ((plan, *_), _) = first_call(calls, LARGE, lambda: pj.Enumerate().run(task, print))
    assert plan.width == 2**25
    text = lowered.as_text()
    assert len(text) < 2e6
    assert max(map(len, re.findall(r"dense<[^>]*>", text))) < 1e5
    assert peak_bytes(lowered) < LARGE.memory / 2


@pytest.mark.slow
@pytest.mark.parametrize("device", [Device("gpu", 2**29), Device("gpu", 2**28, 4)])
def test_the_best_models_are_picked_on_the_device(calls, device, monkeypatch):
    def job():
        return pj.select(*small(n=60, p=19), prior=pj.BIC(), search=pj.Enumerate(keep=50))

    expected = on_numpy(job)
    monkeypatch.setattr(sums.Best, "pick", None)
    sizes, offer = [], sums.Best.offer
    monkeypatch.setattr(
        sums.Best, "offer", lambda *own: sizes.append(own[2].rss.size) or offer(*own)
    )
    with assuming(device):
        found = job()
    assert set(sizes) == {50}
    pd.testing.assert_frame_equal(found.top(50), expected.top(50), rtol=0, atol=1e-9)
    np.testing.assert_allclose(found.pairwise_inclusion, expected.pairwise_inclusion, atol=1e-10)


def test_a_weighted_sample_is_picked_on_the_device_without_bias(calls):
    fit = on_numpy(lambda: pj.select(*small(n=30, p=13), prior=pj.BIC(), model_prior=pj.Uniform()))
    task = make_task(fit._problem, fit._candidates.space)
    with assuming(SMALL):
        sample = sums.priority_sample(task, fit.log_evidence, 1000, lambda *_: None)
    masks, weight = sample.masks, sample.weight
    expected = on_numpy(lambda: sums.priority_sample(task, fit.log_evidence, 1000, lambda *_: None))
    np.testing.assert_array_equal(masks, expected.masks)
    assert masks.shape == (13, 1000)
    np.testing.assert_allclose(masks @ weight, fit.inclusion, atol=4.5 * np.sqrt(0.25 / 1000))
    assert weight.min() > 3 * np.sort(np.exp(fit._findings.best.log_weight - fit.log_evidence))[0]


def test_an_idle_device_does_nothing():
    ran = []

    def kernel(shared, own):
        jax.debug.callback(lambda value: ran.append(float(value)), own)
        return shared * own

    jobs = (dispatch.call(np.float64(each)) for each in range(1, 7))
    assert list(dispatch.on_devices(kernel, np.float64(2), jobs, FOUR)) == [2, 4, 6, 8, 10, 12]
    assert sorted(ran) == [1, 2, 3, 4, 5, 6]


def test_draws_do_not_depend_on_the_device_and_take_few_calls(calls):
    fit = on_numpy(lambda: pj.select(*small(p=3), prior=pj.GPrior()))
    for count, most in (100, 2048), (9000, 8 * 2048):
        expected = on_numpy(lambda count=count: fit.sample(count))
        calls.clear()
        with assuming(LARGE):
            found = fit.sample(count)
        assert [own[0].shape[-1] <= most for _, (_, own) in calls] == [True]
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("mains", "others"), [(5, 4), (6, 0), (6, 8), (7, 0), (7, 4), (7, 9), (8, 0)]
)
def test_the_default_search_is_the_same_on_any_device(mains, others, monkeypatch):
    X, y = small(n=200, p=mains + others)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    formula = f"y ~ . + ({' + '.join(frame.columns[:mains])})^2"
    chosen = []

    def spy(task):
        chosen.append(type(choose(task)))
        raise Stop

    monkeypatch.setattr("pepjax.selection.choose", spy)
    for device in CPU, SMALL, LARGE, FOUR:
        with assuming(device), pj.compilation("auto"), pytest.raises(Stop):
            pj.select(formula, frame, heredity=True)
    assert len(set(chosen)) == 1


def enumerated(X, prior):
    return lambda y: core.enumerate_models(core.statistics(X, y), prior)


@pytest.mark.slow
def test_the_data_sets_of_a_vmap_share_the_memory(x64):
    X, y = small(n=60, p=24)
    with assuming(Device("gpu", 60 * 10**9)):
        lowered = jax.jit(jax.vmap(jax.jit(enumerated(X, pj.BIC())))).lower(np.tile(y, (256, 1)))
    assert peak_bytes(lowered) < 3e9


@pytest.mark.slow
def test_shared_memory_keeps_the_answers_of_nested_vmaps_and_gradients(x64):
    X, y = small(p=3)
    ys = y + np.random.default_rng(0).normal(size=(2, 3, 40))

    def answers(ys):
        def log_evidence(y):
            return enumerated(X, pj.BIC())(y).log_evidence

        slopes = jax.vmap(jax.grad(log_evidence))(ys[0])
        return jax.vmap(jax.vmap(log_evidence))(ys), slopes

    with assuming(Device("gpu", 2**28)):  # which takes two data sets at a time
        values, slopes = jax.jit(answers)(ys)
    with pj.compilation("never"):
        expected = [pj.select(X, y, prior=pj.BIC()).log_evidence for y in ys.reshape(6, 40)]
        moved = pj.select(X, ys[0, 1] + 1e-6 * X[:, 0], prior=pj.BIC()).log_evidence
    np.testing.assert_allclose(values.ravel(), expected, atol=1e-9)
    assert slopes[1] @ X[:, 0] == pytest.approx((moved - expected[1]) / 1e-6, rel=1e-4)
