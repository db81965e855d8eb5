import numpy as np
import pytest

import pepjax as pj
from pepjax.numerics import table
from tests.examples import ignore_cautions, small

XS, YS = map(np.array, zip(*(small(seed) for seed in range(5)), strict=True))


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    ("options", "usings"),
    [
        ({"prior": pj.ZPEP()}, ["average", "map"]),
        ({"prior": pj.JPEP(n_star=14), "always": "X4", "seed": 3}, ["median", ["X1"]]),
        ({"prior": pj.ZPEP(), "always": "X4"}, []),
        ({"prior": pj.EIBF(samples=3), "max_size": 2}, []),
        ({"prior": pj.PIMOM()}, []),
        ({"search": pj.MC3(iterations=2000)}, ["best"]),
    ],
)
def test_a_batch_equals_single_fits(options, usings):
    is_batched = "search" not in options and options["prior"] != pj.PIMOM()
    with pj.compilation("always" if is_batched else "never"):
        fits = pj.select_many(XS, YS, **options)
        for using in usings:
            fits.coef(using)
    assert sum(cases.size for _, cases in fits._outcome.batched) == 5 * is_batched
    for r in 0, 4:
        fit = pj.select(XS[r], YS[r], **options)
        np.testing.assert_allclose(fits.inclusion.loc[r], fit.inclusion, atol=1e-7)
        assert (fits.map_model[r], fits.median_model[r]) == (fit.map_model, fit.median_model)
        assert fits.log_evidence[r] == pytest.approx(fit.log_evidence, abs=1e-7)
        for using in usings:
            np.testing.assert_allclose(
                fits.predict(XS[0], using)[r], fit.predict(XS[0], using), atol=1e-6
            )


def test_a_replicate_that_fails_or_warns_does_not_spoil_the_others():
    X, y = XS.copy(), YS.copy()
    X[0, 3, 1], X[2, :, 4], y[3] = np.nan, y[2], y[3] + 1000
    with pytest.warns(pj.PepjaxWarning) as caught:
        fits = pj.select_many(X, y, prior=pj.ZPEP())
    assert "2 of 5 replicates failed, and hold NaN (0, 2)" in str(caught[0].message)
    assert "column 'X2'" in fits.failures[0]
    assert "exact linear function of 'X5'" in fits.failures[2]
    assert list(fits.warnings) == [3]
    assert fits.inclusion.isna().all(axis=1).tolist() == [True, False, True, False, False]
    clean = pj.select_many(XS, YS, prior=pj.ZPEP())
    np.testing.assert_allclose(fits.coef().loc[[1, 4]], clean.coef().loc[[1, 4]])


@pytest.mark.slow
@pytest.mark.parametrize("prior", [pj.ZPEP(), pj.JPEP(n_star=20), pj.HyperG()])
@pytest.mark.parametrize("when", ["never", "auto"])
def test_a_small_job_is_not_compiled(when, prior, compilations):
    with pj.compilation(when):
        fits = pj.select_many(XS[:, :, :5], YS, prior=prior)
        np.testing.assert_allclose(fits.coef().loc[2], fits[2].coef()["mean"], atol=1e-7)
    np.testing.assert_allclose(fits.inclusion.loc[2], fits[-3].inclusion, atol=1e-7)
    assert compilations == []


def test_more_replicates_and_other_hyper_parameters_compile_nothing(compilations, compiled):
    pj.select_many(XS, YS, prior=pj.ZPEP())
    compilations.clear()
    fits = pj.select_many(XS[0], np.tile(YS[0], (37, 1)), prior=pj.ZPEP(a=0.5))
    assert compilations == []
    assert fits.inclusion.std().max() < 1e-12


@ignore_cautions
def test_a_series_that_diverges_is_not_tabulated_ever_more_finely(monkeypatch):
    pieces, sample = [], table._sample
    monkeypatch.setattr(table, "_sample", lambda *given: pieces.append(given[-1]) or sample(*given))
    y = XS[0, :, 0] + YS[0] / 100
    fits = pj.select_many(XS[0], [y])
    assert max(pieces) <= 16
    np.testing.assert_allclose(fits.inclusion.loc[0], pj.select(XS[0], y).inclusion)


def test_bad_shapes_and_settings_are_not_blamed_on_replicates():
    with pytest.raises(pj.InputError, match="shape"):
        pj.select_many(XS, YS[:3])
    with pytest.raises(pj.InputError, match="n_star"):
        pj.select_many(XS, YS, prior=pj.JPEP(n_star=5))
