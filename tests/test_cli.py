import io
import json

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.cli.main import main
from pepjax.cli.settings import CHOICES
from pepjax.priors.catalogue import PRIORS
from tests.examples import mixed, python

pytestmark = pytest.mark.filterwarnings("default::pepjax.PepjaxWarning")
FRAME = mixed().rename(columns={"z": "<b>=z$^$"})


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv", index=False)


def test_select_save_report_and_predict(tmp_path, capsys):
    flags = "--prior g-prior(g=30) --model-prior uniform --json --save fit --report page.html"
    main(["select", "data.csv", "--response", "y", *flags.split()])
    fit = pj.select("y ~ .", FRAME, prior=pj.GPrior(30), model_prior=pj.Uniform())
    printed = json.loads(capsys.readouterr().out)
    inclusion, table = printed["inclusion"], pd.DataFrame(printed["coefficients"]).T
    pd.testing.assert_frame_equal(table, fit.coef(signs=True), check_names=False)
    assert list(inclusion) == list(FRAME)[:-1]
    assert inclusion == pytest.approx(fit.inclusion.to_dict())
    page = (tmp_path / "page.html").read_text()
    assert (page.count("data:image/png"), "<b>=z" in page, "&lt;b&gt;=z" in page) == (
        6,
        False,
        True,
    )

    FRAME.iloc[:2, ::-1].to_csv("new.csv", sep=";", decimal=",", index=False)
    main(["predict", "fit", "new.csv"])
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(found, fit.predict_interval(FRAME[:2]))


def test_sensitivity(tmp_path, capsys):
    flags = "--n-star 30:60:15,90 --n-star 31 --prior zpep --always x --seed 3 --plot sweep.png"
    main(["sensitivity", "data.csv", "--response", "y", *flags.split()])
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="n_star")
    options = {"n_star": [30, 45, 60, 90, 31], "prior": pj.ZPEP(), "always": "x", "seed": 3}
    expected = pj.sensitivity("y ~ .", FRAME, **options)
    pd.testing.assert_frame_equal(found, expected, check_names=False)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_names_stay_text_in_a_spreadsheet(capsys):
    risky = ["=1+2", "+a", "-a", "@SUM(A1)"]
    plain = ["a=1", "a,=1"]
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(30, 7)), columns=["y", *risky, *plain])
    frame.to_csv("names.csv", index=False)
    main(["sensitivity", "names.csv", "--response", "y", "--n-star", "30"])
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="n_star")
    assert list(found) == [*(f"'{name}" for name in risky), *plain]
    np.testing.assert_allclose(found.loc[30], pj.select("y ~ .", frame).inclusion, atol=1e-6)


def test_coefficients_are_printed(capsys):
    main(["select", "data.csv", "--formula", "y ~ x + g", "--prior", "local-eb"])
    row = capsys.readouterr().out.split("Coefficients")[1].splitlines()[3].split()
    expected = pj.select("y ~ x + g", FRAME, prior=pj.LocalEB()).coef(signs=True).loc[row[0]]
    np.testing.assert_allclose(np.array(row[1:], float), expected, atol=5e-4)
    main(["select", "data.csv", "--formula", "y ~ x + g", "--no-coefficients"])
    assert "Coefficients" not in capsys.readouterr().out


