"""Write the tests' samples of fits in the current format version.

    python -m scripts.write_saved_fit [NAME ...]

Run it when the format changes, until that version is released. From then on its file is fixed.
Choose a fit that holds what is new in the version.
"""

import json
import sys

import pandas as pd

import pepjax as pj
from pepjax.storage.archive import VERSION
from tests.examples import REFERENCE


def with_groups() -> tuple[pj.Fit, pd.DataFrame]:
    frame = pj.datasets.uscrime()[["y", "Po1", "Ed", "Po2", "Ineq"]]
    return pj.select("y ~ . + group(Po1, Po2)", frame), frame[:4]


def with_a_link() -> tuple[pj.Fit, pd.DataFrame]:
    frame = pj.datasets.birthwt()[["y", "lwt", "ht"]][::3]
    return pj.select("y ~ .", frame, family="binomial", link="probit"), frame[:4]


def from_summaries() -> tuple[pj.Fit, pd.DataFrame]:
    frame = pj.datasets.uscrime()[["Po1", "Ed", "Po2", "Ineq", "y"]]
    joint = frame.corr()
    units = {"means": frame.mean(), "sds": frame.std()}
    return pj.select(pj.Summaries(joint.iloc[:4, :4], joint.y[:4], 47, **units)), frame[:4]


def overdispersed() -> tuple[pj.Fit, pd.DataFrame]:
    frame = pj.datasets.quine()[["y", "Eth", "Sex"]][::2]
    return pj.select("y ~ .", frame, family="negative-binomial"), frame[:4]


def with_clusters() -> tuple[pj.Fit, pd.DataFrame]:
    frame = pd.read_csv(REFERENCE / "responses.csv")[["a", "b", "cluster", "score"]]
    frame = frame.rename(columns={"score": "y"})
    return pj.select("y ~ . + (1 | cluster)", frame[:60]), frame[58:62]


def with_strata() -> tuple[pj.Fit, pd.DataFrame]:
    frame = pj.datasets.veteran()[["time", "event", "karno", "age", "cell", "prior"]][::2]
    formula = "Surv(time, event) ~ karno + age + strata(cell, prior)"
    return pj.select(formula, frame, family="cox"), frame[:4]


FITS = {
    "cox": with_strata,
    "clusters": with_clusters,
    "negative-binomial": overdispersed,
    "link": with_a_link,
    "summaries": from_summaries,
    "groups": with_groups,
}


def main() -> None:
    for name in sys.argv[1:] or FITS:
        fit, new = FITS[name]()
        path = REFERENCE / f"version-{VERSION}-{name}.pepjax"
        fit.save(path)
        expected = {
            "inclusion": fit.inclusion.to_dict(),
            "new": new.to_dict("list"),
        }
        if "event" in new:
            expected["survival"] = fit.survival(new, 50)["mean"].tolist()
        else:
            expected["log_predictive"] = fit.log_predictive(new, new.y).tolist()
        path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
