"""Summary statistics of susieR's N3 genotypes, against their rows and against `susie_rss`.

    python -m scripts.check_summaries

It needs R with the package susieR, from which it reads the data.
"""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pepjax as pj

_EXPORT = """
library(susieR)
data(N3finemapping)
X <- N3finemapping$X
y <- N3finemapping$Y[, 1]
single <- univariate_regression(X, y)
z <- single$betahat / single$sebetahat
fit <- susie_rss(z, cor(X), n = nrow(X), L = 10, estimate_residual_variance = TRUE)
writeBin(c(X, y), "rows")
writeBin(c(z, fit$pip, N3finemapping$true_coef[, 1]), "columns")
writeLines(sapply(fit$sets$cs, paste, collapse = " "), "sets")
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["Rscript", "-e", _EXPORT], cwd=folder, check=True, capture_output=True)
        z, their_inclusion, truth = np.fromfile(folder / "columns").reshape(3, -1)
        rows = np.fromfile(folder / "rows").reshape(z.size + 1, -1).T
        lines = (folder / "sets").read_text().splitlines()
    their_sets = [{f"X{place}" for place in line.split()} for line in lines]
    X = rows[:, :-1]
    y = rows[:, -1]

    warnings.simplefilter("ignore", pj.PepjaxWarning)
    start = time.process_time()
    given = pj.Summaries(np.corrcoef(X.T), z / np.sqrt(z**2 + y.size - 2), y.size)
    fit = pj.select(given, progress=False)
    print(f"select took {time.process_time() - start:.1f} s, and warned of: {fit.warnings}")

    models = np.array([fit.inclusion.index.isin(terms) for terms in fit.top(1000).terms])
    gap = abs(pj.log_bayes_factor(X, y, models) - fit.top(1000).log_bf).max()
    print(f"The best {len(models):,} log Bayes factors are within {gap:.1e} of the rows'.")
    gap = abs(fit.inclusion - their_inclusion).max()
    print(f"Inclusion probabilities are within {gap:.3f} of susie_rss's.")
    effects = set(fit.inclusion.index[truth != 0])
    for terms in map(set, fit.credible_sets().terms):
        nearest = max(their_sets, key=lambda theirs: len(theirs & terms))
        print(
            f"A set of {len(terms)} holds {len(terms & effects)} of the {len(effects)} effects, "
            f"and shares {len(terms & nearest)} terms with their set of {len(nearest)}."
        )


if __name__ == "__main__":
    main()
