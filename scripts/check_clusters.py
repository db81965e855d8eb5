"""A random intercept in simulation: the coverage of its intervals, and its false selections.

    python -m scripts.check_clusters --sets 100

Each data set has 160 rows in 16 clusters, with an intraclass correlation of 1/2. Of its four terms
two vary within the clusters and two do not, and one of each kind is idle.
"""

import argparse

import numpy as np
import pandas as pd

import pepjax as pj

_CLUSTERS = 16
_SLOPES = pd.Series({"within": 0.5, "idle_within": 0.0, "between": 1.5, "idle_between": 0.0})


def _data(random: np.random.Generator) -> pd.DataFrame:
    """160 rows; then one more in each cluster, and one in each of as many new clusters."""
    site = np.append(np.tile(np.arange(_CLUSTERS), 10), np.arange(2 * _CLUSTERS))
    by_row = random.standard_normal((site.size, 3))
    by_site = random.standard_normal((2 * _CLUSTERS, 3))[site]
    frame = pd.DataFrame(np.c_[by_row[:, :2], by_site[:, :2]], columns=_SLOPES.index)
    mean = frame @ _SLOPES + by_site[:, 2]
    return frame.assign(site=site, mean=mean, y=mean + by_row[:, 2])


def _checks(seed: int) -> dict[str, float]:
    frame = _data(np.random.default_rng(seed))
    rows = frame[: 10 * _CLUSTERS].drop(columns="mean")
    new = frame[10 * _CLUSTERS :]
    fit = pj.select("y ~ . + (1 | site)", rows, progress=False)
    plain = pj.select("y ~ . - site", rows, progress=False)
    found = {}
    for label, each in ("", fit), (", clusters ignored", plain):
        table = each.coef()
        for term in "within", "between":
            found[f"the slope {term}{label}"] = (
                table.lower[term] < _SLOPES[term] < table.upper[term]
            )
        found[f"the idle term between passes 1/2{label}"] = each.inclusion["idle_between"] > 0.5
    for kind, truth in ("observation", new["y"]), ("mean", new["mean"]):
        interval = fit.predict_interval(new, kind=kind)
        holds = truth.between(interval.lower, interval.upper).to_numpy()
        found[f"a new {kind}, in a known cluster"] = holds[:_CLUSTERS].mean()
        found[f"a new {kind}, in a new cluster"] = holds[_CLUSTERS:].mean()
    lower, upper = fit.sample(1000).intraclass_correlation.quantile([0.025, 0.975])
    return found | {"the intraclass correlation": lower < 0.5 < upper}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    table = pd.DataFrame(map(_checks, range(parser.parse_args().sets)), dtype=float)
    print("The share of 95% intervals that hold the truth, or of data sets:")
    print(table.agg(["mean", "sem"]).T.round(3))


if __name__ == "__main__":
    main()
