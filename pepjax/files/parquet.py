"""A Parquet file. Its size is measured first, since a few bytes may stand for any number."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pepjax.errors import InputError
from pepjax.files import limits
from pepjax.files.header import FileColumns
from pepjax.files.typed import typed_columns

_BATCH_ROWS = 2**16
"""Arrow's own default."""
_PREFIXED_BATCH_ROWS = 2**7
"""Texts kept as changes to the one before must be decoded to be measured, so few at a time."""


def read_parquet(content: bytes) -> FileColumns:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        _require_small(content, file.metadata)
        table = file.read()
    except MemoryError:  # Arrow's is an ArrowException too
        raise
    except (pa.ArrowException, OSError) as fault:
        raise InputError(f"The Parquet file is damaged: {fault}") from None
    listed = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index = [n for n in table.column_names if n in listed or n.startswith("__index_level_")]
    row_names = (
        table.select(index).to_pandas(ignore_metadata=True).set_index(index).index
        if index
        else None
    )
    table = table.drop_columns([name for name in index if name.startswith("__index_level_")])
    columns = [
        column.cast(pa.string()).fill_null("")
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        else column.to_pandas()
        for column in table.columns
    ]
    found = typed_columns(table.column_names, columns, row_names)
    return found._replace(index_names=(*found.index_names, *index))


def _require_small(content: bytes, metadata: Any) -> None:
    limits.require_size(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(j) for j in range(metadata.num_row_groups)]
    limits.require_bytes(sum(group.total_byte_size for group in groups))
    texts = {}
    cells = size = 0
    for place in range(metadata.num_columns):
        chunks = [group.column(place) for group in groups]
        column = metadata.schema.column(place)
        count = sum(chunk.num_values for chunk in chunks)  # more than the rows, if they are lists
        cells += count
        size += count * max(column.length or 0, 0)  # values of a fixed length
        if column.physical_type == "BYTE_ARRAY":
            texts[column.path] = chunks
    limits.require_size(cells, 1)
    limits.require_bytes(size)
    # No text is longer than its chunk, which spares small files the measuring.
    most = sum(c.num_values * c.total_uncompressed_size for each in texts.values() for c in each)
    if size + most > limits.MOST_BYTES:
        for path, chunks in texts.items():
            for batch in _batches(content, metadata, path, chunks):
                size += sum(map(_text_bytes, batch.columns))
                limits.require_bytes(size)


def _batches(content: bytes, metadata: Any, path: str, chunks: list[Any]) -> Iterator[Any]:
    """Of one column of text, as places in a dictionary wherever Arrow can leave it so."""
    import pyarrow.parquet as pq

    encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
    is_prefixed = "DELTA_BYTE_ARRAY" in encodings
    has_dictionary = any("DICTIONARY" in each for each in encodings) and not is_prefixed
    file = pq.ParquetFile(
        pa.BufferReader(content), metadata=metadata, read_dictionary=[path] * has_dictionary
    )
    for group in range(metadata.num_row_groups):
        rows = _PREFIXED_BATCH_ROWS if is_prefixed else _BATCH_ROWS
        yield from file.iter_batches(rows, [group], [path], use_threads=False)


def _text_bytes(array: Any) -> int:
    """Once it is decoded."""
    if pa.types.is_dictionary(array.type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if pa.types.is_nested(array.type) else array.nbytes