def test_an_infinite_sd_is_null_in_json(capsys):
    FRAME[:4].to_csv("data.csv", index=False)
    main(["select", "data.csv", "--formula", "y ~ x", "--prior", "bic", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["coefficients"]["x"]["sd"] is None
    assert "variance is infinite" in printed["warnings"][-1]


def test_warnings_go_to_standard_error(capsys):
    FRAME.assign(x=[np.nan, *FRAME.x[1:]], note="ignored").to_csv("data.csv", index=False)
    main(
        [
            "select",
            "data.csv",
            "--formula",
            "y ~ . - note",
            "--missing",
            "drop",
            "--prior",
            "gprior",
        ]
    )
    printed = capsys.readouterr()
    assert printed.err == "warning: Dropped 1 of 90 rows, which had missing values.\n"
    assert "Most probable models" in printed.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("select nothing.csv --response y", "does not exist"),
        ("select data.csv", "--response or --formula"),
        ("select data.csv --response w", "no column 'w'"),
        ("select data.csv --response g", "must be real"),
        ("select data.csv --formula y~~x", "Cannot read|one response"),
        ("select data.csv --response y --prior flat", "--prior must be one of"),
        ("select data.csv --response y --prior jpep(g=1)", "Cannot use --prior"),
        ("select data.csv --response y --prior jpep(print(1))", "Cannot use --prior"),
        ("select data.csv --response y --save data.csv", "is the data file"),
        ("select data.csv --response y --report no/page.html", "Cannot write"),
        ("select data.csv --response y --seed x", "--seed"),
        ("sensitivity data.csv --response y --n-star 30:20", "--n-star must be"),
        ("sensitivity data.csv --response y --n-star 20:99999999999", "90 rows"),
        ("sensitivity data.csv --response y --prior bic", "no training sample"),
        ("sensitivity data.csv --response y --prior zpep(20)", "as --n-star"),
        ("sensitivity data.csv --response y --plot data.txt", "ends in .png"),
        ("predict data.csv data.csv", "not a saved pepjax fit"),
    ],
)
def test_a_fault_is_one_line(line, message, capsys):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    printed = capsys.readouterr()
    assert (stop.value.code != 0, printed.out, printed.err.count("\n")) == (True, "", 1)
    assert any(part in printed.err for part in message.split("|"))


def test_help_does_not_import_jax():
    script = (
        "import sys; from pepjax.cli.main import main; "
        "main(['select', '--help']); print('jax' in sys.modules)"
    )
    printed = python("-c", script)
    assert "--response" in printed
    assert printed.endswith("False\n")


@pytest.mark.slow
def test_the_compilation_cache_is_opt_in(tmp_path):
    line = "--cache cache select data.csv --formula y~x+h --prior bic --no-coefficients"
    assert "BIC" in python("-m", "pepjax", *line.split(), cwd=tmp_path, PEPJAX_COMPILATION="always")
    assert any(path.name.startswith("jit_") for path in (tmp_path / "cache").iterdir())


def test_levels_of_any_type_are_matched_in_a_file(capsys):
    frame = FRAME.assign(g=FRAME.g.map({"a": "01", "b": "1", "c": "x"}), h=FRAME.h == "yes")
    frame["k"] = np.arange(90) % 2 + 0.5
    fit = pj.select("y ~ C(g) + C(h) + C(k) + C(x > 0)", frame, prior=pj.GPrior())
    fit.save("fit")
    new = frame[frame.g == "01"]
    new.to_csv("new.csv", index=False)
    main(["predict", "fit", "new.csv", "--kind", "none"])
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], fit.predict(new)
    )


def test_bad_input_is_refused_before_jax_is_imported(tmp_path):
    FRAME.assign(x=np.nan).to_csv("empty.csv", index=False)
    lines = [
        "--cache cache select empty.csv --response y",
        "select data.csv --response g",
        "select data.csv --formula y~w",
        "select data.csv --formula y~log(x-9)",
        "select data.csv --response y --prior flat",
        "select data.csv --response y --always w",
        "predict data.csv data.csv",
    ]
    script = (
        "import sys; from pepjax.cli.main import main\n"
        f"for line in {lines}:\n"
        "    try: main(line.split())\n"
        "    except SystemExit as stop: print(stop.code, 'jax' in sys.modules)"
    )
    assert python("-c", script, cwd=tmp_path) == "1 False\n" * len(lines)


def test_every_prior_can_be_named():
    assert set(CHOICES["prior"].split()) == set(PRIORS)
    assert set(" ".join(CHOICES.values()).split()) <= set(pj.__all__)


def test_a_level_that_the_fit_knows_is_not_missing(capsys):
    frame = FRAME.assign(g=FRAME.g.map({"a": "NA", "b": "EU", "c": "AS"}))
    frame.to_csv("data.csv", index=False)
    flags = "--formula y~g+x --prior gprior --save fit"
    main(["select", "data.csv", "--missing-values", "", *flags.split()])
    capsys.readouterr()
    main(["predict", "fit", "data.csv", "--kind", "none"])
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"],
        pj.select("y ~ g + x", frame, prior=pj.GPrior()).predict(),
    )
