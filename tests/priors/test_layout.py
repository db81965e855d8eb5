"""What the manual promises of where the statistics can be read."""

import functools
import importlib
import re

import pytest

from tests.examples import ROOT

PAGE = (ROOT / "docs" / "mathematics.md").read_text()
TABLE = PAGE.partition("| Equation | What it is | Where |\n|---|---|---|\n")[2].partition("\n\n")[0]


@pytest.mark.parametrize("row", TABLE.split("\n"))
def test_each_function_in_the_table_of_equations_cites_its_number(row):
    numbers = re.findall(r"\(\d+\)", row.split("|")[1])
    path, name = re.findall(r"`(\S+)\.py`, `(\S+)`", row)[0]
    module = importlib.import_module("pepjax." + path.replace("/", "."))
    cited = functools.reduce(getattr, name.split("."), module).__doc__
    assert numbers
    assert "equation" in cited.lower()
    assert [number for number in numbers if number not in cited] == []


def test_no_prior_mentions_a_speed_up():
    sources = list((ROOT / "pepjax" / "priors").glob("*.py"))
    words = re.compile("cost|batch|grid|series", re.IGNORECASE)
    assert sources
    assert [(path.name, word) for path in sources for word in words.findall(path.read_text())] == []
