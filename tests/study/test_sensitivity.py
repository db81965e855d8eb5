"""Each row is held to `select`, which integrates in another way."""

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.fast.ways import Plain, PowerSeries, SharedNodes
from pepjax.study.cases import Cases
from pepjax.study.outcome import Outcome
from pepjax.study.scoring import BySimulation
from tests.examples import crime, ignore_cautions, mixed, python, small

XS, YS = map(np.array, zip(*(small(seed) for seed in range(3)), strict=True))


@pytest.fixture
def ways(monkeypatch):
    """The class that did each case: a `Way`, `BySimulation`, or `Fit` for a single fit."""
    seen, together, fit = [], Outcome._together, Cases.fit

    def spy(self, attempt, bar):
        before = self._is_done.sum()
        together(self, attempt, bar)
        way = BySimulation if attempt.is_simulation else type(attempt.scoring.way.innermost)
        seen.extend([way] * (self._is_done.sum() - before))

    monkeypatch.setattr(Outcome, "_together", spy)
    monkeypatch.setattr(Cases, "fit", lambda *case: seen.append(pj.Fit) or fit(*case))
    return seen


def assert_rows(table, data, make, **options):
    for n_star, row in table.iterrows():
        with pj.compilation("never"):
            expected = pj.select(*data, prior=make(n_star=n_star), **options).inclusion
        pd.testing.assert_series_equal(row, expected, check_names=False, rtol=0, atol=2e-7)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    ("data", "make", "options", "way"),
    [
        (small(), pj.ZPEP, {"model_prior": pj.Bernoulli(np.linspace(0.2, 0.7, 6))}, "PowerSeries"),
        (small(), pj.JPEP, {"always": ["X4", "X2"], "max_size": 4, "seed": 7}, "PowerSeries"),
        (small(), pj.ZPEP, {"weights": np.linspace(1, 9, 40)}, "PowerSeries"),
        (small(p=15), pj.JPEP, {"max_size": 2}, "PowerSeries"),
        (("y ~ x * g + z * h", mixed(n=40)), pj.ZPEP, {"heredity": True}, "PowerSeries"),
        (crime(), pj.JPEP, {}, "PowerSeries"),
        (small(), pj.ZPEP, {"always": "X4"}, "Fit"),
        (small(), pj.IBF, {}, "Fit"),
        (small(p=30), pj.JPEP, {"max_size": 1}, None),
        (small(), pj.JPEP, {"search": pj.MC3(iterations=500), "seed": 2}, "Fit"),
    ],
)
def test_each_row_is_selects(data, make, options, way, ways, compilations):
    table = pj.sensitivity(*data, n_star=[40, 24, 33], prior=make(), **options)
    assert (table.index.name, list(table.index)) == ("n_star", [40, 24, 33])
    assert way is None or {each.__name__ for each in ways} == {way}
    assert compilations == []
    assert_rows(table, data, make, **options)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize(
    ("make", "options", "way"),
    [
        (pj.ZPEP, {}, PowerSeries),
        (pj.ZPEP, {"always": "X4"}, SharedNodes),
        (pj.JEPP, {}, Plain),
        (pj.ZPEP, {"integration": pj.MonteCarlo(1, 50)}, BySimulation),
    ],
)
def test_one_program_serves_every_data_set_and_size(
    make, options, way, ways, compiled, compilations
):
    X, y = XS[..., :4], YS
    table = pj.sensitivity(X, y, n_star=[20, 31], prior=make(), seed=[5, 6, 5], **options)
    assert table.index.names == ["replicate", "n_star"]
    pj.sensitivity(X[0], y[0], n_star=[22, 25, 39], prior=make(), **options)
    kernel = "jit(series_kernel)" if way is PowerSeries else "jit(select_kernel)"
    assert (ways, compilations.count(kernel)) == ([way] * 9, 1)
    assert_rows(table.loc[1], (X[1], y[1]), make, seed=6, **options)


