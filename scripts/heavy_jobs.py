"""The heavy jobs: one table for `make gpu-check`, the benchmark, the tests and the docs."""

import collections
import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import special

import pepjax as pj
from pepjax.execution import engine
from pepjax.execution.device import CONSUMER_GPU, CPU, DATA_CENTRE_GPU, assuming

MACHINES = {"No GPU": CPU, "Consumer GPU": CONSUMER_GPU, "Data-centre GPU": DATA_CENTRE_GPU}


class Size(NamedTuple):
    n: int
    p: int
    times: int = 0
    """Of iterations, data sets, models or draws."""


class HeavyJob(NamedTuple):
    """One kind of job, at three sizes."""

    title: str
    """With the fields of a `Size`."""
    logged: str
    """The name in the log of its heaviest part."""
    make: Callable[[Size], Callable[[], Any]]
    """Does any set-up, and gives the job itself, which returns some of its answers."""
    listed: list[Size]
    """In the table of where jobs run. They are only planned."""
    timed: Size
    """Some seconds on two cores."""
    tiny: Size
    """For simulated devices."""


def data(size: Size, family: str = "gaussian", effect: float = 0.3) -> tuple[np.ndarray, Any]:
    """Independent columns. The first three have effects, which shrink as the rows grow."""
    random = np.random.default_rng(0)
    X = random.standard_normal((size.n, size.p))
    eta = effect * X[:, :3].sum(1) * (200 / size.n) ** 0.5
    if family == "gaussian":
        return X, eta + random.standard_normal(size.n)
    if family == "binomial":
        return X, 1 * (random.random(size.n) < special.expit(2 * eta))
    if family == "cox":
        return X, random.exponential(np.exp(-eta))
    return X, random.poisson(np.exp(eta) * random.gamma(4, 1 / 4, size.n))


def _selection(family: str = "gaussian", sampled: bool = False, **options: Any) -> Any:
    def make(size: Size) -> Callable[[], Any]:
        search = pj.MC3(iterations=size.times) if sampled else pj.Enumerate()
        X, y = data(size, family)
        if family == "cox":
            options["event"] = np.arange(size.n) % 4 > 0

        def job() -> Any:
            fit = pj.select(X, y, family=family, search=search, progress=False, **options)
            return np.append(fit.inclusion, fit.log_evidence)

        return job

    return make


