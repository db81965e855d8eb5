"""Files whose columns have types: Parquet, and those of Stata, SPSS, SAS and R."""

import re
import tempfile
from pathlib import Path

from pepjax.errors import InputError
from pepjax.files.columns import Labelled
from pepjax.files.header import FileColumns
from pepjax.files.limits import MOST_FILE_CELLS, require_size
from pepjax.files.parquet import read_parquet
from pepjax.files.r_data import R_START, read_r_data
from pepjax.files.typed import library_for, typed_column, typed_columns
from pepjax.files.unpacking import Unpacked
from pepjax.messages import Option

_READSTAT = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]": ("Stata", "read_dta"),
    rb"\$FL[23]@\(#\)": ("SPSS", "read_sav"),
    rb"(?s).{40}ASCII SPSS PORT FILE": ("SPSS", "read_por"),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS", "read_xport"),
}


def read_binary(file: Unpacked, encoding: str | None) -> FileColumns | None:
    """The columns, if the content is of one of these kinds."""
    if file.content.startswith(b"PAR1") and file.content[4:5] == b"\x15":
        return read_parquet(file.content)
    if re.match(R_START, file.content):
        return read_r_data(file, encoding)
    for start, (program, reader) in _READSTAT.items():
        if re.match(start, file.content):
            return _readstat(file, program, reader, encoding)
    return None


def _readstat(file: Unpacked, program: str, reader: str, encoding: str | None) -> FileColumns:
    library = library_for("pyreadstat", program)
    read = getattr(library, reader)
    options = {} if encoding is None or reader == "read_por" else {"encoding": encoding}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        path.write_bytes(file.content)
        try:
            _, about = read(path, metadataonly=True, **options)
            require_size(about.number_rows or 0, about.number_columns)
            # Where the header gives no count, one row too many is enough for a refusal.
            most = 0 if about.number_rows else MOST_FILE_CELLS // max(about.number_columns, 1) + 1
            frame, about = read(path, dates_as_pandas_datetime=True, row_limit=most, **options)
            labels = about.variable_value_labels
            if file.catalogue is not None and program == "SAS":
                path.write_bytes(file.catalogue)
                catalogue = library.read_sas7bcat(path, **options)[1].value_labels
                formats = {_format_name(key): each for key, each in catalogue.items()}
                keys = {name: _format_name(key) for name, key in about.variable_to_label.items()}
                labels = {name: formats[key] for name, key in keys.items() if key in formats}
        except (library.ReadstatError, library.PyreadstatError, UnicodeError, TypeError) as fault:
            is_encoding = isinstance(fault, UnicodeError) or "encoding" in str(fault)
            advice = "Set " + Option("encoding", ...) + "." if is_encoding else "Is it damaged?"
            raise InputError(f"Cannot read this {program} file: {fault}. " + advice) from None
    require_size(*frame.shape)
    columns = [
        Labelled(column.mask(column == ""), labels[name])
        if labels.get(name)
        else typed_column(column)
        for name, column in frame.items()
    ]
    return typed_columns(frame.columns, columns)


def _format_name(text: str) -> str:
    """Of a SAS format, without its width, as in SEX8."""
    return text.rstrip("0123456789.").upper()
