"""Small files that stand for huge tables are refused by their size, in a process of 4 GB."""

import bz2
import gzip
import io
import json
import lzma
import struct
import subprocess
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import pepjax as pj
from pepjax.files import limits

CHILD = """
import json, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import pepjax as pj
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        pj.read_table(path)
    except pj.InputError as fault:
        print(json.dumps([path.name, str(fault)]), flush=True)
"""
SMALL = pd.DataFrame({"y": [1.0, 2, 4], "a": [3.0, 5, 6]})


def parquet(column, **options):
    pq.write_table(pa.table({"c": column}), stream := io.BytesIO(), store_schema=False, **options)
    return stream.getvalue()


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [text])


def r_sequence(length, as_text=False):
    """As saveRDS(data.frame(id = seq_len(length))), or with as.character around it."""

    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(word):
        return ints(0x40009, len(word)) + word

    def compact(kind, code, state):
        about = [ints(1) + text(kind), ints(1) + text(b"base"), ints(13, 1, code)]
        return (
            ints(238) + b"".join(ints(2) + each for each in about) + ints(254) + state + ints(254)
        )

    column = compact(b"compact_intseq", 13, ints(14, 3) + struct.pack(">3d", length, 1, 1))
    if as_text:
        column = compact(b"deferred_string", 16, ints(2) + column + ints(13, 1, 0))
    attributes = {
        b"names": ints(16, 1) + text(b"id"),
        b"class": ints(16, 1) + text(b"data.frame"),
        b"row.names": ints(13, 2, -(2**31), -length),
    }
    pairs = b"".join(ints(0x402, 1) + text(name) + value for name, value in attributes.items())
    start = b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8"
    return gzip.compress(start + ints(0x313, 1) + column + pairs + ints(254))


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def row(*cells, times=1):
    return (
        f'<table:table-row table:number-rows-repeated="{times}">{"".join(cells)}</table:table-row>'
    )


def cell(value=None, times=1):
    start = f'<table:table-cell table:number-columns-repeated="{times}"'
    if isinstance(value, str):
        return f'{start} office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
    return start + (
        "/>" if value is None else f' office:value-type="float" office:value="{value}"/>'
    )


