"""The flags that a message offers are run, and must get as far as the fit."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pepjax as pj
from pepjax.cli.main import main

pytestmark = pytest.mark.filterwarnings("default::pepjax.PepjaxWarning")
SAMPLES = Path(__file__).parent / "samples"
PLAIN = pd.read_csv(SAMPLES / "plain.csv")
TEXT = PLAIN.to_csv(index=False)


class Reached(BaseException):
    """Carries the data that `select` was called with."""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The data, or None if they are refused; and the messages."""

    def select(*data, **_):
        raise Reached(data)

    def run(content, flags="", target="--response y"):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        with pytest.raises((Reached, SystemExit)) as stop:
            main(["select", str(tmp_path / "data"), *shlex.split(f"{target} {flags}")])
        return stop.value.args[0] if stop.type is Reached else None, capsys.readouterr().err

    monkeypatch.setitem(vars(pj), "select", select)
    return run


def with_columns(**columns):
    return PLAIN.assign(**{name: np.resize(each, 24) for name, each in columns.items()})


def text_with(**columns):
    return with_columns(**columns).to_csv(index=False)


def sample(name):
    return (SAMPLES / name).read_text()


DAYS = pd.date_range("2021-03-01", periods=24)
REFUSED = {
    "--missing-values ''": sample("na_level.csv"),
    "--factor dose": sample("none_dose.csv"),
    "--drop note": sample("empty_column.csv"),
    "--drop day": text_with(day=DAYS),
    "--factor day": with_columns(day=DAYS[:3]).to_parquet(),
    "--drop 'first name'": text_with(**{"first name": [f"n{j}" for j in range(24)]}),
    "--missing-values -inf --missing drop": text_with(c=[*range(23), "-Inf"]),
    "--drop max_size": text_with(max_size=[""]),
    "--drop c": text_with(c=[f"{j}%" for j in range(24)]),
    "--factor c": text_with(c=["5%", "10%"]),
    "--missing-values 'oops,?' --missing drop": text_with(
        c=[*range(23), "oops"], d=["?", *range(23)]
    ),
    "--factor c --missing drop": text_with(c=[4, 6, 8, "rotary"], d=["", *range(23)]),
    "--missing-values . --missing drop": text_with(c=["NA", "EU", "AS"], d=[".", *range(23)]),
    "--missing-values '#DIV/0!'": text_with(y=[*range(23), "#DIV/0!"]),
    "--drop d --missing drop": text_with(c=["1", "2", "", ""], d=["", "", "1", "2"]),
    "--decimal .": with_columns(c=["1,234", "2,345"])
    .round()
    .to_csv(index=False, float_format="%d"),
    "--header-row 4": "Trial,2020,final\nSite,north,x,y\nBy,us\n" + TEXT,
}


@pytest.mark.parametrize("flag", REFUSED)
def test_each_offer_works(run, flag):
    data, message = run(REFUSED[flag])
    assert (data, message.count("\n")) == (None, 1)
    assert flag in message
    offers = re.findall("`(--.*?)`", message)
    assert set(re.findall(r"--\w[\w-]*", message)) == set(
        re.findall(r"--\w[\w-]*", " ".join(offers))
    )
    for offer in offers:
        assert run(REFUSED[flag], offer)[0] is not None


@pytest.mark.parametrize(
    ("content", "flags", "offer"),
    [
        (TEXT.replace(",", ";"), "--delimiter ,", "--delimiter ';'"),
        (TEXT.replace(",", " "), "--delimiter tab", "--delimiter space"),
        (TEXT.replace(",", ":"), "", "--delimiter :"),
        (TEXT.replace(",", ";").replace(".", ","), "--decimal .", "--decimal ,"),
    ],
)
def test_a_wrong_flag_is_put_right(run, content, flags, offer):
    assert f"`{offer}`" in run(content, flags)[1]
    np.testing.assert_array_equal(run(content, offer)[0][0], PLAIN[["a", "b"]])


