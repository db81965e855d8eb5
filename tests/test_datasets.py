import numpy as np

import pepjax as pj
from tests.examples import reference, split, within_errors
from tests.oracles import dense


def test_the_ozone_design_has_the_published_fits():
    X, y = split(pj.datasets.ozone())
    assert X.shape == (330, 56)
    for case in reference("pep")["ozone"]:
        fit = dense.Ridge(X[case["terms"]].to_numpy(), y.to_numpy())
        np.testing.assert_allclose(1 - fit.rss / fit.total, case["r2"], atol=1e-8)


def test_nott_kohn_has_the_stated_effects():
    X, y = split(pj.datasets.nott_kohn(0, n=20_000))
    design = np.insert(X.to_numpy(), 0, 1.0, 1)
    residual, slopes = dense.residualised(design, y.to_numpy())
    errors = 2.5 * np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    within_errors(slopes, [4, 2, 0, 0, 0, -1, 0, 1.5, 0, 0, 0, 1, 0, 0.5, 0, 0], errors)
    within_errors(residual.std(), 2.5, 2.5 / 200)
    shared = dense.residualised(design[:, 1:6], X.X15.to_numpy())[1]
    within_errors(shared, [0.3, 0.5, 0.7, 0.9, 1.1], 20_000**-0.5)
