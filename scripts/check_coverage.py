"""How often 95% intervals cover, and how often pepjax warns of them, as spare rows get few.

The slopes are normal, with a true R² of about 0.8. "Full" uses the true model, of all p terms.
"Average" selects among them, of which a third matter. It takes about two minutes.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pepjax as pj
from pepjax.priors.base import Prior

NEW_ROWS = 20
FULL = [(20, 15), (20, 10), (20, 7), (20, 5), (20, 3), (50, 25), (50, 18), (50, 14), (50, 8)]
AVERAGE = [(14, 10), (20, 10), (40, 10)]


def trial(n: int, p: int, prior: Prior, is_full: bool, seed: int) -> dict[str, float]:
    random = np.random.default_rng([n, p, seed])
    X, real = random.normal(size=(n + NEW_ROWS, p)), p if is_full else p // 3
    slopes = random.normal(size=p) * (np.arange(p) < real) * 2 / np.sqrt(real)
    y = X @ slopes + random.normal(size=len(X))
    using = [f"X{j + 1}" for j in range(p)] if is_full else "average"
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = pj.select(X[:n], y[:n], prior=prior, max_size=0 if is_full else None)
        table, bounds = fit.coef(using)[1 : 1 + real], fit.predict_interval(X[n:], using=using)
    return {
        "slopes": ((table.lower < slopes[:real]) & (slopes[:real] < table.upper)).mean(),
        "observations": ((bounds.lower < y[n:]) & (y[n:] < bounds.upper)).mean(),
        "warned": any("too narrow" in str(each.message) for each in caught),
    }


def main(replicates: int) -> None:
    cases: list[tuple[int, int, Prior, bool]]
    cases = [(n, p, pj.JPEP(), True) for n, p in FULL] + [(20, 15, pj.BIC(), True)]
    cases += [(n, p, prior, False) for n, p in AVERAGE for prior in (pj.JPEP(), pj.BIC())]
    for n, p, prior, is_full in cases:
        runs = pd.DataFrame([trial(n, p, prior, is_full, seed) for seed in range(replicates)])
        shown = [f"{name} {each.mean():.3f} ± {each.sem():.3f}" for name, each in runs.items()]
        print(
            "full" if is_full else "average", type(prior).__name__, f"{n=} {p=}", *shown, sep="  "
        )


if __name__ == "__main__":
    with pj.compilation("never"):
        main(int(sys.argv[1]) if sys.argv[1:] else 100)
