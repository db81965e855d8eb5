"""How often a credible set holds a real effect, when the data come from the prior.

Each data set has 5 blocks of 4 columns, correlated at 0.95 within a block. Terms are in with
probability 0.15, and their slopes follow the g-prior. It fails if the coverage is clearly short.
"""

import argparse
import sys
import warnings

import numpy as np

import pepjax as pj

N, BLOCKS, WIDTH, SHARE, G = 80, 5, 4, 0.15, 400.0


def hits(seed: int, search: pj.MC3 | pj.Enumerate, level: float) -> list[tuple[bool, float, int]]:
    """For each set: whether it holds a real effect, its probability, and its size."""
    random = np.random.default_rng(seed)
    shared = np.repeat(random.normal(size=(N, BLOCKS)), WIDTH, 1)
    X = 0.95**0.5 * shared + 0.05**0.5 * random.normal(size=shared.shape)
    is_in = random.random(X.shape[1]) < SHARE
    basis = np.linalg.qr((X - X.mean(0))[:, is_in])[0]
    y = basis @ random.normal(0, G**0.5, is_in.sum()) + random.normal(size=N)
    options = {"prior": pj.GPrior(G), "model_prior": pj.Bernoulli(SHARE), "search": search}
    fit = pj.select(X, y, seed=seed, **options)  # type: ignore[arg-type]
    real = set(fit.inclusion.index[is_in])
    sets = fit.credible_sets(level).itertuples(index=False)
    return [(bool(real & set(terms)), probability, len(terms)) for terms, probability in sets]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=300, help="how many data sets")
    parser.add_argument("--level", type=float, default=0.95)
    parser.add_argument("--sample", action="store_true", help="use MC³, and not enumeration")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", pj.PepjaxWarning)
    search = pj.MC3() if flags.sample else pj.Enumerate()
    found = np.array(
        [each for seed in range(flags.sets) for each in hits(seed, search, flags.level)]
    )
    is_short = False
    for name, some in ("All", found), ("Of several terms", found[found[:, 2] > 1]):
        (covered, stated, size), count = some.mean(0), len(some)
        print(
            f"{name}: {covered:.1%} of {count} hold an effect; stated {stated:.1%}; size {size:.1f}"
        )
        is_short |= covered < stated - 3 * np.sqrt(stated * (1 - stated) / count)
    sys.exit(int(is_short))
