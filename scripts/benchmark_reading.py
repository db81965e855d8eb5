"""The time of `pepjax.read_table`, as a ratio to that of `pandas.read_csv` in the same run."""

import argparse
import functools
import tempfile
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pepjax as pj

_DISTINCT_ROWS = 50_000
"""Longer files repeat them, since writing takes longer than reading."""


def reading(_: argparse.Namespace | None = None) -> None:
    """read_table against pandas.read_csv, which is told the dialect. The best of three."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for label, rows, table, dialect in _files():
            header, _line, body = table.to_csv(index=False, **dialect).partition("\n")
            path.write_text(f"{header}\n{body * (rows // len(table))}")
            jobs = (
                functools.partial(pj.read_table, path),
                functools.partial(pd.read_csv, path, **dialect),
            )
            np.testing.assert_allclose(*(job().select_dtypes("number") for job in jobs))
            ours, base = np.min(
                [[timeit.timeit(job, number=1) for job in jobs] for _ in range(3)], 0
            )
            print(
                f"  {rows:,} × {table.shape[1]:,}, {label}: {ours:.2f} s, {ours / base:.2f} ×",
                flush=True,
            )


def _files() -> Iterator[tuple[str, int, pd.DataFrame, dict[str, Any]]]:
    random = np.random.default_rng(0)

    def numbers(rows: int, columns: int) -> pd.DataFrame:
        return pd.DataFrame(random.standard_normal((rows, columns)).round(6)).add_prefix("X")

    long, wide = numbers(_DISTINCT_ROWS, 20), numbers(200, 5000)
    labels = {
        name: random.choice(["north", "south", "far east"], len(long)) for name in long.columns[:4]
    }
    yield "clean", 1_000_000, long, {}
    yield "clean", 200, wide, {}
    yield "clean", 2000, wide, {}
    yield "with labels and gaps", 200_000, long.mask(long > 2).assign(**labels), {}
    yield "with gaps", 200, wide.mask(wide > 2), {}
    yield "with decimal commas", 200_000, long, {"sep": ";", "decimal": ","}
    yield "between spaces", 200_000, long, {"sep": " "}


if __name__ == "__main__":
    reading()
