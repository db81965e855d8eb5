"""Every prior, family and search against the results of release 0.2.0."""

import numpy as np
import pytest

from scripts.pin_results import analyses, results
from tests.examples import reference, within_errors

ANALYSES = {name: analysis for name, *analysis in analyses()}
PINNED = reference("pinned")

DRAWS = 2000
"""No average rests on fewer effective draws."""


@pytest.mark.slow
@pytest.mark.parametrize("name", PINNED)
def test_pinned_results(name):
    found = {key: np.array(value) for key, value in results(*ANALYSES[name]).items()}
    pinned = {key: np.array(value) for key, value in PINNED[name].items()}
    error = np.hypot(found["inclusion_error"], pinned["inclusion_error"])
    within_errors(found["inclusion"], pinned["inclusion"], error, 1e-9)
    is_exact = not error.any()
    assert found["log_evidence"] == pytest.approx(
        pinned["log_evidence"], abs=1e-9 if is_exact else 0.03
    )
    noise = 0.0 if is_exact and "family" not in ANALYSES[name][2] else DRAWS**-0.5
    for key, scale in ("mean", "sd"), ("sd", "sd"), ("prediction", "width"):
        within_errors(found[key], pinned[key], noise * pinned[scale], 1e-7)
    within_errors(found["width"], pinned["width"], DRAWS**-0.5 * pinned["width"])