def _clustered(size: Size) -> Callable[[], Any]:
    X, y = data(size)
    labels = np.arange(size.n) % (size.n // 10)
    y = y + np.sin(labels)
    options: dict[str, Any] = {"cluster": labels, "search": pj.Enumerate(), "progress": False}
    return lambda: pj.select(X, y, **options).inclusion.to_numpy()


def _bayes_factors(prior: Any, family: str = "gaussian") -> Any:
    def make(size: Size) -> Callable[[], Any]:
        X, y = data(size, family)
        models = np.random.default_rng(1).random((size.times, size.p)) < 0.5
        return lambda: pj.log_bayes_factor(X, y, models, prior, family=family)

    return make


def _draws(prior: Any, family: str = "gaussian") -> Any:
    def make(size: Size) -> Callable[[], Any]:
        with pj.compilation("never"):
            fit = pj.select(*data(size, family), family=family, prior=prior, progress=False)
        return lambda: fit.sample(size.times).mean().to_numpy()

    return make


def _many(size: Size) -> Callable[[], Any]:
    X, y = data(size)
    ys = y + np.random.default_rng(1).standard_normal((size.times, size.n))
    return lambda: pj.select_many(X, ys, prior=pj.ZPEP(), progress=False).inclusion.to_numpy()


def _many_binary(size: Size) -> Callable[[], Any]:
    X, y = data(size, "binomial")
    changed = np.random.default_rng(1).random((size.times, size.n)) < 0.1
    ys = np.where(changed, 1 - y, y)
    return lambda: pj.select_many(X, ys, family="binomial", progress=False).inclusion.to_numpy()


def _sweep(size: Size) -> Callable[[], Any]:
    X, y = data(size)
    ys = y + np.random.default_rng(1).standard_normal((size.times, size.n))
    return lambda: pj.sensitivity(X, ys, prior=pj.ZPEP(), progress=False).to_numpy()


JOBS = {
    "enumeration": HeavyJob(
        "enumeration of {p} terms",
        "enumeration",
        _selection(),
        [Size(200, 15), Size(200, 25), Size(200, 32)],
        Size(200, 28),
        Size(40, 6),
    ),
    "clusters": HeavyJob(
        "enumeration of {p} terms with a random intercept",
        "enumeration",
        _clustered,
        [Size(400, 15), Size(400, 26)],
        Size(400, 22),
        Size(40, 4),
    ),
    "sweep": HeavyJob(
        "`sensitivity` on {times:,} data sets of {n} × {p}",
        "many fits",
        _sweep,
        [Size(50, 15, 51), Size(50, 15, 1000)],
        Size(50, 15, 20),
        Size(21, 3, 2),
    ),
    "many": HeavyJob(
        "`select_many` on {times:,} data sets of {n} × {p}",
        "many fits",
        _many,
        [Size(50, 15, 20_000)],
        Size(50, 15, 5000),
        Size(30, 3, 9),
    ),
    "wide": HeavyJob(
        "MC³ at {n} × {p:,}, {times:,} iterations",
        "MC³",
        _selection(sampled=True),
        [Size(200, 30, 100_000), Size(200, 5000, 10_000)],
        Size(200, 5000, 2000),
        Size(40, 1100, 12),
    ),
    "pmom": HeavyJob(
        "pMOM, enumeration of {p} terms",
        "enumeration",
        _selection(prior=pj.PMOM()),
        [Size(200, 12), Size(200, 28)],
        Size(200, 19),
        Size(40, 5),
    ),
    "pimom-sampling": HeavyJob(
        "piMOM, importance sampling of {times:,} models",
        "importance sampling",
        _bayes_factors(pj.PIMOM()),
        [Size(200, 20, 20_000)],
        Size(200, 16, 1000),
        Size(40, 4, 9),
    ),
    "pmom-draws": HeavyJob(
        "pMOM, {times:,} draws of the coefficients",
        "coefficients",
        _draws(pj.PMOM()),
        [Size(200, 10, 1_000_000)],
        Size(200, 10, 100_000),
        Size(40, 3, 50),
    ),
    "pmom-chains": HeavyJob(
        "pMOM, MC³ at {n} × {p:,}, {times:,} iterations",
        "MC³",
        _selection(sampled=True, prior=pj.PMOM()),
        [Size(200, 100, 1000)],
        Size(200, 60, 100),
        Size(40, 5, 30),
    ),
    "logistic": HeavyJob(
        "logistic, enumeration at {n:,} × {p}",
        "enumeration",
        _selection("binomial"),
        [Size(2000, 20), Size(100_000, 20)],
        Size(2000, 17),
        Size(80, 4),
    ),
    "logistic-sampling": HeavyJob(
        "logistic, importance sampling of {times:,} models at {n:,} × {p}",
        "importance sampling",
        _bayes_factors(pj.LPEP(), "binomial"),
        [Size(2000, 20, 10_000)],
        Size(2000, 12, 200),
        Size(80, 3, 5),
    ),
    "logistic-draws": HeavyJob(
        "logistic, {times:,} draws of the coefficients at {n:,} × {p}",
        "importance sampling",
        _draws(pj.LPEP(), "binomial"),
        [Size(2000, 3, 4000), Size(200_000, 3, 4000)],
        Size(2000, 6, 200_000),
        Size(80, 3, 50),
    ),
    "logistic-chains": HeavyJob(
        "logistic, MC³ at {n:,} × {p:,}, {times:,} iterations",
        "MC³",
        _selection("binomial", sampled=True),
        [Size(5000, 100, 10_000)],
        Size(2000, 60, 500),
        Size(80, 4, 30),
    ),
    "logistic-g-chains": HeavyJob(
        "logistic, g-prior, MC³ at {n:,} × {p:,}, {times:,} iterations",
        "MC³",
        _selection("binomial", sampled=True, prior=pj.GPrior(), max_size=20),
        [Size(500, 20, 1000), Size(500, 2000, 5000)],
        Size(300, 400, 40),
        Size(80, 6, 30),
    ),
    "logistic-many": HeavyJob(
        "logistic, `select_many` on {times:,} data sets of {n} × {p}",
        "many fits",
        _many_binary,
        [Size(200, 10, 1000)],
        Size(200, 10, 100),
        Size(60, 2, 32),
    ),
    "negative-binomial": HeavyJob(
        "negative binomial, enumeration at {n:,} × {p}",
        "enumeration",
        _selection("negative-binomial"),
        [Size(2000, 20)],
        Size(1000, 15),
        Size(80, 3),
    ),
    "cox": HeavyJob(
        "Cox, enumeration at {n:,} × {p}",
        "enumeration",
        _selection("cox"),
        [Size(2000, 20)],
        Size(1000, 15),
        Size(80, 3),
    ),
}


def run(job: Callable[[], Any]) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=pj.PepjaxWarning):
        return np.asarray(job())


def places(job: HeavyJob, size: Size) -> list[str]:
    """Where a new process would run the job on each of `MACHINES`. It is stopped before that."""
    choose = engine.Engine.choose
    found = []

    def choose_on_each(kernel: Any, shapes: Any, cost: Any, *more: Any, **named: Any) -> Any:
        if job.logged not in (*more[:1], named.get("job")):
            return choose(kernel, shapes, cost, *more, **named)
        for device in MACHINES.values():
            no_history: Any = mock.patch.object(engine, "_lost", collections.defaultdict(float))
            with assuming(device), pj.compilation("auto"), no_history:
                found.append(str(choose(kernel, shapes, cost, *more, **named)))
        raise InterruptedError

    with warnings.catch_warnings(action="ignore", category=pj.PepjaxWarning):
        start = job.make(size)
    with (
        pj.compilation("never"),
        mock.patch.object(engine.Engine, "choose", choose_on_each),
        contextlib.suppress(InterruptedError),
    ):
        run(start)
    return [each.removeprefix("the ") for each in found]


def rows(job: HeavyJob) -> list[str]:
    """Of the table in docs/gpu.md."""
    cells = ([job.title.format(**size._asdict()), *places(job, size)] for size in job.listed)
    return ["| " + " | ".join(each) + " |" for each in cells]


if __name__ == "__main__":
    print("| Job | " + " | ".join(MACHINES) + " |\n|---|---|---|---|")
    for each in JOBS.values():
        print(*rows(each), sep="\n", flush=True)
