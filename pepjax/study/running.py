"""`run_study`: do the chunks that a folder lacks, here or on a Dask cluster."""

import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import pandas as pd

from pepjax.errors import require_extra, warn, whole_number
from pepjax.progress import ProgressBar
from pepjax.study.folder import Chunk, Folder
from pepjax.study.study import Study, read_grid

_CHUNK_SECONDS = 5.0
_LARGEST_CHUNK = 1024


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
    restart: whether to delete the folder's results first.
    """
    count = whole_number("replicates", replicates, 1)
    grid = read_grid(settings, generate, analyse)
    study = Study(generate, analyse, grid, whole_number("seed", seed, 0), batched)
    pace = _Pace(None if chunk_size is None else whole_number("chunk_size", chunk_size, 1))
    store = Folder(folder, study.identity(), restart)
    missing = sorted(set(range(count)).difference(*(chunk.replicates for chunk in store.read())))
    done, pending = count - len(missing), pace.cut(missing)
    finished = (
        (_timed(study, each) for each in pending)
        if scheduler is None
        else _on_cluster(study, pending, scheduler)
    )
    with closing(ProgressBar(progress)) as bar, closing(finished):
        bar(done, count, "data sets")
        for chunk, seconds in finished:
            store.write(chunk)
            pace.observe(len(chunk.replicates), seconds)
            bar(done := done + len(chunk.replicates), count, "data sets")
    results = _gather(store.read(), count, list(grid))
    for kind, notes in results.notes.groupby("kind"):
        first, share = notes.iloc[0], f"{notes.replicate.nunique():,} of {count:,} replicates"
        example = f"Replicate {first.replicate}: {first.message}"
        warn([f"{share} have a {kind}; see `notes`. {example}"])
    return results


class _Pace:
    """Cuts the missing replicates into chunks, whose size follows their measured cost."""

    def __init__(self, fixed: int | None) -> None:
        self._fixed, self._size = fixed, fixed or 1

    def observe(self, replicates: int, seconds: float) -> None:
        fitting = int(_CHUNK_SECONDS * replicates / max(seconds, 1e-6))
        self._size = self._fixed or max(min(fitting, 4 * replicates, _LARGEST_CHUNK), 1)

    def cut(self, missing: list[int]) -> Iterator[range]:
        start = 0
        while start < len(missing):
            stop = min(start + self._size, len(missing))
            while missing[stop - 1] - missing[start] != stop - 1 - start:
                stop -= 1
            yield range(missing[start], missing[stop - 1] + 1)
            start = stop


def _timed(study: Study, replicates: range) -> tuple[Chunk, float]:
    start = time.monotonic()
    return study.run(replicates), time.monotonic() - start


def _on_cluster(study: Study, pending: Iterator[range], scheduler: Any) -> Any:
    """Chunks as they finish. They come back to the driver, so workers need no shared disk."""
    distributed = require_extra("distributed", "dask")
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        running = distributed.as_completed(loop=client.loop)
        stack.callback(lambda: client.cancel(list(running.futures)))
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
            for replicates in itertools.islice(pending, max(room, 0)):
                running.add(client.submit(_timed, study, replicates, pure=False))
            if running.is_empty():
                return
            yield next(running).result()


def _gather(chunks: list[Chunk], count: int, settings: list[str]) -> Results:
    """Chunks overlap if two runs shared a folder; each replicate is then taken once."""
    tables, notes, wanted = [], [], set(range(count))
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
