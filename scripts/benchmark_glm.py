"""Logistic models against the R package BAS, and how their cost grows with the rows."""

import argparse
import functools
import sys
import time
import warnings
from typing import Any

import numpy as np
import peers
from measure import frame, once, process
from scipy.special import expit

import pepjax as pj

_SLOPES = 0.8, -0.7, 0.6, 0.5, -0.5
_PEERS_MODELS = 600
"""BAS takes minutes over 2^17 models, so it is timed on a random sample of so many."""

_ROWS = (
    "import benchmark_glm as b, pepjax as pj; X, y = b.logistic({}, 8);"
    "pj.select(X, y, family='binomial', progress=False).coef()"
)
_BIRTHS = (
    "import pepjax as pj; fit = pj.select('y ~ .', pj.datasets.birthwt(), family='binomial');"
    "print(fit, fit.coef())"
)


def logistic(n: int, p: int, slopes: tuple[float, ...] = _SLOPES) -> tuple[np.ndarray, np.ndarray]:
    """Independent columns, the first few of which have these slopes."""
    random = np.random.default_rng(0)
    X = random.standard_normal((n, p))
    return X, 1 * (random.random(n) < expit(X[:, : len(slopes)] @ np.array(slopes)))


def enumeration() -> None:
    for name, slopes in ("5 effects", _SLOPES), ("pure noise", ()):
        X, y = logistic(2000, 17, slopes)
        theirs = np.nan
        if peers.installed("BAS"):
            theirs = peers.run("BAS", "fit logistic", frame(X, y), 1)[0] / _PEERS_MODELS
        for prior in pj.LPEP(), pj.GPrior():
            job = functools.partial(pj.select, X, y, family="binomial", prior=prior, progress=False)
            ours = min(once(job) for _ in range(2)) / 2**17
            print(
                f"  2^17 models, {name}, {type(prior).__name__}: {1e6 * ours:.1f} µs a model, "
                f"{theirs / ours:,.0f} × BAS ({1e3 * theirs:.1f} ms)"
            )


def others() -> None:
    """All 2^15 models at n = 1,000, in processor time. R fits 20 random models, three times."""
    X, binary = logistic(1000, 15)
    random = np.random.default_rng(1)
    risk = np.exp(X[:, : len(_SLOPES)] @ np.array(_SLOPES))
    counts = random.poisson(random.gamma(2, 3 * risk / 2))
    death, censoring = random.exponential(1 / risk), random.exponential(2, len(X))
    times = np.minimum(death, censoring)
    event = 1 * (death < censoring)
    jobs: dict[str, Any] = {
        "logistic": (binary, {"family": "binomial"}, None),
        "probit": (binary, {"family": "binomial", "link": "probit"}, None),
        "negative binomial": (counts, {"family": "negative-binomial"}, "MASS"),
        "Cox": (times, {"family": "cox", "event": event}, "survival"),
    }
    logistic_time: dict[str, float] = {}
    for name, (y, options, package) in jobs.items():
        theirs = np.nan
        if package and peers.installed(package):
            data = frame(X, y).assign(event=event) if "event" in options else frame(X, y)
            theirs = peers.run(package, "fit", data, 3, "user.self")[0] / 20
        for prior in pj.LPEP(), pj.BIC():
            taken = []
            for _ in range(2):
                start = time.process_time()
                pj.select(X, y, prior=prior, search=pj.Enumerate(), progress=False, **options)
                taken.append(time.process_time() - start)
            ours = min(taken) / 2**15
            label = type(prior).__name__
            against = f"; R takes {theirs / ours:,.0f} × that ({1e3 * theirs:.1f} ms)"
            print(
                f"  {name}, {label}: {1e6 * ours:.1f} µs a model, "
                f"{ours / logistic_time.setdefault(label, ours):.1f} × logistic"
                + against
                * bool(package),
                flush=True,
            )


def sampling(runs: int = 6) -> None:
    """Each side is judged by its variance across seeds. BAS has the g-prior."""
    X, y = logistic(1000, 60, (*_SLOPES, 0.25, -0.2))
    found: list[np.ndarray] = []

    def run(prior: pj.LPEP | pj.GPrior) -> None:
        fit = pj.select(X, y, family="binomial", prior=prior, seed=len(found), progress=False)
        found.append(fit.inclusion.to_numpy())

    for prior in pj.LPEP(), pj.GPrior():
        found.clear()
        seconds = np.median([once(functools.partial(run, prior)) for _ in range(runs)])
        ours, name = np.var(found, 0, ddof=1).mean() * seconds, type(prior).__name__
        print(f"  MC³ at p = 60, {name}: {seconds:.1f} s; mean squared error × seconds {ours:.1e}")
    if peers.installed("BAS"):
        seconds, theirs = peers.run("BAS", "sample logistic", frame(X, y), runs)
        ratio, gap = (
            theirs.var(0, ddof=1).mean() * seconds / ours,
            theirs.mean(0) - np.mean(found, 0),
        )
        print(
            f"  BAS: {seconds:.1f} s; {ratio:,.0f} × that; the means differ by {abs(gap).max():.3f}"
        )


def harder() -> None:
    """By the defaults, through `coef`."""
    from sklearn.datasets import load_breast_cancer

    (X, _), random = logistic(50_000, 12, ()), np.random.default_rng(1)
    counts = random.poisson(np.exp((wider := logistic(2000, 17)[0])[:, :5] @ np.array(_SLOPES) / 4))
    jobs = {
        "2^17 Poisson models at n = 2,000": (wider, counts),
        "MC³ at n = 1,000 and p = 300": logistic(1000, 300),
        "MC³ at n = 500 and p = 5,000": logistic(500, 5000),
        "complete separation at n = 20 and p = 8": (X[:20, :8], X[:20, :2].sum(1) > 0),
        "complete separation at n = 100 and p = 12": (X[:100], X[:100, :2].sum(1) > 0),
        "rare events at n = 50,000 and p = 6": (
            X[:, :6],
            random.random(50_000) < expit(X[:, 0] - 8),
        ),
        "the 30 terms of the Wisconsin breast cancer data": load_breast_cancer(return_X_y=True),
    }
    for name, (X, y) in jobs.items():
        start, family = time.perf_counter(), "poisson" if y is counts else "binomial"
        with warnings.catch_warnings(action="ignore", category=pj.PepjaxWarning):
            (fit := pj.select(X, y, family=family, progress=False)).coef()
        seconds, error = time.perf_counter() - start, fit.inclusion_error.max()
        print(f"  {name}: {seconds:.1f} s, errors up to {error:.4f}; {len(fit.warnings)} warnings")


def processes() -> None:
    ours, floor = (
        min(process("-c", c)[0] for _ in range(2)) for c in (_BIRTHS, "import jax, pandas")
    )
    print(f"  a new process, through birthwt's coefficients: {ours / floor:.1f} × the imports")
    for n in 20_000, 200_000:
        seconds, peak = process("-c", _ROWS.format(n))
        print(f"  p = 8 and n = {n:,}, as a process: {seconds:.1f} s, {peak:.2f} GB")


def families(_: argparse.Namespace | None = None) -> None:
    """Enumeration and MC³ against BAS, harder cases, a whole process, and growth in n."""
    enumeration()
    others()
    sampling()
    harder()
    processes()


if __name__ == "__main__":
    for part in sys.argv[1:] or ["families"]:
        globals()[part]()