def ods(*rows):
    table = row(cell("y"), cell("a")) + row(cell(1), cell(3)) + "".join(rows)
    content = (
        '<office:document-content><office:body><office:spreadsheet><table:table table:name="s">'
        f"{table}</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def xlsx(cells, shared=""):
    openpyxl.Workbook().save(stream := io.BytesIO())
    with zipfile.ZipFile(stream) as book:
        members = {name: book.read(name) for name in book.namelist()}
    sheet = f"<worksheet><sheetData>{cells}</sheetData></worksheet>"
    texts = f"<sst><si><t>{shared}</t></si></sst>"
    return zipped(members | {"xl/worksheets/sheet1.xml": sheet, "xl/sharedStrings.xml": texts})


def with_row_count(write, path, place, form):
    """A small file whose header claims two hundred million rows."""
    write(SMALL, path)
    content = bytearray(path.read_bytes())
    path.unlink()
    struct.pack_into(form, content, place(content), 2 * 10**8)
    return content


def past_the_limits(folder):
    """Streams that are packed apart and then joined make one, which is quick to write."""
    rows = b"1,1,1,1,1,1,1,1\n" * 250_000
    far_cell = (
        '<row r="1"><c r="A1"><v>1</v></c></row><row><c s="0" r="XFD999999"><v>1</v></c></row>'
    )
    shared = "".join(f'<row><c r="A{j}" t="s"><v>0</v></c></row>' for j in range(1, 10_001))
    scratch = folder / "scratch"
    return {
        "dictionary.parquet": parquet(repeated("x" * 10**4, 10**6)),
        "lists.parquet": parquet(
            pa.ListArray.from_arrays([0, 10**6], repeated("x" * 10**4, 10**6))
        ),
        "sequence.rds": r_sequence(6 * 10**8),
        "strings.rds": r_sequence(10**7, as_text=True),
        "cells.gz": gzip.compress(rows) * 400,
        "blanks.xz": lzma.compress(rows.replace(b",", b" "), preset=0) * 400,
        "far.ods": ods(row(cell(), times=10**6), row(cell(times=90), cell(1))),
        "text.ods": ods(row(cell("x" * 10**4, times=2), times=10**6)),
        "far.xlsx": xlsx(far_cell),
        "text.xlsx": xlsx(shared, "x" * 10**6),
        "rows.dta": with_row_count(
            pyreadstat.write_dta, scratch, lambda c: c.index(b"<N>") + 3, "<i"
        ),
        "rows.sav": with_row_count(pyreadstat.write_sav, scratch, lambda _: 80, "<i"),
    }


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_each_is_refused_by_its_size(tmp_path):
    files = past_the_limits(tmp_path)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    child = subprocess.run([sys.executable, "-c", CHILD, tmp_path], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    refusals = dict(map(json.loads, child.stdout.splitlines()))
    assert refusals.keys() == files.keys()
    for name, message in refusals.items():
        assert "past the limit" in message, name
        assert "memory" not in message, name


@pytest.mark.parametrize("sign", ", \t")
@pytest.mark.parametrize("pack", [bz2.compress, lambda text: zipped({"a": text}), bytes])
def test_cells_are_counted_before_the_text_is_read(tmp_path, monkeypatch, pack, sign):
    monkeypatch.setattr(limits, "MOST_FILE_CELLS", 1000)
    text = f"y{sign}a\n".encode() + f"1.25{sign}2.5\n".encode() * 400
    (tmp_path / "data").write_bytes(pack(text))
    assert pj.read_table(tmp_path / "data").shape == (400, 2)
    (tmp_path / "data").write_bytes(pack(text * 2 + b"\1"))  # which reading would refuse first
    with pytest.raises(pj.InputError, match="past the limit"):
        pj.read_table(tmp_path / "data")


@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_in_parquet_is_measured_as_decoded(tmp_path, monkeypatch, encoding):
    options = {"use_dictionary": False, "column_encoding": {"c": encoding}} if encoding else {}
    (tmp_path / "data").write_bytes(parquet(["x" * 1000, "x" * 999] * 500, **options))
    monkeypatch.setattr(limits, "MOST_BYTES", 1_100_000)
    assert len(pj.read_table(tmp_path / "data")) == 1000
    monkeypatch.setattr(limits, "MOST_BYTES", 900_000)
    with pytest.raises(pj.InputError, match="past the limit"):
        pj.read_table(tmp_path / "data")


def test_values_of_a_fixed_length_in_parquet(tmp_path, monkeypatch):
    (tmp_path / "data").write_bytes(parquet(pa.array([b"x" * 1000] * 1000, pa.binary(1000))))
    monkeypatch.setattr(limits, "MOST_BYTES", 900_000)
    with pytest.raises(pj.InputError, match="past the limit"):
        pj.read_table(tmp_path / "data")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (r_sequence(3), {"id": [1, 2, 3]}),
        (r_sequence(3, as_text=True), {"id": [1, 2, 3]}),
        (
            ods(row(cell(2), cell(5), cell(times=16382)), row(cell(times=16384), times=10**6)),
            {"y": [1, 2], "a": [3, 5]},
        ),
    ],
    ids=["sequence", "strings", "a sheet padded to its end"],
)
def test_the_same_forms_within_the_limits(tmp_path, content, expected):
    (tmp_path / "data").write_bytes(content)
    assert pj.read_table(tmp_path / "data").to_dict("list") == expected


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_long_repeats_are_measured_before_they_are_kept(tmp_path, monkeypatch, pack):
    rows = 4000
    text = b"y,label\n" + b"".join(b"%d,%s\n" % (j % 7, b"a" * 999) for j in range(rows))
    (tmp_path / "data").write_bytes(pack(text))
    frame = pj.read_table(tmp_path / "data")
    assert frame.to_dict("list") == {"y": [j % 7 for j in range(rows)], "label": ["a" * 999] * rows}

    (tmp_path / "data").write_bytes(pack(text) * 12)
    monkeypatch.setattr(limits, "MOST_BYTES", 11 * len(text))
    tracemalloc.start()
    try:
        with pytest.raises(pj.InputError, match="unpacked, is past the limit"):
            pj.read_table(tmp_path / "data")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < limits.MOST_BYTES / 2


def test_long_runs_of_one_sign_are_read_in_one_pass(tmp_path):
    """A search that began again at each sign would take minutes."""
    long = "a" + "_" * 100_000
    frame = pd.DataFrame({"y": range(12), "g": [long, "b_ c", "BC"] * 4})
    with pytest.warns(pj.PepjaxWarning, match="look alike.*'BC', 'b_ c'"):
        pj.select("y ~ g", frame)

    remarks = "a" + " #" * 60_000 + ' "b"'
    (tmp_path / "data").write_text(f"y,g\n1,{remarks}\n2,c\n3,d\n")
    with warnings.catch_warnings(action="ignore"):
        assert list(pj.read_table(tmp_path / "data").y) == [1, 2, 3]

    (tmp_path / "data").write_bytes(xlsx("<c " * 50_000 + ' t="s" r="A1"' * 50_000, "a"))
    with pytest.raises(pj.InputError):
        pj.read_table(tmp_path / "data")
