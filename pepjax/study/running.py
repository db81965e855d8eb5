"""`run_study`: do the chunks that a folder lacks, here or on a Dask cluster."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

import pandas as pd

from pepjax.errors import require_memory, warn, whole_number
from pepjax.progress import ProgressBar
from pepjax.study.cluster import on_cluster
from pepjax.study.folder import Chunk, Folder
from pepjax.study.study import Study, read_grid

_CHUNK_SECONDS = 5.0
"""The work that an interruption may lose. Writing a chunk's file takes a small share of it."""
_LARGEST_CHUNK = 1024
"""A batched analysis holds all of a chunk's data sets in memory at once."""
_MOST_GROWTH = 4
"""From one chunk to the next, since a few quick replicates are weak evidence of the cost."""
_MOST_PASSES = 3
"""A chunk that is deleted or damaged while the study runs is done in another pass."""


class Results(NamedTuple):
    """Both tables begin with the columns `replicate` and those of the settings."""

    table: pd.DataFrame
    notes: pd.DataFrame
    """The `message` of each "failure" or "warning", by `kind`. A failure has no row in `table`."""


def run_study(
    folder: str | os.PathLike[str],
    generate: Callable[..., Any],
    analyse: Callable[..., Any],
    *,
    replicates: int,
    settings: Mapping[str, Iterable[Any]] | None = None,
    seed: int = 0,
    batched: bool = False,
    chunk_size: int | None = None,
    scheduler: Any = None,
    restart: bool = False,
    progress: bool | None = None,
) -> Results:
    """Analyse many data sets under every combination of settings. A second call resumes.

    generate: `generate(seed)` makes a data set.
    analyse: `analyse(data, seed)` gives one row as a mapping, or several as a frame. Both seeds
        depend on the study's seed and the replicate's number alone, and both functions also get
        the settings that they name.
    replicates: how many data sets. A finished study can be extended.
    settings: lists of numbers or text, by name.
    batched: whether `analyse` takes lists of data sets and seeds, and gives a result for each.
    chunk_size: the replicates in one file. By default, a few seconds' worth.
    scheduler: a Dask client, or its scheduler's address. By default this process does the work.
    restart: whether to delete the folder's results first. A run that is still using the folder
        then stops with an error.
    """
    count = whole_number("replicates", replicates, 1)
    grid = read_grid(settings, generate, analyse)
    row_bytes = 32  # at the least: a replicate and one result, in a chunk and in the whole table
    require_memory("replicates", count, row_bytes * math.prod(map(len, grid.values())))
    study = Study(generate, analyse, grid, whole_number("seed", seed, 0), batched)
    pace = _Pace(None if chunk_size is None else whole_number("chunk_size", chunk_size, 1))
    store = Folder(folder, study.identity(), restart)
    chunks = store.read()
    passes = 0
    with closing(ProgressBar(progress)) as bar:
        while missing := _missing(chunks, count):
            passes += 1
            if passes > _MOST_PASSES:
                raise OSError(f"Results keep vanishing from {folder}. Use another folder.")
            done = count - sum(map(len, missing))
            pending = pace.cut(missing)
            if batched:
                largest = min(count - done, chunk_size or _LARGEST_CHUNK)
                study = dataclasses.replace(study, largest_chunk=largest)
            finished = (
                (study.run(each) for each in pending)
                if scheduler is None
                else on_cluster(study, pending, scheduler)
            )
            with closing(finished):
                bar(done, count, "data sets")
                for chunk, seconds in finished:
                    store.write(chunk)
                    pace.observe(len(chunk.replicates), seconds)
                    done += len(chunk.replicates)
                    bar(done, count, "data sets")
            chunks = store.read()
    results = _gather(chunks, count, list(grid))
    for kind, notes in results.notes.groupby("kind"):
        first = notes.iloc[0]
        share = f"{notes.replicate.nunique():,} of {count:,} replicates"
        example = f"Replicate {first.replicate}: {first.message}"
        warn([f"{share} have a {kind}; see `notes`. {example}"])
    return results


class _Pace:
    """Cuts the missing replicates into chunks, whose size follows their measured cost."""

    def __init__(self, fixed: int | None) -> None:
        self._fixed = fixed
        self._size = fixed or 1

    def observe(self, replicates: int, seconds: float) -> None:
        fitting = int(_CHUNK_SECONDS * replicates / max(seconds, 1e-6))  # a clock may read 0
        self._size = self._fixed or max(min(fitting, _MOST_GROWTH * replicates, _LARGEST_CHUNK), 1)

    def cut(self, missing: list[range]) -> Iterator[range]:
        for gap in missing:
            while gap:
                chunk = gap[: self._size]
                gap = gap[self._size :]
                yield chunk


def _missing(chunks: list[Chunk], count: int) -> list[range]:
    """The gaps that the chunks leave among the first `count` replicates."""
    gaps = []
    reached = 0
    for start, stop in sorted((each.replicates.start, each.replicates.stop) for each in chunks):
        gaps.append(range(reached, min(start, count)))
        reached = max(reached, stop)
    return [gap for gap in (*gaps, range(reached, count)) if gap]


def _gather(chunks: list[Chunk], count: int, settings: list[str]) -> Results:
    """Chunks overlap if two runs shared a folder; each replicate is then taken once."""
    tables = []
    notes = []
    wanted = set(range(count))
    for chunk in chunks:
        own = wanted.intersection(chunk.replicates)
        wanted -= own
        notes += [note for note in chunk.notes if note["replicate"] in own]
        if own and len(chunk.table):
            tables.append(chunk.table[chunk.table["replicate"].isin(own)])
    keys = ["replicate", *settings]
    table = pd.concat(tables) if tables else pd.DataFrame(columns=keys)
    both = table, pd.DataFrame(notes, columns=[*keys, "kind", "message"])
    return Results(
        *(each.sort_values("replicate", kind="stable", ignore_index=True) for each in both)
    )
