"""A random intercept and leave-one-out checks, against the time of the plain fit."""

import argparse
import functools

import numpy as np
from measure import once, regression, warm

import pepjax as pj

_MOST_RATIO = 30
"""The target for an enumeration of 20 terms."""


def clustered(n: int, p: int, count: int, effects: int) -> tuple[np.ndarray, ...]:
    """`regression`, with intercepts that vary as much as the noise."""
    X, y = regression(n, p, effects)
    random = np.random.default_rng(1)
    labels = random.integers(count, size=n)
    return X, y + 2 * random.standard_normal(count)[labels], labels


def clusters(_: argparse.Namespace) -> None:
    """A random intercept, warm."""
    for when in "never", "always":
        for effects in 5, 0:
            X, y, labels = clustered(400, 20, 40, effects)
            select = functools.partial(pj.select, X, y, progress=False)
            with pj.compilation(when):
                plain = warm(select)
                seconds = warm(functools.partial(select, cluster=labels), 1)
            print(
                f"  p = 20, 40 clusters, {effects} effects, compiled {when}: {seconds:.2f} s, "
                f"{seconds / plain:.0f} × the plain one (target {_MOST_RATIO})"
            )
    X, y, labels = clustered(100_000, 20, 10_000, 2)
    select = functools.partial(pj.select, X, y, progress=False)
    with pj.compilation("never"):
        ratio = once(functools.partial(select, cluster=labels)) / once(select)
    print(f"  p = 20, 10,000 clusters, 2 effects: {ratio:.0f} × (target {_MOST_RATIO})")
    X, y, labels = clustered(100_000, 10, 10_000, 5)
    seconds = once(lambda: (repr(fit := pj.select(X, y, cluster=labels)), fit.coef()))
    print(f"  100,000 rows in 10,000 clusters, p = 10, through coef: {seconds:.1f} s")


def leave_one_out(_: argparse.Namespace) -> None:
    """`leave_one_out`, against a fit with its coefficients."""
    crime = pj.datasets.uscrime()
    for label, data in ("crime", ("y ~ .", crime)), ("50,000 × 10", regression(50_000, 10)):
        fitting = warm(lambda data=data: pj.select(*data).coef(), 1)  # type: ignore[misc]
        seconds = once(pj.select(*data).leave_one_out)
        print(f"  {label}: {seconds:.1f} s, as long as {seconds / fitting:.0f} fits")
