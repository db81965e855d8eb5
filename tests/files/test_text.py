import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.files import cells
from pepjax.files.delimited import even_columns
from pepjax.files.header import read_columns
from pepjax.files.lines import rows_of
from tests.files.generated import table_and_text

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def read(tmp_path):
    def read(text, **flags):
        (tmp_path / "data").write_bytes(text.encode())
        return pj.read_table(tmp_path / "data", **flags)

    return read


def same(found, expected):
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_dtype=False, rtol=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "write_table.txt",
        "comment_then_spaces.txt",
        "tab_before_last.dat",
        "plain.csv.gz",
        "plain.dta",
    ],
)
def test_the_plain_table_in_other_forms(name):
    same(pj.read_table(SAMPLES / name), pd.read_csv(SAMPLES / "plain.csv"))


@pytest.mark.parametrize("delimiter", [None, "space"])
@pytest.mark.parametrize("name", ["mixed_whitespace.txt", "merged_columns.txt"])
def test_spaces_and_tabs_together(name, delimiter):
    same(
        pj.read_table(SAMPLES / name, delimiter=delimiter), pd.read_csv(SAMPLES / name, sep=r"\s+")
    )


GUESSES = pytest.mark.filterwarnings("ignore:.*(start of a comment|Single quotes)")


@GUESSES
def test_random_dialects(read):
    for seed in range(150):
        frame, text, *_ = table_and_text(seed)
        same(read(text), frame)


@GUESSES
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# y a\n1.5 2\n3 4\n", {"y": [1.5, 3], "a": [2, 4]}),
        ("# by hand\n# y,a\n1.5,2\n3,4\n", {"y": [1.5, 3], "a": [2, 4]}),
        (
            "# a, b\nid,2019,2020\np,5,2\nq,3,4\n",
            {"id": [*"pq"], "2019": [5, 3], "2020": [2, 4]},
        ),
        ("#,y\n1,2.5\n2,3\n", {"#": [1, 2], "y": [2.5, 3]}),
        ("y,a\n1,2 # sure\n# 7,8\n#N/A,4\n", {"y": [1, np.nan], "a": [2, 4]}),
        ("c,y\nred,1\n#ff0000,2\nblue,3\n", {"c": ["red", "#ff0000", "blue"], "y": [1, 2, 3]}),
        ('c y\na 1\n#source: x\n"#3" 2\n', {"c": ["a", "#3"], "y": [1, 2]}),
        ("c y\n#1 5\n#2 6\n", {"c": ["#1", "#2"], "y": [5, 6]}),
        ("y,c\n1,Flat #3\n2,Flat # B\n", {"y": [1, 2], "c": ["Flat #3", "Flat # B"]}),
        ('y,c\n1,"a\n# b"\n2,d\n', {"y": [1, 2], "c": ["a\n# b", "d"]}),
        ('y,c\n1,5" nail\n# note\n2,6" nail\n', {"y": [1, 2], "c": ['5" nail', '6" nail']}),
        ('y,c,d\n1,"C:\\","x"\n2,"a\\"b","x"\n', {"y": [1, 2], "c": ["C:\\", 'a"b'], "d": [*"xx"]}),
        ("y,c\n1,'a, b'\n2,O'Neil\n", {"y": [1, 2], "c": ["a, b", "O'Neil"]}),
        (
            "y\thome town\n1\tNew York\n2\tLe Mans\n",
            {"y": [1, 2], "home town": ["New York", "Le Mans"]},
        ),
        ("y\tnet pay\n1\t1 200\n2\t3 400\n", {"y": [1, 2], "net pay": [1200, 3400]}),
        ("y\ta\n1.5\t\t2\n3.5\t\t4\n", {"y": [1.5, 3.5], "a": [2, 4]}),
        ("y a b\n1  3\n4 5 6\n7 8 \n", {"y": [1, 4, 7], "a": [np.nan, 5, 8], "b": [3, 6, np.nan]}),
        ("city\nNew York\nLe Mans\n", {"city": ["New York", "Le Mans"]}),
        ("g\ntype 1\ntype 2\nnone\n", {"g": ["type 1", "type 2", "none"]}),
        ("pay\n5 200\n7 400\n", {"pay": [5200, 7400]}),
        ('"x"\n"1" 2.5\n"2" 4\n', {"x": [2.5, 4]}),
        ("y a\n1,5 2,25\n3,5 4\n", {"y": [1.5, 3.5], "a": [2.25, 4]}),
        ("y a\n1.5D+01 2\n2.5d-01 4\n", {"y": [15, 0.25], "a": [2, 4]}),
        ("y\ta\n" + "1\t2\n" * 500 + "1 2\n", {"y": [1] * 501, "a": [2] * 501}),
    ],
    ids=lambda _: "",
)
def test_signs_that_have_two_meanings(read, text, expected):
    same(read(text), expected)


