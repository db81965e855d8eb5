"""Example data, as frames whose response is the column "y", or a time with its event."""

from importlib import resources
from itertools import combinations

import numpy as np
import pandas as pd

from pepjax.errors import require_memory, whole_number

__all__ = ["birthwt", "nott_kohn", "ozone", "quine", "uscrime", "veteran"]


def uscrime() -> pd.DataFrame:
    """Crime rates in 47 US states in 1960, with 15 predictors.

    From Ehrlich (1973) and Vandaele (1978), as in the R package MASS.
    """
    return _read("uscrime.csv")


def birthwt() -> pd.DataFrame:
    """189 births in Springfield, Massachusetts, in 1986. y is 1 for a weight under 2.5 kg.

    The mother's `age`, her weight in pounds (`lwt`), whether she smoked, her earlier premature
    labours (`ptl`), hypertension (`ht`), uterine irritability (`ui`), and her visits to a doctor
    in the first trimester (`ftv`). From Hosmer and Lemeshow (1989), as in the R package MASS.
    """
    return _read("birthwt.csv")


def quine() -> pd.DataFrame:
    """The days y that each of 146 children in Walgett, New South Wales, was absent from school.

    `Eth` is Aboriginal (A) or not (N), `Age` the form, from the last of primary school (F0), and
    `Lrn` an average (AL) or slow (SL) learner. Collected by S. Quine, and published in Aitkin
    (1978), as in the R package MASS.
    """
    return _read("quine.csv")


def veteran() -> pd.DataFrame:
    """137 men with lung cancer in a trial of the US Veterans Administration.

    `time` is in days, and `event` is 1 for a death. The terms are the `treatment`, the type of
    `cell`, Karnofsky's score of performance (`karno`), the `months` since diagnosis, `age`, and any
    `prior` therapy. From Kalbfleisch and Prentice (1980), as in the R package survival.
    """
    return _read("veteran.csv")


def ozone(*, raw: bool = False) -> pd.DataFrame:
    """Los Angeles ozone on 330 days of 1976, as the paper's 56 standardised terms.

    y is standardised log ozone. X1 to X9 are the nine measurements, X10 to X18 their squares,
    X19 and X20 the cubes of X5 and X8, and X21 to X56 the products (1, 2), (1, 3), ..., (8, 9).
    This design is our reconstruction. With `raw`, the frame holds the nine measurements under
    their names, and y is the ozone concentration.

    From Breiman and Friedman (1985), as in the R package gss, except that the wind speed in
    row 92 is 7, as in the R package mlbench.
    """
    measured = _read("ozone.csv")
    response = measured.pop("ozone")
    if raw:
        return measured.assign(y=response)
    main = _standardise(measured.to_numpy(float))
    products = [first * second for first, second in combinations(main.T, 2)]
    terms = np.column_stack([main, main**2, main[:, [4, 7]] ** 3, *products])
    return _frame(_standardise(terms), _standardise(np.log(response.to_numpy(float))))


def nott_kohn(
    seed: int | np.random.SeedSequence | np.random.Generator = 0, n: int = 50
) -> pd.DataFrame:
    """One draw from the simulation of Nott and Kohn (2005), with 15 predictors.

    X1 to X10 are standard normal. X11 to X15 each add standard normal noise to
    0.3·X1 + 0.5·X2 + 0.7·X3 + 0.9·X4 + 1.1·X5. The response is
    4 + 2·X1 − X5 + 1.5·X7 + X11 + 0.5·X13, plus normal noise with a standard deviation of 2.5.
    """
    if not isinstance(seed, np.random.SeedSequence | np.random.Generator):
        seed = whole_number("seed", seed, 0)
    n = whole_number("n", n, 1)
    require_memory("n", n, 8 * 3 * 15)
    random = np.random.default_rng(seed)
    free = random.standard_normal((n, 10))
    shared = free[:, :5] @ [0.3, 0.5, 0.7, 0.9, 1.1]
    X = np.column_stack([free, shared[:, None] + random.standard_normal((n, 5))])
    return _frame(X, 4 + X[:, [0, 4, 6, 10, 12]] @ [2, -1, 1.5, 1, 0.5] + random.normal(0, 2.5, n))


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open() as file:
        return pd.read_csv(file)


def _standardise(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(0)) / values.std(0, ddof=1)


def _frame(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    names = [f"X{place}" for place in range(1, X.shape[1] + 1)]
    return pd.DataFrame(np.column_stack([X, y]), columns=[*names, "y"])