def test_no_flag_is_offered_that_would_not_help(run):
    assert "--" not in run(TEXT + "1,2\n" + TEXT.partition("\n")[2])[1]
    assert "--" not in run(text_with(y=[*range(23), "about 3"]))[1]
    assert "--" not in run(text_with(c=[""]), target="--formula 'y ~ a + c'")[1]
    assert "`--drop c`" in run(text_with(c=[""]), target="--formula 'y ~ .'")[1]


def test_one_message_lists_every_column(run):
    columns = {f"k{j}": [""] for j in range(12)} | {
        "name": [f"n{j}" for j in range(24)],
        "note": [""],
        "dose": [*range(23), "lost"],
        "share": ["5%", "10%"],
        "age": ["", *range(23)],
    }
    _, message = run(content := text_with(**columns))
    assert all(f"'{name}'" in message for name in columns)
    (X, _), _ = run(content, re.search("`(.*?)`", message)[1])
    assert list(X) == ["a", "b", "dose", "share", "age"]


def test_words_that_may_be_levels(run):
    assert "'none'" in run(sample("none_dose.csv"))[1]
    assert "warning: In column 'dose', 'none'" in run(sample("none_dose.csv"), "--missing drop")[1]
    assert set(run(sample("none_dose.csv"), "--factor dose")[0][0].dose) == {"none", "10", "20"}
    (X, _), _ = run(sample("na_level.csv"), "--missing-values ''")
    assert set(X.region) == {"NA", "EU", "AS"}


def test_dates_that_make_a_factor_are_reported(run):
    data, message = run(sample("dates.csv"))
    offers = re.findall("`(.*?)`", message)
    assert (data is not None, offers) == (True, ["--factor day", "--drop day"])
    assert [run(sample("dates.csv"), offer)[1] for offer in offers] == ["", ""]


def test_a_response_with_value_labels_gives_its_codes(run, tmp_path):
    labels = {name: {1: "poor", 5: "good"} for name in "yg"}
    frame = with_columns(y=[1.0, 5, 5], g=[1.0, 5])
    pyreadstat.write_sav(frame, tmp_path / "sav", variable_value_labels=labels)
    (X, y), _ = run((tmp_path / "sav").read_bytes())
    assert (list(y[:3]), list(X.g[:2])) == ([1, 5, 5], ["poor", "good"])


@pytest.mark.parametrize(
    ("name", "write"), [("year", pd.DataFrame.to_parquet), ("rownames", pd.DataFrame.to_csv)]
)
def test_row_names_are_a_term_only_when_asked_for(run, name, write):
    content = write(PLAIN.set_axis(pd.Index(np.arange(24) ** 2, name=name)))
    for flags in "", f"--drop {name}":
        assert list(run(content, flags)[0][0]) == ["a", "b"]
    assert name not in run(content, target="--formula 'y ~ .'")[0][1]
    (_, frame), _ = run(content, target=f"--formula 'y ~ a + {name}'")
    assert list(frame[name][:3]) == [0, 1, 4]


def houses(gap):
    """Few houses have a pool, a fence and a shed, and those few all have two cars."""
    has = np.arange(24) < 5
    labels = {
        name: np.where(has, np.resize([*"ab"], 24), gap) for name in ("pool", "fence", "shed")
    }
    cars = np.where(has, 2, np.arange(24) % 3)
    return text_with(**labels, cars=cars, front=[*range(23), "NA"], same=[""])


@pytest.mark.parametrize("flags", ["", "--missing drop"])
def test_labels_that_are_mostly_na_cost_no_good_column(run, flags):
    _, message = run(houses("NA"), flags)
    assert set(re.findall(r"--drop (\w+)", message)) == {"same"}
    (X, _), _ = run(houses("NA"), f"{flags} {re.search('`(.*?)`', message)[1]}")
    assert list(X) == ["a", "b", "pool", "fence", "shed", "cars", "front"]
    assert set(X.pool) == {"a", "b", "NA"}


def test_a_constant_column_is_left_to_the_fit(run):
    assert list(run(text_with(c=[1], d=["same"]))[0][0]) == ["a", "b", "c", "d"]
