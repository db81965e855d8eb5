import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pepjax as pj
from tests.examples import ignore_cautions

CLEAN = pd.DataFrame(
    {
        "größe": [1.5, -2.25, 0.125, 4.0],
        "income": [1200.0, 35000.0, 999.0, 1234567.0],
        "city": ["Köln", "Bonn", "Köln", "São Paulo"],
    }
)
TEXT = CLEAN.to_csv(index=False)


def read(tmp_path, content, **hints):
    path = tmp_path / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return pj.read_table(path, **hints)


def written(method, frame=CLEAN, **options):
    getattr(frame, method)(stream := io.BytesIO(), **options)
    return stream.getvalue()


def grouped(mark):
    return CLEAN.assign(income=[f"{each:,.0f}".replace(",", mark) for each in CLEAN.income])


@ignore_cautions
@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        ),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", " , "),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("\n", "\n\n,,\n"),
        TEXT.replace("-", "−"),
        TEXT.replace(" ", "\u00a0"),
        "A study of incomes\n\n" + TEXT,
        "Incomes, 2020\n" + TEXT,
        "Incomes,,\n,,\n" + TEXT,
        "# made by hand\n" + TEXT,
        "sep=;\n" + TEXT.replace(",", ";"),
        CLEAN.to_csv(),
        CLEAN.to_csv(index_label=False),
        CLEAN.to_csv(index=False, sep=" "),
        CLEAN.to_csv(index=False, sep=";", decimal=","),
        grouped(",").to_csv(index=False),
        grouped(".").to_csv(index=False, sep=";", decimal=","),
        grouped("\u00a0").to_csv(index=False, sep="\t", decimal=","),
        written("to_excel"),
        written("to_excel", index=False, startrow=3, startcol=2),
        written("to_parquet"),
    ],
    ids=lambda _: "",
)
def test_files_as_people_save_them(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), CLEAN, check_dtype=False)


def test_a_guessed_code_page_is_reported(tmp_path):
    text = "доход,город\n1,Москва\n2,Новосибирск\n3,Екатеринбург\n"
    with pytest.warns(pj.PepjaxWarning, match="cp1251.*encoding="):
        assert list(read(tmp_path, text.encode("cp1251"))) == ["доход", "город"]


@ignore_cautions
def test_spellings_of_a_missing_value(tmp_path):
    cells = ["", "NA", "n/a", "NaN", "null", "None", "#N/A", ".", "-", "?", "1"]
    frame = read(
        tmp_path, "a,b\n" + "".join(f"{cell},{'None' if cell else 'drug'}\n" for cell in cells)
    )
    np.testing.assert_array_equal(frame.a, [np.nan] * 10 + [1])
    assert frame.b.notna().all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,oops\n5,6\n", "column 'b', row 3 holds 'oops'"),
        ("a;b\n1.234;2\n3.456;4\n", "row 2 holds '1.234'.*decimal="),
        ('a,b\n"1,234",2\n5,4\n', "decimal="),
        ("a,b\n1,5%\n2,5%\n3,6%\n", "unit"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Row 3 has 2 cells"),
        ("1,2\n3,4\n", "header_row="),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("a,,b\n1,2,3\n4,5,6\n", "Column 2 has no name"),
        ("", "no data"),
        (TEXT.encode().replace(b"Bonn", b"B\xf6nn"), "mostly UTF-8, but row 3"),
        (bytes(range(256)), "not text|cannot be read"),
        (written("to_excel")[:500], "damaged"),
        (written("to_parquet")[:500], "damaged"),
        ("c," * 10**6 + "c\n" + "1," * 10**6 + "1\n", "limit"),
    ],
    ids=lambda _: "",
)
def test_faults_name_their_cause(tmp_path, content, message):
    with pytest.raises(pj.InputError, match=message):
        read(tmp_path, content)


def test_flags_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "a;b\n1.234;2\n", decimal=",").a[0] == 1234
    assert read(tmp_path, "a;b\n1.234;2\n", decimal=".").a[0] == 1.234
    assert list(read(tmp_path, "2019,2020\n1,2\n", header_row=1)) == ["2019", "2020"]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for sheet in book.active, book.create_sheet("second"):
        for row in ["a", "b"], [1.234, "0,5"], [2.345, "1,5"]:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    with pytest.raises(pj.InputError, match="sheet="):
        read(tmp_path, stream.getvalue())
    assert read(tmp_path, stream.getvalue(), sheet="second").to_numpy().tolist() == [
        [1.234, 0.5],
        [2.345, 1.5],
    ]
    book.active["XFD1000000"] = 1
    book.save(stream := io.BytesIO())
    with pytest.raises(pj.InputError, match="limit"):
        read(tmp_path, stream.getvalue())
