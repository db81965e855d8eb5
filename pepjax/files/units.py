"""A row of units under the header, as instruments and data loggers write."""

import re
from collections.abc import Collection

import pyarrow as pa

from pepjax.files.cells import PADDING, is_number, is_word
from pepjax.files.header import FileColumns, number_columns

_PLAINLY_NO_VALUE = re.compile(r"[-–—]+|\[.*\]|\(.*\)")
"""A dash for no unit, or a unit in brackets."""
_UNIT = re.compile(r"(1/)?[^\d\s#]\S{0,11}( \S{1,6})?")
"""Short, and not led by a digit: kg, m/s2, % or deg C."""
_SAMPLE_ROWS = 50
"""Enough to tell a column of numbers from one of words, despite some missing values."""


def without_units(
    table: FileColumns, values: Collection[str], labels: Collection[str]
) -> FileColumns:
    """Without a first row that has units over the columns of numbers, and no label beside them.

    The `values` are no units, and the columns named in `labels` do not hold numbers.
    """
    first = []
    for column in table.by_name.values():
        first.append(column[0].as_py().strip(PADDING))
        if is_number(first[-1]) or first[-1] in values:
            return table
    below = [column[1:_SAMPLE_ROWS].to_pylist() for column in table.by_name.values()]
    names = list(table.by_name)
    numbers = {j for j in number_columns(list(zip(*below, strict=True))) if names[j] not in labels}
    units = [first[j] for j in numbers if first[j]]
    others = [cell for j, cell in enumerate(first) if cell and j not in numbers]
    is_plain = all(map(_PLAINLY_NO_VALUE.fullmatch, units))
    if not (
        units
        and (is_plain or len(units) > 1)  # a lone word is likelier a slip in a row of data
        and all(
            _PLAINLY_NO_VALUE.fullmatch(u) or (_UNIT.fullmatch(u) and is_word(u)) for u in units
        )
        and all(map(_PLAINLY_NO_VALUE.fullmatch, others))
    ):
        return table
    has_row_names = isinstance(table.row_names, pa.ChunkedArray)
    return table._replace(
        by_name={name: column[1:] for name, column in table.by_name.items()},
        rows=table.rows[1:],
        row_names=table.row_names[1:] if has_row_names else None,
    ).cautioned(f"Row {table.rows[0]} seems to hold units, not data, and was skipped.")
