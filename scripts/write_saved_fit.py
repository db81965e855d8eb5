"""Write the tests' sample of a fit in the current format version.

    python -m scripts.write_saved_fit

Run it when the format changes, until that version is released. From then on its file is fixed.
Choose a fit that holds what is new in the version.
"""

import json

import pepjax as pj
from pepjax.storage.archive import VERSION
from tests.examples import REFERENCE

FORMULA = "cbind(y, others) ~ lwt + smoke + ptl + offset(scale(age) / 4)"


def main() -> None:
    frame, path = pj.datasets.birthwt()[::4], REFERENCE / f"version-{VERSION}.pepjax"
    frame = frame.assign(others=1 + frame.index % 8 // 4 - frame.y)
    fit, new = pj.select(FORMULA, frame, family="binomial", weights=1 + frame.index % 3), frame[:4]
    fit.save(path)
    expected = {
        "inclusion": fit.inclusion.to_dict(),
        "new": new.to_dict("list"),
        "log_predictive": fit.log_predictive(new, new.y).tolist(),
    }
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
