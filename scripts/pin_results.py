"""Write tests/reference/pinned.json: one analysis for each prior, family and search.

tests/test_pinned.py holds later releases to it. Rerun this only to correct a wrong result.
"""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pepjax as pj

PINNED = Path(__file__).parents[1] / "tests" / "reference" / "pinned.json"

_GAUSSIAN = (
    "JPEP ZPEP JEPP Intrinsic IBF EIBF GPrior HyperG HyperGN ZellnerSiow Robust LocalEB BIC "
    "PMOM PIMOM"
)
_OTHERS = "LPEP GPrior HyperG Robust LocalEB BIC"


def analyses() -> Iterator[tuple[str, str, pd.DataFrame, dict[str, Any]]]:
    """Each one's name, formula, data and options."""
    crime = pj.datasets.uscrime()
    crime = (crime - crime.mean()) / crime.std()
    formula = "y ~ M + Ed + Po1 + Po2 + Ineq + Prob"
    for name in _GAUSSIAN.split():
        yield name, formula, crime, {"prior": getattr(pj, name)()}
    variants: dict[str, dict[str, Any]] = {
        "JPEP, n* = 20": {"prior": pj.JPEP(20)},
        "ZPEP, n* = 20": {"prior": pj.ZPEP(20)},
        "always and weights": {"always": "Ed", "weights": np.exp(crime.Pop / 4), "max_size": 4},
        "MC3": {"search": pj.MC3()},
        "Metropolis": {"search": pj.MC3(moves="metropolis", iterations=300)},
        "Screen": {"search": pj.Screen(0.2)},
    }
    for name, options in variants.items():
        yield name, formula, crime, options
    yield "heredity", "y ~ Ed * Po1 * Ineq", crime, {"heredity": True}

    births = pj.datasets.birthwt()
    responses = {
        "binomial": "y ~ age + lwt + smoke + ht + offset(ui / 2)",
        "poisson": "ftv ~ age + smoke + ht + ui + offset(log(lwt))",
    }
    for family, formula in responses.items():
        for name in _OTHERS.split():
            options = {"family": family, "prior": getattr(pj, name)()}
            yield f"{family}, {name}", formula, births, options
        yield (
            f"{family}, MC3",
            formula,
            births,
            {"family": family, "search": pj.MC3(iterations=200)},
        )


def results(formula: str, data: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=pj.PepjaxWarning):
        fit = pj.select(formula, data, **options)
        coefficients = fit.coef()
        interval = fit.predict_interval(data[:2], kind="mean")
    return {
        "inclusion": fit.inclusion.tolist(),
        "inclusion_error": fit.inclusion_error.tolist(),
        "log_evidence": fit.log_evidence,
        "mean": coefficients["mean"].tolist(),
        "sd": coefficients["sd"].tolist(),
        "prediction": interval["mean"].tolist(),
        "width": (interval["upper"] - interval["lower"]).tolist(),
    }


if __name__ == "__main__":
    found = {name: results(*analysis) for name, *analysis in analyses()}  # type: ignore[arg-type]
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in found.items())
    Path(sys.argv[1] if sys.argv[1:] else PINNED).write_text("{\n" + ",\n".join(lines) + "\n}\n")
