"""Tables on standard output, as CSV that a spreadsheet can open safely."""

import csv
import io
import sys

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")


def print_csv(table: pd.DataFrame) -> None:
    """Print a table of numbers under its columns' names, which come from the user's file."""
    header = io.StringIO()
    csv.writer(header).writerow(_as_text(str(name)) for name in table.columns)
    # Only the writer's own line ending, \r\n, makes it quote a name that holds either character.
    print(header.getvalue().removesuffix("\r\n"))
    table.to_csv(sys.stdout, header=False, index=False, lineterminator="\n")


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula. Quotes do not."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name
