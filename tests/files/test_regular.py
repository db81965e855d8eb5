"""A regular table is read as it is written. A guess that drops a row or changes a cell says so."""

import io

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.files.regular import is_regular
from tests.files.generated import R_DIALECTS, as_r_writes, awkward_table

WRITERS = {
    "pandas": lambda frame, seed: frame.to_csv(index=seed % 2 == 1),
    "pandas, all in quotes": lambda frame, _: frame.to_csv(index=False, quoting=1),
    "pandas, semicolons": lambda frame, _: frame.to_csv(index=False, sep=";", decimal=","),
    **{
        name: lambda frame, seed, name=name: as_r_writes(frame, name, seed % 2)
        for name in R_DIALECTS
    },
}


@pytest.fixture
def read(tmp_path):
    def read(text, **flags):
        (tmp_path / "data").write_bytes(text.encode())
        return pj.read_table(tmp_path / "data", **flags)

    return read


def same(found, expected):
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_dtype=False, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("writer", WRITERS)
def test_awkward_tables_come_back_the_same(read, writer):
    for seed in range(60):
        frame = awkward_table(seed)
        same(read(WRITERS[writer](frame, seed)), frame)


@pytest.mark.filterwarnings("ignore:Read the columns .* between tabs")
def test_awkward_tables_between_tabs(read):
    for seed in range(60):
        frame = awkward_table(seed)
        same(read(frame.to_csv(index=False, sep="\t")), frame)


@pytest.mark.parametrize(
    "columns",
    [
        {"rank": ["# 1", "##", "a", "b"], "y": [1, 2, 3, 4]},
        {"rank": ["# 1", "# 2", "# 1"], "y": [1, 2, 3]},
        {"y": [1, 2, 3], "flat": ["12 #A", "7 #B", "12"]},
        {"# of kids": [1, 2, 0], "y": [1.5, 2, 3]},
        {"y": [1.2, 2], "era": ["'80s", "'90s"], "who": ["kids'", "adults"]},
        {"y": [1, 2], "c": ["'a'", "'b'"]},
        {"id": [*"pqr"], "No.": [np.nan, 2, 3]},
        {"y": [1, 2], "c": ['a\\"\nb\\" c', "d"]},
    ],
    ids=lambda _: "",
)
def test_signs_in_a_regular_table_are_data(read, columns):
    same(read(pd.DataFrame(columns).to_csv(index=False)), columns)


def test_sodium_is_a_label(read):
    found = read("c,y\nNa,1\nNan,Na\nNA,Nan\nK,4\n")
    same(found, {"c": ["Na", "Nan", np.nan, "K"], "y": [1, np.nan, np.nan, 4]})


def test_a_column_of_labels_may_look_like_numbers_with_comments(read):
    assert list(read("c,y\n1,5\n# 2,6\n3,7\n", factor="c").c) == ["1", "# 2", "3"]
    assert list(read("c,y\n1,5\n# 2,6\n3,7\n", drop="c").y) == [5, 6, 7]
    with pytest.raises(pj.InputError, match="row 3 holds '12 #A'"):
        read("y,c\n1,5\n2,12 #A\n3,7\n")


def test_a_comment_on_top_leaves_the_labels_alone(read):
    text = "# by hand\nc,y,d,e\n# 1,1,'80s,12 #A\na,2,kids',x\n##,3,b,x\nb,4,b,x\n"
    found = read(text)
    assert list(found.c) == ["# 1", "a", "##", "b"]
    assert (found.d[0], found.e[0]) == ("'80s", "12 #A")
    assert list(read("# by hand\ny,a,b\n1.2,'80s,kids'\n2,x,z\n").b) == ["kids'", "z"]


@pytest.mark.parametrize(
    ("text", "caution"),
    [
        ("y,a\n1,2\n#3,4\n5,6\n", "In row 3, # .* skipped"),
        ("y,a\n1,2\n# note\n5,6\n# end\n", "In row 3 and 1 more, # .* skipped"),
        ("y,a\n1,2 # sure\n5,6\n", "In row 2, # .* cut"),
        ("# by\ny a\n1 2\n# hand\n5 6\n", "In row 4, # .* skipped"),
        ("y a\n1 2 #sure\n5 6\n", "In row 2, # .* cut"),
        ("# by hand, 2020\ny,a\n1,2\n5,6\n", "In row 1, # .* skipped"),
        ("# by hand\n# y,a\n1,2\n5,6\n", "In row 2, # .* cut"),
        ("Incomes, by town.\ny,a\n1,2\n5,6\n", "row 2, and what stands above was skipped"),
        ("y,a\n1,2\n,\n5,6\n", "empty in row 3"),
        ('y,a\n1,2\n5,6\n"",""\n', "empty in row 4"),
        ("y,a\n-,-\n1,2\n5,6\n", "Row 2 seems to hold units"),
        ("y,a\nkg,m/s2\n1,2\n5,6\n", "Row 2 seems to hold units"),
        ("y a\n[mm] -\n1 2\n5 6\n", "Row 2 seems to hold units"),
        (",y,a\n,(s),\n0,1,2\n1,5,6\n", "Row 2 seems to hold units"),
    ],
    ids=lambda _: "",
)
def test_a_guess_says_so(read, text, caution):
    with pytest.warns(pj.PepjaxWarning, match=caution):
        same(read(text), {"y": [1, 5], "a": [2, 6]})


def test_single_quotes_and_savetxt_are_guesses(read):
    with pytest.warns(pj.PepjaxWarning, match="Single quotes .* row 2"):
        same(read("y,c\n1,'a, b'\n2,O'Neil\n"), {"y": [1, 2], "c": ["a, b", "O'Neil"]})
    np.savetxt(stream := io.StringIO(), [[1, 2], [5, 6]], delimiter=",", header="y,a")
    with pytest.warns(pj.PepjaxWarning, match="In row 1, #"):
        same(read(stream.getvalue()), {"y": [1, 5], "a": [2, 6]})


def test_a_first_row_of_gaps_is_no_row_of_units(read):
    assert len(read("y,a\nNA,NA\n1,2\n5,6\n")) == 3
    assert len(read("y,a\n-,-\n1,2\n5,6\n", missing_values="-")) == 3
    assert len(read("c,y,a\np,-,-\nq,1,2\nq,5,6\n")) == 3
    with pytest.raises(pj.InputError, match="row 2 holds 'lost'"):
        read("y,a\nlost,\n1,2\n5,6\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('a,b\n\n1,"x,\n""y"""', True),
        ('"a"\n"1",2\n"2",3\n', True),
        ("a\n1,2\n2,3\n", False),
        ("a,b\n1,2\n3\n", False),
        ('a,b\n1,5" nail\n', False),
        ('a,b\n1,"x"y\n', False),
        ('a,b\n1,"x\n2,3\n', False),
    ],
)
def test_what_is_regular(text, expected):
    assert is_regular(text.encode(), ",") is expected


def test_a_refusal_names_its_keywords(read):
    with pytest.raises(pj.InputError) as caught:
        read("1,2\n3,4\n")
    assert caught.value.options == ("header_row",)
    assert "header_row=" in str(caught.value)