@pytest.mark.slow
@ignore_cautions
@pytest.mark.parametrize("make", [pj.JPEP, pj.ZPEP])
def test_closer_and_closer_fits_go_to_finer_and_finer_rules(make, ways):
    signal = XS[0, :, 0] - XS[0, :, 2]
    ys = np.array([signal + (YS[0] - signal) * noise for noise in np.geomspace(1, 1e-4, 9)])
    ys = (ys - ys.mean(1, keepdims=True)) / ys.std(1, keepdims=True)
    table = pj.sensitivity(XS[0], ys, n_star=[25, 40], prior=make())
    assert set(ways) == {PowerSeries, pj.Fit}
    for r, y in enumerate(ys):
        assert_rows(table.loc[r], (XS[0], y), make)


def test_the_default_sizes():
    assert list(pj.sensitivity(*small(n=12, p=3)).index) == list(range(5, 13))
    sizes = pj.sensitivity(*small(n=400, p=2), max_size=1, always="X1").index
    assert (sizes[0], sizes[-1], len(sizes) <= 40) == (3, 400, True)


@pytest.mark.parametrize("always", [None, "X2"])
def test_a_singular_training_sample_spoils_only_its_own_row(always):
    X, y = small()
    X[:, 1] = np.arange(40) == 3
    with pytest.warns(pj.PepjaxWarning, match=r"At n\* = .*NaN.*X\* is singular"):
        table = pj.sensitivity(X, y, n_star=range(10, 41, 5), always=always)
    for n_star, is_lost in table.isna().all(axis=1).items():
        assert is_lost == (
            3 not in pj.JPEP(n_star=n_star).training_rows(40, 6, 0) if n_star < 40 else False
        )
    assert_rows(table.dropna(), (X, y), pj.JPEP, always=always)


def test_bad_data_sets_spoil_only_their_own_rows():
    X, weights = XS.copy(), np.ones((3, 40))
    X[0, 0, 0], weights[2, 5] = np.nan, 0
    with pytest.warns(pj.PepjaxWarning) as caught:
        table = pj.sensitivity(X, YS, n_star=30, weights=weights)
    assert [str(each.message)[:31] for each in caught] == [
        f"At (replicate, n*) = ({r}, 30) (1" for r in (0, 2)
    ]
    assert list(table.dropna().index) == [(1, 30)]


def test_warnings_come_once():
    X, y = small()
    X[0, 0] = np.nan
    with pytest.warns(pj.PepjaxWarning) as caught:
        pj.sensitivity(X, y + 30, n_star=[20, 25, 30], prior=pj.ZPEP(), missing="drop")
    dropped, distorted = (str(each.message) for each in caught)
    assert dropped.startswith("Dropped 1 of 40")
    assert distorted.startswith("At n* = 20, 25, 30 (3 of 3 rows): Z-PEP's intercept term")


@pytest.mark.slow
def test_uneven_draws_are_warned_of():
    with pytest.warns(pj.PepjaxWarning, match=r"At n\* = 5 \(1 of 2 rows\).*too uneven"):
        pj.sensitivity(*small(p=3), n_star=[5, 39], integration=pj.MonteCarlo(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_star": [20, 7]}, "needs n_star ≥ 8"),
        ({"n_star": range(20, 10**12)}, "n_star is 41"),
        ({"n_star": []}, "no sizes"),
        ({"n_star": [20.5]}, "whole number"),
        ({"n_star": "20"}, "whole number"),
        ({"prior": pj.GPrior()}, "no training sample"),
        ({"prior": pj.ZPEP}, "must be an object"),
        ({"prior": pj.ZPEP(20)}, "unset"),
        ({"search": "mc3"}, "must be an object"),
        ({"seed": [1, 2]}, "one for each"),
        ({"integration": pj.MonteCarlo(3)}, "improper"),
        ({"prior": pj.JPEP(delta=1e-30), "n_star": 20}, "too small"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.sensitivity(*small(), **options)


@pytest.mark.slow
def test_one_ordinary_sweep_and_a_few_data_sets_do_not_import_jax():
    script = (
        "import sys, numpy as np, pepjax as pj\n"
        "data = np.array([pj.datasets.nott_kohn(seed) for seed in range(3)])\n"
        "pj.sensitivity(data[0, :, :-1], data[0, :, -1], n_star=range(17, 51), prior=pj.ZPEP())\n"
        "pj.select_many(data[..., :-1], data[..., -1]).coef()\n"
        "print('jax' in sys.modules)"
    )
    assert python("-c", script, PEPJAX_COMPILATION="auto").strip() == "False"
