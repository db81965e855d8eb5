import io
import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.priors.catalogue import PRIORS, arguments
from tests.examples import REFERENCE, mixed, new_columns, reference, small

KEPT = REFERENCE / "version-1.pepjax"


def rewritten(tmp_path, name, change, kept=KEPT):
    path = tmp_path / "changed"
    with zipfile.ZipFile(kept) as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (small(), {"search": pj.MC3(iterations=2000)}),
        (small(), {"prior": pj.JPEP(n_star=14), "seed": 2**70}),
        (("y ~ poly(x, 2) + bs(z, df=4) + g", mixed()), {"weights": "z", "always": "g"}),
    ],
)
def test_a_loaded_fit_is_the_original(data, options, tmp_path):
    fit = pj.select(*data, **options)
    fit.save(tmp_path / "fit")
    new = mixed()[:3] if isinstance(data[0], str) else data[0][:3]
    for loaded in pj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert repr(loaded) == repr(fit)
        pd.testing.assert_frame_equal(
            loaded.predict_interval(new), fit.predict_interval(new), rtol=1e-10
        )
        pd.testing.assert_frame_equal(loaded.sample(20), fit.sample(20), rtol=1e-10)
    assert os.listdir(tmp_path) == ["fit"]


@pytest.mark.parametrize("kind", [*PRIORS.values(), pj.Quadrature, pj.MonteCarlo])
def test_every_setting_can_be_made_again(kind):
    assert kind(**json.loads(json.dumps(arguments(kind())))) == kind()


@pytest.mark.parametrize("version", ["2-binomial", 3, 4])
def test_a_binomial_fit_of_every_version_opens_for_good(version):
    """New rows find their trials and offset. Predictions come from about 30,000 draws."""
    fit, expected = (
        pj.load(REFERENCE / f"version-{version}.pepjax"),
        reference(f"version-{version}"),
    )
    assert fit.inclusion.to_dict() == pytest.approx(expected["inclusion"], abs=1e-12)
    found = fit.log_predictive(expected["new"], expected["new"]["y"])
    np.testing.assert_allclose(found, expected["log_predictive"], atol=0.01)


def test_a_fit_with_collinear_terms_opens_for_good():
    fit = pj.load(REFERENCE / "version-4-collinear.pepjax")
    expected = reference("version-4-collinear")
    assert fit.inclusion.to_dict() == pytest.approx(expected["inclusion"], abs=1e-12)
    found = fit.log_predictive(expected["new"], expected["new"]["y"])
    np.testing.assert_allclose(found, expected["log_predictive"], atol=1e-6)
    assert fit.coef().loc["twice", "sd"] == 0


@pytest.mark.parametrize("name", sorted(path.stem for path in REFERENCE.glob("version-5-*.pepjax")))
def test_each_kind_of_fit_of_version_5_opens_for_good(name):
    fit = pj.load(REFERENCE / f"{name}.pepjax")
    expected = reference(name)
    assert fit.inclusion.to_dict() == pytest.approx(expected["inclusion"], abs=1e-12)
    if "survival" in expected:
        found = fit.survival(expected["new"], 50)["mean"]
        np.testing.assert_allclose(found, expected["survival"], atol=0.01)
        return
    found = fit.log_predictive(expected["new"], expected["new"]["y"])
    np.testing.assert_allclose(found, expected["log_predictive"], atol=0.01)


@pytest.mark.parametrize("version", [1, 2])
def test_a_gaussian_fit_of_every_version_opens_for_good(version):
    fit, expected = (
        pj.load(REFERENCE / f"version-{version}.pepjax"),
        reference(f"version-{version}"),
    )
    assert fit.inclusion.to_dict() == pytest.approx(expected["inclusion"], abs=1e-12)
    assert fit.diagnostics.r_hat.max() == pytest.approx(expected["r_hat"])
    np.testing.assert_allclose(fit.predict(expected["new"]), expected["prediction"], rtol=1e-7)


@pytest.mark.parametrize("name", ["powers", "logic", "nesting", "bases", "dot"])
def test_an_old_fit_predicts_from_the_columns_it_was_fitted_on(name, tmp_path):
    stored = reference("version-1-formulas/expected")
    old, expected = pj.load(REFERENCE / f"version-1-formulas/{name}.pepjax"), stored["fits"][name]
    old.save(tmp_path / "again")
    for fit in old, pj.load(tmp_path / "again"):
        design = fit._problem.design
        np.testing.assert_allclose(
            new_columns(design, stored["new"]), expected["columns"], atol=1e-12
        )
        assert design.recipe.columns() == expected["labels"][1:]
    np.testing.assert_allclose(fit.predict(stored["new"]), expected["prediction"], rtol=1e-7)
    with zipfile.ZipFile(tmp_path / "again") as archive:  # so that release 0.1.0 refuses it
        assert json.loads(archive.read("manifest.json"))["version"] > 1


def test_a_step_that_no_formula_has(tmp_path):
    def change(text):
        return text.replace(b'"value": "mean"', b'"value": "eval"')

    with pytest.raises(pj.InputError, match=r"damaged.*unknown step"):
        pj.load(rewritten(tmp_path, "manifest.json", change, REFERENCE / "version-2.pepjax"))


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        pj.load(KEPT).save(tmp_path / "fit")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit", "old")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: content[:-10], "truncated"),
        (lambda content: content[:9000] + bytes([content[9000] ^ 1]) + content[9001:], "damaged"),
        (lambda content: b"", "not a saved"),
        (lambda content: pickle.dumps({}), "not a saved"),
    ],
)
def test_broken_and_foreign_files(change, message, tmp_path):
    (tmp_path / "fit").write_bytes(change(KEPT.read_bytes()))
    with pytest.raises(pj.InputError, match=message):
        pj.load(tmp_path / "fit")


def test_a_newer_file(tmp_path):
    path = rewritten(
        tmp_path, "manifest.json", lambda text: text.replace(b'"version": 1', b'"version": 99')
    )
    with pytest.raises(pj.InputError, match=r"version 99.*Upgrade"):
        pj.load(path)


def test_no_code_in_a_file_is_run(tmp_path):
    marker = tmp_path / "ran"
    code = f"open('{marker}', 'w')".encode()
    np.save(stream := io.BytesIO(), np.array([print], object))
    changes = {
        "manifest.json": lambda text: text.replace(b"log(z)", code),
        "0.npy": lambda _: stream.getvalue(),
    }
    for name, change in changes.items():
        with pytest.raises(pj.InputError, match="damaged"):
            pj.load(rewritten(tmp_path, name, change))
    assert not marker.exists()
