import bz2
import gzip
import io
import lzma
import sys
import tarfile
import types
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pepjax as pj
from pepjax.files import limits

SAMPLES = Path(__file__).parent / "samples"
TEXT = (SAMPLES / "plain.csv").read_bytes()
PLAIN = pd.read_csv(SAMPLES / "plain.csv")


@pytest.fixture
def read(tmp_path):
    def read(content, **flags):
        (tmp_path / "data").write_bytes(content)
        return pj.read_table(tmp_path / "data", **flags)

    return read


def zipped(content, **others):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in {"in/a.csv": content, "__MACOSX/._a.csv": b"x", **others}.items():
            archive.writestr(name, each)
    return stream.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("a.csv")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, tarred])
def test_packed_files(read, pack, monkeypatch):
    for content in TEXT, (SAMPLES / "plain.dta").read_bytes(), PLAIN.to_parquet():
        pd.testing.assert_frame_equal(read(pack(content)), PLAIN)
    with pytest.raises(pj.InputError, match="damaged"):
        read(pack(TEXT)[:-30])
    monkeypatch.setattr(limits, "MOST_BYTES", 50_000)
    packed = pack(TEXT + b"1,2,3\n" * 10_000)
    assert len(packed) < 5000
    with pytest.raises(pj.InputError, match="unpacked, is past the limit"):
        read(packed)


def test_archives_of_several_files(read):
    with pytest.warns(pj.PepjaxWarning, match=r"Read 'in/a\.csv'"):
        assert read(zipped(TEXT, README=b"About")).equals(PLAIN)
    content = zipped(TEXT, b=b"u,v\n1,2\n")
    with pytest.raises(pj.InputError, match=r"'in/a\.csv', 'b'.*sheet="):
        read(content)
    assert list(read(content, sheet="b")) == ["u", "v"]
    assert read(content, sheet="a.csv").equals(PLAIN)


def test_a_sheet_of_notes_is_passed_over(read):
    notes = [["no.", "name", "meaning"], [1, "y", "yield"], [2, "a", "area"], [3, "b", "depth"]]
    content = workbook(notes=notes, data=[list(PLAIN), *PLAIN.to_numpy().tolist()])
    with pytest.warns(pj.PepjaxWarning, match="Read the sheet 'data'"):
        assert read(content).equals(PLAIN)
    assert list(read(content, sheet="notes")) == notes[0]


def test_a_workbook_is_refused_by_its_own_limit(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["AN1000000"] = 1
    book.save(stream := io.BytesIO())
    with pytest.raises(pj.InputError, match="40 columns, past the limit of 33,554,432 cells"):
        read(stream.getvalue())


@pytest.mark.parametrize("names", [["id"], ["id", "wave"]])
def test_a_pandas_index_is_row_names(read, names):
    frame = PLAIN.assign(id=np.arange(24) ** 2, wave="x").set_index(names)[list(PLAIN)]
    pd.testing.assert_frame_equal(read(frame.to_parquet()), frame)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels(tmp_path, write):
    frame = pd.DataFrame({"g": [2, 1, np.nan, 3], "age": [30.0, 99, 41, 52], "s": [*"aba", ""]})
    labels = {"g": {1: "low", 2: "high", 3: "high", 4: "unused"}, "age": {99: "refused"}}
    write(frame, path := tmp_path / "data", variable_value_labels=labels)
    with pytest.warns(pj.PepjaxWarning, match="99 = 'refused'.*missing_values="):
        found = pj.read_table(path)
    assert list(found.g.cat.categories) == ["low", "high (2)", "high (3)"]
    assert (list(found.g.cat.codes), list(found.age)) == ([1, 0, -1, 2], [30, 99, 41, 52])
    assert list(found.s.isna()) == [False, False, False, True]
    for word in 99, "refused":
        np.testing.assert_array_equal(
            pj.read_table(path, missing_values=word).age, [30, np.nan, 41, 52]
        )
    assert list(pj.read_table(path, factor="age").age) == ["30", "refused", "41", "52"]


@pytest.mark.parametrize("write", [pyreadstat.write_xport, pyreadstat.write_por])
def test_transport_files(tmp_path, write):
    write(PLAIN, tmp_path / "data")
    np.testing.assert_allclose(pj.read_table(tmp_path / "data"), PLAIN, rtol=1e-14)


def test_sas_labels_come_from_the_catalogue_beside_the_data(tmp_path, monkeypatch):
    def read_catalogue(path):  # pyreadstat cannot write one
        assert path.read_bytes() == b"catalogue"
        return None, types.SimpleNamespace(value_labels={"SEX.": {1: "male", 2: "female"}})

    monkeypatch.setattr(pyreadstat, "read_sas7bcat", read_catalogue)
    path = tmp_path / "trial.sas7bdat"
    pyreadstat.write_sas7bdat(pd.DataFrame({"g": [2.0, 1]}), path, variable_format={"g": "SEX8."})
    assert list(pj.read_table(path).g) == [2, 1]
    (tmp_path / "formats.sas7bcat").write_bytes(b"catalogue")
    assert list(pj.read_table(path).g) == ["female", "male"]


def test_the_kinds_of_column_that_r_saves():
    expected = {
        "y": [1.5, np.nan, 3.25],
        "n": [1, 2, np.nan],
        "g": pd.Categorical(["low", None, "high"], ["low", "high"]),
        "ok": [1, np.nan, 0],
        "s": ["Köln", None, "b"],
        "day": pd.to_datetime(["2021-03-01", None, "2021-03-03"]),
        "z": [-1, 0, 1],
        "m.u": [1, 2, 3],
        "m.v": [4, 5, 6],
        "h": pd.Categorical(["yes", "no", "yes"]),
    }
    found = pj.read_table(SAMPLES / "kinds.rds")
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected, [*"pqr"]), check_dtype=False)
    assert list(found.g.cat.categories) == ["low", "high"]


