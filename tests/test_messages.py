"""A remedy reads as keywords in Python, and as flags on a command line."""

import ast
import contextlib
import copy
import pickle
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.cli.main import main, pepjax
from pepjax.cli.settings import CHOICES
from pepjax.messages import Call, Either, Option, message_of

pytestmark = pytest.mark.filterwarnings("default::pepjax.PepjaxWarning")
PACKAGE = Path(pj.__file__).parent
FLAGS = {
    flag for command in pepjax.commands.values() for each in command.params for flag in each.opts
}
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["y", "a", "b"])
FRAME["is_up"] = (FRAME.y > 0) * 1


@pytest.fixture
def told(tmp_path, monkeypatch, capsys):
    """What a command writes on standard error."""
    monkeypatch.chdir(tmp_path)

    def told(frame, command):
        frame.to_csv("data.csv", index=False)
        with contextlib.suppress(SystemExit):
            main(shlex.split(command))
        return capsys.readouterr().err

    return told


@pytest.mark.parametrize(
    ("part", "in_python", "in_command"),
    [
        (Option("max_size"), "max_size", "--max-size"),
        (Option("trials", ...), "trials=", "--trials"),
        (Option("heredity", True), "heredity=True", "--heredity"),
        (Option("header_row", 1), "header_row=1", "--header-row 1"),
        (Option("missing_values", ""), 'missing_values=""', "--missing-values ''"),
        (Option("drop", ("é", 'b "c"')), r'drop=["é", "b \"c\""]', "--drop 'é' --drop 'b \"c\"'"),
        (Option("prior", Call("BIC")), "prior=BIC()", "--prior bic"),
        (
            Option("search", Call("MC3", "chains=8")),
            "search=MC3(chains=8)",
            "--search 'mc3(chains=8)'",
        ),
        (Either("Drop it", "Use " + Option("drop")), "Drop it", "Use --drop"),
    ],
)
def test_both_spellings_survive_a_copy_to_another_process(part, in_python, in_command):
    for kind in pj.InputError, pj.AccuracyError, pj.PepjaxWarning:
        fault = kind("{} " + part + ".")
        for each in fault, pickle.loads(pickle.dumps(fault)), copy.deepcopy(fault):
            assert type(each) is kind
            assert str(each) == f"{{}} {in_python}."
            assert message_of(each).for_command() == f"{{}} {in_command}."


def nodes():
    for path in PACKAGE.rglob("*.py"):
        if path.name != "messages.py":
            tree = ast.parse(path.read_text(encoding="utf-8"))
            docstrings = {each.value for each in ast.walk(tree) if isinstance(each, ast.Expr)}
            yield from ((path, each) for each in ast.walk(tree) if each not in docstrings)


def test_every_remedy_is_a_flag_and_none_is_plain_text():
    keywords = "|".join(flag[2:].replace("-", "_") for flag in FLAGS if flag.startswith("--"))
    spelled_out = re.compile(rf"(?<![\w(])({keywords})=|(?<![\w-])--[a-z]| max_size")
    named = set()
    for path, node in nodes():
        match node:
            case ast.Call(ast.Name("Option"), [ast.Constant(name), *value]):
                named.add(Option(name).flag)
                if value and isinstance(value[0], ast.Call) and name in CHOICES:
                    assert value[0].args[0].value in CHOICES[name].split(), path
            case ast.Constant(str(text)) if path.parent.name != "cli":
                assert not spelled_out.search(text), path
    assert named - FLAGS == {"--restart"}  # the experiments' flag: no command runs a study
    assert len(named) > 15


@pytest.mark.parametrize("name", ["prior=BIC()", "a max_size", "x trials=", "so Drop it"])
def test_a_column_named_like_an_option_keeps_its_name(told, name):
    text = told(FRAME.assign(**{name: np.nan}), "select data.csv --response y")
    assert f"In column '{name}'," in text
    assert f"`--drop '{name}'`" in text


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--response is_up --drop y", "regression, set --family binomial."),
        ("--response is_up --family binomial --prior bic", "Use --prior lpep, which"),
        (
            "--response y --prior lpep",
            "for --family binomial or poisson. For a Gaussian response, use --prior jpep.",
        ),
        ("--response y --offset a", "--offset is for --family binomial"),
        ("--response y --family binomial", "successes with --trials."),
        ("--response y --always a --max-size 0", "--max-size is 0"),
        ("--formula 'y ~ a * C(is_up)'", "Set --heredity."),
        ("--formula 'y ~ a + C(b)'", "Leave it out with --drop."),
        ("--response y --search 'enumerate(max_hours=1e-15)'", "Use --search mc3, limit"),
        ("--response y --prior 'jpep(n_star=4)'", "set --max-size to at most"),
    ],
)
def test_the_command_names_its_flags(told, flags, remedy):
    assert remedy in told(FRAME, f"select data.csv --no-coefficients {flags}")


def test_a_flag_of_another_command_is_named_with_it(told):
    text = told(FRAME, "sensitivity data.csv --response is_up --drop y --n-star 20")
    assert "set `pepjax select --family binomial`." in text


def test_the_keywords_that_read_table_offers_get_past_its_refusal(tmp_path):
    path = tmp_path / "data.csv"
    FRAME.assign(**{'a "b"': np.resize(["5%", "10%"], 30)}, c=[*range(29), "oops"]).to_csv(
        path, index=False
    )
    with pytest.raises(pj.InputError) as caught:
        pj.read_table(path)
    assert caught.value.options[:2] == ("factor", "missing_values")
    offered = ast.parse(f"f({str(caught.value).split('`')[1]})", mode="eval").body.keywords
    frame = pj.read_table(path, **{each.arg: ast.literal_eval(each.value) for each in offered})
    assert frame.c.isna().sum() == 1
    assert set(frame['a "b"']) == {"5%", "10%"}
