"""Files whose columns have types: Parquet, and those of Stata, SPSS, SAS and R."""

import importlib
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.files.columns import Labelled
from pepjax.files.header import Columns, named_columns
from pepjax.files.limits import require_bytes, require_size
from pepjax.files.unpacking import Unpacked

_READSTAT = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": ("Stata", "read_dta"),
    rb"\$FL[23]@\(#\)": ("SPSS", "read_sav"),
    rb"(?s).{40}ASCII SPSS PORT FILE": ("SPSS", "read_por"),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS", "read_xport"),
}
_R_WORKSPACE, _R_OBJECT = (
    rb"RD[XAB][23]\r?\n",
    rb"[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}",
)


def read_binary(file: Unpacked, encoding: str | None) -> Columns | None:
    """The columns, if the content is of one of these kinds."""
    if file.content.startswith(b"PAR1") and file.content[4:5] == b"\x15":
        return _parquet(file.content)
    if re.match(_R_WORKSPACE + b"|" + _R_OBJECT, file.content):
        return _r_data(file, encoding)
    for start, (program, reader) in _READSTAT.items():
        if re.match(start, file.content):
            return _readstat(file, program, reader, encoding)
    return None


def _library(module: str, program: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'A data file of {program} needs {module}: pip install "pepjax[formats]".'
        ) from None


def _columns(names: Any, columns: list[Any], row_names: Any = None) -> Columns:
    if not columns or not (rows := _length(columns[0])):
        raise InputError("The file has no data: its table is empty.")
    found = named_columns(list(map(str, names)), columns, np.arange(1, rows + 1))
    return found if row_names is None else found._replace(row_names=row_names)


def _length(column: Any) -> int:
    return len(column.codes if isinstance(column, Labelled) else column)


def _column(series: pd.Series) -> Any:
    """Text is typed as a text file's is."""
    if series.dtype.kind != "O" or pd.api.types.infer_dtype(series) != "string":
        return series
    return pa.chunked_array([pa.array(series.fillna("").to_numpy(object), pa.string())])


