"""Write the tests' sample of a fit in the current format version.

    python -m scripts.write_saved_fit

Run it when the format changes, until that version is released. From then on its file is fixed.
"""

import json

import pepjax as pj
from pepjax.posterior.storage import VERSION
from tests.examples import REFERENCE, mixed

FORMULA = "y ~ x * relevel(g, ref='b') + I((x - mean(x))^2) + poly(x^3, 2) + z:I(x > 0 & h == 'no')"


def main() -> None:
    frame, path = mixed(), REFERENCE / f"version-{VERSION}.pepjax"
    search = pj.MC3(chains=2, iterations=500, keep=8)
    fit = pj.select(FORMULA, frame[:60], weights="z", heredity=True, search=search)
    fit.save(path)
    expected = {
        "inclusion": fit.inclusion.to_dict(),
        "r_hat": fit.diagnostics.r_hat.max(),
        "new": frame[60:64].to_dict("list"),
        "prediction": fit.predict(frame[60:64]).tolist(),
    }
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
