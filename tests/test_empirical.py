import numpy as np
import pytest

import pepjax as pj
from tests.examples import ignore_cautions, small
from tests.oracles import dense


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(("kind", "name"), [(pj.GPrior, "g"), (pj.JPEP, "delta"), (pj.ZPEP, "g")])
def test_the_optimum_against_a_grid(kind, name):
    X, y = small()

    def evidence(value):
        prior = kind(**{name: value})
        null = pj.log_marginal_likelihood(X, y, np.zeros(6), prior)[0] if kind is pj.ZPEP else 0
        return pj.select(X, y, prior=prior).log_evidence + null

    tuned = pj.empirical_bayes(X, y, kind(), name)
    grid = tuned.value * np.array([0.2, 0.7, 0.99, 1, 1.01, 1.5, 5, 100])
    values = [evidence(value) for value in grid]
    assert np.argmax(values) == 3
    assert tuned.log_evidence == pytest.approx(values[3], abs=1e-6)
    assert getattr(tuned.prior, name) == tuned.value


def test_an_evidence_without_a_peak_is_warned_of():
    X, y = small()
    with pytest.warns(pj.PepjaxWarning, match="no peak in g"):
        pj.empirical_bayes(X, dense.residualised(np.insert(X, 0, 1.0, 1), y)[0])


def test_a_prior_without_the_parameter_is_refused():
    with pytest.raises(pj.InputError, match="has no g or delta"):
        pj.empirical_bayes(*small(), pj.BIC())