def _parquet(content: bytes) -> Columns:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        require_size(file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        require_bytes(sum(group.total_byte_size for group in groups))
        table = file.read()
    except (pa.ArrowException, OSError) as fault:
        raise InputError(f"The Parquet file is damaged: {fault}") from None
    listed = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index = [n for n in table.column_names if n in listed or n.startswith("__index_level_")]
    row_names = (
        table.select(index).to_pandas(ignore_metadata=True).set_index(index).index
        if index
        else None
    )
    table = table.drop_columns(index)
    columns = [
        column.cast(pa.string()).fill_null("")
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        else column.to_pandas()
        for column in table.columns
    ]
    return _columns(table.column_names, columns, row_names)


def _readstat(file: Unpacked, program: str, reader: str, encoding: str | None) -> Columns:
    library = _library("pyreadstat", program)
    read = getattr(library, reader)
    options = {} if encoding is None or reader == "read_por" else {"encoding": encoding}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(file.content)
        try:
            _, about = read(path, metadataonly=True, **options)
            require_size(about.number_rows or 0, about.number_columns)
            frame, about = read(path, dates_as_pandas_datetime=True, **options)
            labels = about.variable_value_labels
            if file.catalogue is not None and program == "SAS":
                path.write_bytes(file.catalogue)
                formats = library.read_sas7bcat(path, **options)[1].value_labels
                keys = {n: re.sub(r"[\d.]*$", "", f) for n, f in about.variable_to_label.items()}
                labels = {name: formats[key] for name, key in keys.items() if key in formats}
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as fault:
            is_encoding = isinstance(fault, UnicodeError) or "encoding" in str(fault)
            advice = "Set --encoding." if is_encoding else "Is it damaged?"
            raise InputError(f"Cannot read this {program} file: {fault}. {advice}") from None
    require_size(*frame.shape)
    columns = [
        Labelled(column.mask(column == ""), labels[name]) if labels.get(name) else _column(column)
        for name, column in frame.items()
    ]
    return _columns(frame.columns, columns)


def _r_data(file: Unpacked, encoding: str | None) -> Columns:
    library = _library("rdata", "R")
    classes = {
        "data.frame": _RTable,
        "factor": _r_factor,
        "Date": lambda days, _: pd.to_datetime(_r_numbers(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_r_numbers(seconds), unit="s"),
        "integer64": _r_long_integers,
        "haven_labelled": _r_labelled,
    }
    is_workspace = re.match(_R_WORKSPACE, file.content) is not None
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes that it reads as plain vectors
            parsed = library.parser.parse_data(file.content)
            found = library.conversion.convert(
                parsed, classes, default_encoding=encoding, force_default_encoding=bool(encoding)
            )
    except Exception as fault:  # the parser has no error of its own
        raise InputError(
            f"Cannot read this R file ({type(fault).__name__}: {fault}). If it is not damaged, "
            "save the data frame alone, with saveRDS."
        ) from None
    objects = found if is_workspace or isinstance(found, Mapping) else {file.sheet: found}
    tables = {name: t for name, each in (objects or {}).items() if (t := _r_table(each))}
    names = listing(tables, 30)
    if not tables:
        raise InputError("The R file holds no data frame, and no matrix with column names.")
    if file.sheet is not None and file.sheet not in tables:
        raise InputError(f"The R file has no table {file.sheet!r}, only {names}.")
    if file.sheet is None and len(tables) > 1:
        raise InputError(f"The R file holds the tables {names}. Choose one with --sheet.")
    if file.sheet is None and len(objects) > 1:
        warn([f"Read the table {names}, of the objects {listing(objects)}."])
    return tables[file.sheet or next(iter(tables))].columns()


class _RTable:
    """A data frame as R stores it: a named list of vectors or matrices."""

    def __init__(self, vectors: Any, attributes: Mapping[str, Any]) -> None:
        self.vectors, self.attributes = vectors, attributes

    def columns(self) -> Columns:
        if len(self.attributes.get("names", self.vectors)) > len(self.vectors):
            raise InputError("The data frame has two columns of one name. Rename or delete one.")
        pairs = [pair for each in dict(self.vectors).items() for pair in _r_columns(*each)]
        row_names = self.attributes.get("row.names")
        is_named = row_names is not None and np.asarray(row_names).dtype.kind in "UO"
        found = _columns(
            [name for name, _ in pairs],
            [column for _, column in pairs],
            pd.Index(np.asarray(row_names, object)) if is_named else None,
        )
        require_size(len(found.rows), len(pairs))
        return found


def _r_table(value: Any) -> _RTable | None:
    if getattr(value, "ndim", 0) == 2 and value.__class__.__name__ == "DataArray":
        rows, columns = (value.coords.get(name) for name in value.dims)
        if columns is not None:
            vectors = dict(zip(columns.values, value.values.T, strict=True))
            names = {"names": columns.values, "row.names": None if rows is None else rows.values}
            return _RTable(vectors, names)
    return value if isinstance(value, _RTable) else None


def _r_columns(name: str, value: Any) -> list[tuple[str, Any]]:
    """A matrix in a data frame gives several columns, named as write.table names them."""
    if isinstance(value, Labelled):
        return [(name, value)]
    if getattr(value, "ndim", 1) == 2 and value.shape[1] == 1:
        value = value[:, 0]
    if inner := _r_table(value):
        return [
            pair
            for key, each in inner.vectors.items()
            for pair in _r_columns(f"{name}.{key}", each)
        ]
    if getattr(value, "ndim", 1) == 2:
        return [
            pair for j, each in enumerate(value.T, 1) for pair in _r_columns(f"{name}.{j}", each)
        ]
    if isinstance(value, Mapping):
        value = list(value.values())
    if hasattr(value, "dtype") and value.dtype.kind in "biuf":
        value = _r_numbers(value)
    series = pd.Series(value)
    if pd.api.types.infer_dtype(series) == "bytes" or (
        series.dtype == object and any(isinstance(each, bytes) for each in series)
    ):
        raise InputError(f"The text in column {listing([name])} is not UTF-8. Set --encoding.")
    return [(name, _column(series))]


def _r_numbers(values: Any) -> np.ndarray:
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, and the sum makes it quiet
        return np.ma.filled(values.astype(float), np.nan) + 0.0


def _r_factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = ["NA" if each is None else str(each) for each in attributes["levels"]]
    return pd.Categorical.from_codes(np.nan_to_num(_r_numbers(codes)).astype(int) - 1, levels)


def _r_long_integers(bits: Any, _: Any) -> np.ndarray:
    """bit64 keeps its integers in the bits of doubles, with the least one for NA."""
    whole = np.asarray(bits).view(np.int64)
    return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)


def _r_labelled(codes: Any, attributes: Mapping[str, Any]) -> Any:
    labels: Any = attributes.get("labels")
    if not hasattr(labels, "coords"):
        return codes
    names = labels.coords[labels.dims[0]].values
    pairs = zip(labels.values.tolist(), map(str, names), strict=True)
    return Labelled(pd.Series(_r_numbers(codes)), dict(pairs))
