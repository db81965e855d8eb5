"""Time the R packages PEPBVS and BAS, and the Python package millipede, if they are installed."""

import functools
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

_CALLS = {
    ("PEPBVS", "enumerate"): (
        'PEPBVS::pep.lm(y ~ ., d, algorithmic.choice = "full enumeration")$inc.probs'
    ),
    ("BAS", "enumerate"): (
        'BAS::bas.lm(y ~ ., d, prior = "g-prior", alpha = nrow(d), method = "deterministic", '
        "pivot = FALSE, n.models = 2^(ncol(d) - 1), modelprior = BAS::uniform())$probne0[-1]"
    ),
    ("PEPBVS", "sample"): (
        'PEPBVS::pep.lm(y ~ ., d, beta.binom = FALSE, algorithmic.choice = "MC3")$inc.probs'
    ),
    ("BAS", "sample"): (
        'BAS::bas.lm(y ~ ., d, prior = "g-prior", alpha = nrow(d), method = "MCMC", '
        "MCMC.iterations = 1e6, n.models = 1e6, modelprior = BAS::uniform())$probne0.MCMC[-1]"
    ),
    ("BAS", "fit logistic"): (
        "BAS::bas.glm(y ~ ., binomial(), d, betaprior = BAS::g.prior(nrow(d)), method = 'BAS', "
        "initprobs = 'Uniform', update = NULL, n.models = 600)$probne0[-1]"
    ),
    ("MASS", "fit"): (
        "replicate(20, logLik(MASS::glm.nb(y ~ ., d[c(runif(ncol(d) - 1) < 0.5, TRUE)])))"
    ),
    ("survival", "fit"): (
        "replicate(20, { some <- d[c(runif(ncol(d) - 2) < 0.5, TRUE, TRUE)];"
        "tail(coxph(Surv(y, event) ~ ., some)$loglik, 1) })"
    ),
    ("BAS", "sample logistic"): (
        "BAS::bas.glm(y ~ ., binomial(), d, betaprior = BAS::g.prior(nrow(d)), method = 'MCMC', "
        "MCMC.iterations = 2e4, n.models = 2e4, modelprior = BAS::beta.binomial(1, 1)"
        ")$probne0.MCMC[-1]"
    ),
}

_ANALYSES = {
    "PEPBVS": "print(PEPBVS::pep.lm(y ~ ., d)$inc.probs)",
    "BAS": (
        'library(BAS); fit <- bas.lm(y ~ ., d, prior = "g-prior", alpha = nrow(d)); print(fit);'
        "print(confint(coef(fit)))"
    ),
}
"""PEPBVS stops at the probabilities, since it simulates for its coefficients."""

_MILLIPEDE = """
import sys, numpy as np, pandas as pd
from millipede import NormalLikelihoodVariableSelector
data = pd.DataFrame(np.load(sys.argv[1])).add_prefix("X")
selector = NormalLikelihoodVariableSelector(data, data.columns[-1], S=10.0, prior="gprior", c=500.0)
selector.run(T=2000, T_burnin=500, verbosity=None, seed=0)
"""


@functools.cache
def installed(package: str) -> bool:
    """Whether R has the package. The first time that it does not, this says so."""
    check = ["Rscript", "-e", f"library({package})"]
    found = shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0
    if not found:
        print(f"  skipped: {package} is not installed")
    return bool(found)


def run(
    package: str, job: str, data: pd.DataFrame, runs: int, clock: str = "elapsed"
) -> tuple[float, np.ndarray]:
    """The median seconds of a call, and each run's inclusion probabilities."""
    script = (
        f"suppressMessages(library({package})); d <- read.csv('data.csv');"
        f"for (run in 1:{runs}) {{ set.seed(run);"
        f"seconds <- system.time(found <- {_CALLS[package, job]})[['{clock}']];"
        "cat(seconds, found, '\\n', file = 'found.txt', append = TRUE) }"
    )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        table = np.loadtxt(Path(folder) / "found.txt", ndmin=2)
    return float(np.median(table[:, 0])), table[:, 1:]


def whole_process(package: str, data: Path) -> float:
    """The seconds of a new R process that analyses a CSV file."""
    script, start = f"d <- read.csv('{data.name}'); {_ANALYSES[package]}", time.perf_counter()
    subprocess.run(["Rscript", "-e", script], cwd=data.parent, check=True, capture_output=True)
    return time.perf_counter() - start


def millipede(table: Path, python: Path | None) -> float | None:
    """The seconds of a new process that runs 2,500 iterations on a saved array of [X, y]."""
    command = [str(python or sys.executable), "-c"]
    if subprocess.run([*command, "import millipede"], capture_output=True).returncode:
        print("  skipped: millipede is not installed")
        return None
    start = time.perf_counter()
    subprocess.run([*command, _MILLIPEDE, str(table)], check=True, capture_output=True)
    return time.perf_counter() - start