def test_r_workspaces():
    path = SAMPLES / "two_tables.rda"
    with pytest.raises(pj.InputError, match=r"'first', 'second'.*sheet="):
        pj.read_table(path)
    assert pj.read_table(path, sheet="first").to_dict("list") == {"y": [1, 2], "a": [3, 5]}
    assert pj.read_table(path, sheet="second").to_dict("list") == {"y": [7, 8], "b": [9, 9.5]}
    with pytest.raises(pj.InputError, match="no data frame"):
        pj.read_table(SAMPLES / "vector.rds")


@pytest.mark.parametrize(
    ("name", "module", "program"),
    [("plain.dta", "pyreadstat", "Stata"), ("kinds.rds", "rdata", "R")],
)
def test_a_cut_file_and_an_absent_library(read, monkeypatch, name, module, program):
    content = (SAMPLES / name).read_bytes()
    with pytest.raises(pj.InputError, match=f"Cannot read this {program} file"):
        read((gzip.decompress(content) if program == "R" else content)[:-100])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pj.InputError, match=rf'of {program} .*pip install "pepjax\[formats\]"'):
        read(content)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_labels_that_only_spell_their_numbers(tmp_path, write):
    frame = pd.DataFrame({"years": [8.0, 12, 16], "top": [8.0, 12, 16], "coded": [1.0, 2, 3]})
    labels = {
        "years": {8: "8", 12: " 12", 16: "16.0", 99: "refused"},
        "top": {8: "8", 12: "12", 16: "16 or more"},
        "coded": {1: "8", 2: "12", 3: "16"},
    }
    write(frame, path := tmp_path / "data", variable_value_labels=labels)
    with pytest.warns(pj.PepjaxWarning, match="'top' is read as numbers.*: 16 = '16 or more'"):
        found = pj.read_table(path)
    assert found[["years", "top"]].equals(frame[["years", "top"]])
    assert list(found.coded.cat.categories) == ["8", "12", "16"]
    assert list(pj.read_table(path, factor="top").top) == ["8", "12", "16 or more"]


def test_an_old_stata_file_whose_unused_byte_is_set(read):
    PLAIN.to_stata(stream := io.BytesIO(), version=114, write_index=False)
    content = stream.getvalue()
    assert read(content[:3] + b"\1" + content[4:]).equals(PLAIN)


@pytest.mark.parametrize("name", ["session.rda", "session_ascii.rda"])
def test_a_data_frame_among_other_objects(name):
    """Beside it are functions, one compiled,
    a glm fit without its family's code, a table, raw bytes and 600 numbers.
    """
    with pytest.warns(pj.PepjaxWarning, match="Read the table 'd', of the objects"):
        found = pj.read_table(SAMPLES / name)
    assert found.to_dict("list") == {"y": [1, 0, 1, 1, 0, 0], "a": [3, 5, 2, 8, 1, 9]}


def test_data_frames_inside_lists():
    """The file holds study = list(note = "x", data = <frame>, more = list(<model frame>))."""
    with pytest.warns(pj.PepjaxWarning, match=r"Read the table 'study\$data', of .*sheet="):
        assert list(pj.read_table(SAMPLES / "list.rda")) == ["y", "a"]
    found = pj.read_table(SAMPLES / "list.rda", sheet="study$more$1")
    assert found.to_dict("list") == {"a": [3, 5, 2, 8, 1, 9]}
