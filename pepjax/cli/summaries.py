"""Summary statistics from two files: a matrix of correlations, and a table of z-scores."""

import contextlib
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from pepjax.data.names import listing, require_distinct
from pepjax.data.summaries import Summaries
from pepjax.errors import InputError
from pepjax.files.advice import Use
from pepjax.files.sheet import Hints, Sheet, read_sheet


def read_summaries(
    matrix: Path, z_scores: Path, n: int, drop: Collection[str], hints: Hints
) -> Summaries:
    """hints: for the matrix. The table's first column holds the names, and one is called z."""
    z = _read_z_scores(z_scores)
    correlations = _without_names(matrix, z.index)
    if correlations is None:
        correlations = _with_names(read_sheet(matrix, hints), z.index)
    if absent := [name for name in drop if name not in z.index]:
        raise InputError(f"There is no z-score for {listing(absent)}, so it cannot be dropped.")
    kept = z.index[~z.index.isin(drop)]
    return Summaries(correlations.loc[kept, kept], (z / np.hypot(z, np.sqrt(n - 2)))[kept], n)


def _read_z_scores(path: Path) -> pd.Series:
    sheet = read_sheet(path, Hints())
    scores = [name for name in sheet.columns if name.lower() == "z"]
    names = [name for name in sheet.columns if name not in scores][:1]
    if len(scores) != 1 or not (names or sheet.row_names is not None):
        raise InputError(
            "The file of --z-scores needs the names in its first column, and one column called z. "
            f"It has {listing(sheet.columns)}."
        )
    frame = sheet.frame([*names, *scores], names, Use(numbers=set(scores), has_factor_flag=False))
    labels = frame[names[0]] if names else np.asarray(sheet.row_names)
    index = pd.Index([str(label).strip() for label in labels])
    require_distinct(index, lambda twice: f"{twice} has two z-scores. Keep one.")
    return pd.Series(frame[scores[0]].to_numpy(float), index)


def _without_names(path: Path, names: pd.Index) -> pd.DataFrame | None:
    """Bare numbers in the order of the z-scores, as PLINK writes them; or None if it is not."""
    for delimiter in None, ",":
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            numbers = np.loadtxt(path, delimiter=delimiter, ndmin=2)
            if len(numbers) == numbers.shape[1]:
                break
    else:
        return None
    if len(numbers) != len(names):
        raise InputError(
            f"The matrix has {len(numbers):,} columns and no names, but there are {len(names):,} "
            "z-scores. Give one for each column, in its order."
        )
    return pd.DataFrame(numbers, names, names)


def _with_names(sheet: Sheet, names: pd.Index) -> pd.DataFrame:
    """The columns that have z-scores. The rows are in the order of the header."""
    sheet.require(list(names))
    first, *others = sheet.columns
    has_row_names = first not in names and len(others) == len(sheet.rows)
    header = others if has_row_names else [first, *others]
    if len(header) != len(sheet.rows):
        raise InputError(
            f"With --z-scores, FILE must be a square matrix of correlations, but it has "
            f"{len(sheet.rows):,} rows and {len(header):,} columns."
        )
    frame = sheet.frame(list(names), (), Use(numbers=set(names), has_factor_flag=False))
    return frame.set_axis(header)
