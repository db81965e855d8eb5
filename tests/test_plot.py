import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from tests.examples import small

X, Y = small()
FRAME = pd.DataFrame(X, columns=["cost in $ or $^", "a very long name " * 6, *"cdef"])


@pytest.fixture(scope="module")
def fit():
    return pj.select(FRAME, Y, search=pj.MC3(iterations=2000))


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def test_inclusion(fit):
    ax = plt.subplots()[1]
    assert pj.plot.inclusion(fit, ax) is ax
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], fit.inclusion)
    assert len(ax.get_legend().get_texts()) == 3


def test_models_and_their_size(fit):
    holds = pj.plot.models(fit, 5).collections[0].get_array()
    assert tuple(FRAME.columns[holds[:, 0] > 0]) == fit.map_model
    heights = [bar.get_height() for bar in pj.plot.model_size(fit).patches]
    np.testing.assert_allclose(heights, fit.model_size.posterior)


def test_coefficients_show_their_mass_at_zero(fit):
    spikes = [ax.lines[0].get_ydata()[1] for ax in pj.plot.coefficients(fit).axes]
    np.testing.assert_allclose(spikes, 1 - fit.inclusion)


def test_residuals(fit):
    np.testing.assert_allclose(
        pj.plot.residuals(fit).axes[1].lines[0].get_ydata(), Y - fit.predict()
    )


def test_chains(fit):
    np.testing.assert_allclose(
        pj.plot.chains(fit).axes[3].lines[0].get_ydata(), fit.diagnostics.r_hat
    )
    with pytest.raises(pj.InputError, match="no chains"):
        pj.plot.chains(pj.select(X, Y))


def test_sensitivity_and_comparison():
    fits = [pj.select(FRAME, Y, prior=pj.JPEP(n_star=size)) for size in (40, 20)]
    assert [list(line.get_xdata()) for line in pj.plot.sensitivity(fits).lines] == [[20, 40]] * 6
    many = pj.sensitivity(FRAME, [Y, Y + X[:, 1], Y - X[:, 3]], n_star=[20, 40])
    ax = pj.plot.sensitivity(many)
    assert len(ax.collections) == 6
    drawn = sorted(line.get_ydata()[0] for line in ax.lines)
    np.testing.assert_allclose(drawn, sorted(many.xs(20, level="n_star").median()))
    table = pj.compare(FRAME, Y, [pj.JPEP(), pj.GPrior()])
    marks = pj.plot.comparison(table).collections[1].get_offsets()
    np.testing.assert_allclose(marks[:, 0], table["inclusion"]["g-prior"])
