import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pepjax as pj
from tests.examples import NAMES, ignore_cautions, small


@ignore_cautions
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:No features were")
@pytest.mark.parametrize("estimator", [pj.PEPRegressor(), pj.PEPSelector()])
def test_check_estimator(estimator):
    statuses = [result["status"] for result in check_estimator(estimator)]
    assert statuses.count("passed") > 40


def test_the_estimators_give_what_select_gives():
    X, y = small()
    frame, fit = pd.DataFrame(X, columns=NAMES), pj.select(X, y)
    np.testing.assert_allclose(pj.PEPRegressor().fit(frame, y).predict(frame), fit.predict())
    assert tuple(pj.PEPSelector().fit(frame, y).get_feature_names_out()) == fit.median_model


def test_pipelines_under_cross_validation():
    X, y = small(n=200)
    baseline = cross_val_score(LinearRegression(), X[:, [0, 2]], y, cv=3).mean()
    for steps in (
        (StandardScaler(), pj.PEPRegressor(pj.JPEP())),
        (pj.PEPSelector(), LinearRegression()),
    ):
        assert cross_val_score(make_pipeline(*steps), X, y, cv=3).mean() == pytest.approx(
            baseline, abs=0.03
        )


@pytest.mark.slow
def test_importing_everything_needs_no_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; from pepjax import *; select"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
