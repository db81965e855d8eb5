"""Write the tests' samples of fits in the current format version.

    python -m scripts.write_saved_fit

Run it when the format changes, until that version is released. From then on its file is fixed.
Choose a fit that holds what is new in the version.
"""

import json
import warnings

import numpy as np
import pandas as pd

import pepjax as pj
from pepjax.storage.archive import VERSION
from tests.examples import REFERENCE

FORMULA = "cbind(y, others) ~ lwt + smoke + ptl + offset(scale(age) / 4)"


def with_frequencies() -> tuple[pj.Fit, pd.DataFrame]:
    frame = pj.datasets.birthwt()[::4]
    frame = frame.assign(others=1 + frame.index % 8 // 4 - frame.y)
    return pj.select(FORMULA, frame, family="binomial", weights=1 + frame.index % 3), frame[:4]


def with_collinear_terms() -> tuple[pj.Fit, pd.DataFrame]:
    """A constant term, a copy in `always`, and two factors that share a level."""
    frame = pj.datasets.uscrime()[["y", "Ed", "Po1"]]
    g = np.resize(list("nuvuv"), len(frame))
    h = np.where(g == "n", "n", np.resize(list("pqr"), len(frame)))
    frame = frame.assign(year=1960, twice=2 * frame.Po1, g=g, h=h)
    with warnings.catch_warnings(action="ignore", category=pj.PepjaxWarning):
        return pj.select("y ~ .", frame, always=["Po1", "twice"]), frame[:4]


def main() -> None:
    for suffix, make in ("", with_frequencies), ("-collinear", with_collinear_terms):
        fit, new = make()
        path = REFERENCE / f"version-{VERSION}{suffix}.pepjax"
        fit.save(path)
        expected = {
            "inclusion": fit.inclusion.to_dict(),
            "new": new.to_dict("list"),
            "log_predictive": fit.log_predictive(new, new.y).tolist(),
        }
        path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
