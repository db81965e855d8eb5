"""A data frame or a matrix from the files of saveRDS and save in R."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pepjax.data.names import listing
from pepjax.errors import InputError
from pepjax.files.columns import Labelled
from pepjax.files.header import FileColumns
from pepjax.files.limits import require_size
from pepjax.files.r_objects import NO_TABLE, find_table
from pepjax.files.typed import library_for, typed_column, typed_columns
from pepjax.files.unpacking import Unpacked
from pepjax.messages import Option

_WORKSPACE = rb"RD[XAB][23]\r?\n"
R_START = _WORKSPACE + rb"|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}"


def read_r_data(file: Unpacked, encoding: str | None) -> FileColumns:
    library = library_for("rdata", "R")
    from pepjax.files.r_stream import parse

    classes = {
        "data.frame": _RFrame,
        "factor": _factor,
        "Date": lambda days, _: pd.to_datetime(_numbers(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_numbers(seconds), unit="s"),
        "integer64": _long_integers,
        "haven_labelled": _labelled,
    }
    with _as_own_error():
        parsed = parse(file.content)
    table = find_table(parsed.object, file.sheet)
    with _as_own_error():
        found = _table(
            library.conversion.convert(
                dataclasses.replace(parsed, object=table),
                classes,
                default_encoding=encoding,
                force_default_encoding=bool(encoding),
            )
        )
    if found is None:
        raise InputError(NO_TABLE)
    return found.columns()


@contextlib.contextmanager
def _as_own_error() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes that it reads as plain vectors
            yield
    except (InputError, MemoryError):
        raise
    except Exception as fault:  # the parser has no error of its own
        raise InputError(
            f"Cannot read this R file ({type(fault).__name__}: {fault}). If it is not damaged, "
            "save the table with write.csv."
        ) from None


class _RFrame:
    """A data frame as R stores it: a named list of vectors or matrices."""

    def __init__(self, vectors: Any, attributes: Mapping[str, Any]) -> None:
        self.vectors = vectors
        self.attributes = attributes

    def columns(self) -> FileColumns:
        if len(self.attributes.get("names", self.vectors)) > len(self.vectors):
            raise InputError("The data frame has two columns of one name. Rename or delete one.")
        pairs = [pair for each in dict(self.vectors).items() for pair in _columns(*each)]
        row_names = self.attributes.get("row.names")
        is_named = row_names is not None and np.asarray(row_names).dtype.kind in "UO"
        found = typed_columns(
            [name for name, _ in pairs],
            [column for _, column in pairs],
            pd.Index(np.asarray(row_names, object)) if is_named else None,
        )
        require_size(len(found.rows), len(pairs))
        return found


def _table(value: Any) -> _RFrame | None:
    if getattr(value, "ndim", 0) == 2 and value.__class__.__name__ == "DataArray":
        rows, columns = (value.coords.get(name) for name in value.dims)
        if columns is not None:
            vectors = dict(zip(columns.values, value.values.T, strict=True))
            names = {"names": columns.values, "row.names": None if rows is None else rows.values}
            return _RFrame(vectors, names)
    return value if isinstance(value, _RFrame) else None


def _columns(name: str, value: Any) -> list[tuple[str, Any]]:
    """A matrix in a data frame gives several columns, named as write.table names them."""
    if isinstance(value, Labelled):
        return [(name, value)]
    if getattr(value, "ndim", 1) == 2 and value.shape[1] == 1:
        value = value[:, 0]
    if inner := _table(value):
        return [
            pair for key, each in inner.vectors.items() for pair in _columns(f"{name}.{key}", each)
        ]
    if getattr(value, "ndim", 1) == 2:
        return [pair for j, each in enumerate(value.T, 1) for pair in _columns(f"{name}.{j}", each)]
    if isinstance(value, Mapping):
        value = list(value.values())
    if hasattr(value, "dtype") and value.dtype.kind in "biuf":
        value = _numbers(value)
    series = pd.Series(value)
    if pd.api.types.infer_dtype(series) == "bytes" or (
        series.dtype == object and any(isinstance(each, bytes) for each in series)
    ):
        raise InputError(
            f"The text in column {listing([name])} is not UTF-8. Set "
            + Option("encoding", ...)
            + "."
        )
    return [(name, typed_column(series))]


def _numbers(values: Any) -> np.ndarray:
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, and the sum makes it quiet
        return np.ma.filled(values.astype(float), np.nan) + 0.0


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = ["NA" if each is None else str(each) for each in attributes["levels"]]
    return pd.Categorical.from_codes(np.nan_to_num(_numbers(codes)).astype(int) - 1, levels)


def _long_integers(bits: Any, _: Any) -> np.ndarray:
    """bit64 keeps its integers in the bits of doubles, with the least one for NA."""
    whole = np.asarray(bits).view(np.int64)
    return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)


def _labelled(codes: Any, attributes: Mapping[str, Any]) -> Any:
    labels: Any = attributes.get("labels")
    if not hasattr(labels, "coords"):
        return codes
    names = labels.coords[labels.dims[0]].values
    pairs = zip(labels.values.tolist(), map(str, names), strict=True)
    return Labelled(pd.Series(_numbers(codes)), dict(pairs))