def test_a_close_call_is_reported(read):
    text = "y\tnote\ta\n1\t5\t\t2\n2\t7\t\t4\n"  # R's row names, and an empty column
    with pytest.warns(pj.PepjaxWarning, match="delimiter=.space"):
        same(read(text), {"y": [5, 7], "note": np.nan, "a": [2, 4]})
    same(read(text, delimiter="space"), {"y": [1, 2], "note": [5, 7], "a": [2, 4]})


def test_row_names_are_the_index(read):
    assert list(read('"y" "a"\n"p" 1 2\n"q" 3 4\n').index) == ["p", "q"]
    assert list(read("y a\n1962.25 1 2\n1962.75 3 4\n").index) == ["1962.25", "1962.75"]
    assert list(read('"1940" "1945"\n"p" 1 2\n"q" 3 4\n')) == ["1940", "1945"]


@GUESSES
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('y,c\n1,"a\n2,b\n3,c\n', "row 2.*quote left open"),
        ('y,c\n1,"a\n2,b\n3,"c\n4,d\n', "row 2.*quote left open"),
        ("y,a\n1.25,2,3\n-0.75,4,5\n3.15,6,7\n", "Row 2 has 3 cells"),
        ("1.5,north,2\n2.5,south,1\n3.5,north,4\n", "holds numbers, not names"),
        ("# c\n\ny,a\n\n1,2\n# d\n3,x\n4,5\n", "row 7 holds 'x'"),
        ("y,c\n" + "1,a\n" * 100 + "2,b\0\n3,c\n", "Row 102 holds a control character"),
    ],
    ids=lambda _: "",
)
def test_nothing_is_lost_silently(read, text, message):
    with pytest.raises(pj.InputError, match=message):
        read(text)


def test_missing_values(read):
    text = "y,region,n\nNA,NA,-99.0\n2,EU,3\n3,,?\n"
    found = read(text, missing_values=["?", -99])
    same(found, {"y": [np.nan, 2, 3], "region": ["NA", "EU", None], "n": [np.nan, 3, np.nan]})
    same(read(text, missing_values="?,-99"), found)
    assert list(read(text, missing_values="", factor="n", drop="y").n) == ["-99.0", "3", "?"]


def test_arrow_reads_what_the_slow_reader_does():
    random = np.random.default_rng(0)
    words = ["1", " 2.5 ", "", "", "x", '"a,b"', '"a""b"', '5"', '"q"r', '""', "é"]
    for _ in range(200):
        rows = [",".join(random.choice(words, 3)) + "\n" * random.integers(1, 3) for _ in range(6)]
        content = ("a,b,c\n1,2,3\n" + "".join(rows)).encode()
        fast, slow = even_columns(content, ",", 1), read_columns(rows_of(content, ","), 1)
        np.testing.assert_array_equal(fast.rows, slow.rows)
        for name in "abc":
            texts = [
                [cell.strip() for cell in each.by_name[name].to_pylist()] for each in (fast, slow)
            ]
            assert texts[0] == texts[1]


@pytest.mark.parametrize(("rows", "columns"), [(40_000, 2), (30, 1200)])
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ",", "na_rep": " NA"}])
def test_plain_numbers_are_exact_by_either_path(read, monkeypatch, rows, columns, dialect):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns))).add_prefix("x")
    frame = frame.mask(frame > 2).dropna(how="all")
    frame.to_csv(stream := io.StringIO(), index=False, **dialect)
    expected = frame.to_numpy()
    np.testing.assert_array_equal(read(stream.getvalue()), expected)
    monkeypatch.setattr(cells, "plain_numbers", lambda *_: {})
    np.testing.assert_array_equal(read(stream.getvalue()), expected)


@pytest.mark.parametrize(
    "flags",
    [{"decimal": ";"}, {"header_row": 0}, {"delimiter": 1}, {"drop": "w"}, {"factor": ["w"]}],
)
def test_bad_keywords(read, flags):
    with pytest.raises(pj.InputError, match=f"{next(iter(flags))}|no column 'w'"):
        read("y,a\n1,2\n", **flags)
