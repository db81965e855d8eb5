"""What the readers of files with typed columns share."""

import importlib
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pepjax.errors import InputError
from pepjax.files.columns import Labelled
from pepjax.files.header import FileColumns, named_columns


def library_for(module: str, program: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'A data file of {program} needs {module}: pip install "pepjax[formats]".'
        ) from None


def typed_columns(names: Any, columns: list[Any], row_names: Any = None) -> FileColumns:
    rows = _length(columns[0]) if columns else 0
    if not rows:
        raise InputError("The file has no data: its table is empty.")
    found = named_columns(list(map(str, names)), columns, np.arange(1, rows + 1))
    return found if row_names is None else found._replace(row_names=row_names)


def _length(column: Any) -> int:
    return len(column.codes if isinstance(column, Labelled) else column)


def typed_column(series: pd.Series) -> Any:
    """Text is typed as a text file's is."""
    if series.dtype.kind != "O" or pd.api.types.infer_dtype(series) != "string":
        return series
    return pa.chunked_array([pa.array(series.fillna("").to_numpy(object), pa.string())])
