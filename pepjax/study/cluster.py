"""Doing a study's chunks on a Dask cluster, whose workers may die."""

import asyncio
import itertools
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack
from typing import Any, NamedTuple

from pepjax.errors import require_extra, warn
from pepjax.study.folder import Chunk
from pepjax.study.study import Study

_PATIENCE = 30.0
"""The seconds that a cluster has to replace its last worker."""

_POLL_SECONDS = 1.0
"""Between looks at the workers: soon enough to use a new one, and no burden on the scheduler."""
_RESUME = "Finished replicates are saved, and the same call resumes."


class _Submitted(NamedTuple):
    replicates: range
    remote: Any
    """Dask's future."""


def on_cluster(study: Study, pending: Iterator[range], scheduler: Any) -> Any:
    """Chunks as they finish. They come back to the driver, so workers need no shared disk."""
    distributed = require_extra("distributed", "dask")
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        running: dict[Future[tuple[Chunk, float]], _Submitted] = {}
        stack.callback(_cancel, client, running)
        watch = _Watch(client)
        while True:
            threads = sum(client.nthreads().values())
            for replicates in itertools.islice(pending, max(2 * max(threads, 1) - len(running), 0)):
                remote = client.submit(_run_chunk, study, replicates, pure=False)
                running[_fetch(client, remote)] = _Submitted(replicates, remote)
            if not running:
                return
            if watch.is_wiped_out(threads, running.values()):
                event = f"The last worker died, and no other came in {_PATIENCE:g} s"
                raise _deaths(event, running.values())
            done = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
            for future in sorted(done, key=_has_failed):  # save what can be saved first
                try:
                    result = future.result()
                except distributed.KilledWorker as fault:
                    raise _deaths("Workers died again and again", running.values()) from fault
                except CancelledError as fault:
                    raise RuntimeError(f"The scheduler dropped the work. {_RESUME}") from fault
                del running[future]
                yield result


class _Watch:
    """Dask waits for workers for ever, which is right only if our tasks did not kill them."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._last_seen = time.monotonic()
        self._has_warned = False

    def is_wiped_out(self, threads: int, tasks: Iterable[_Submitted]) -> bool:
        if threads:
            self._last_seen = time.monotonic()
        if time.monotonic() - self._last_seen <= _PATIENCE:
            return False
        keys = [task.remote.key for task in tasks]

        def lost_a_worker(dask_scheduler: Any) -> bool:  # nested, as the scheduler may lack pepjax
            known = dask_scheduler.tasks
            return any(known[key].suspicious for key in keys if key in known)

        if self._client.run_on_scheduler(lost_a_worker):
            return True
        if not self._has_warned:
            warn(["The cluster has no workers. The study waits for one."])
            self._has_warned = True
        return False


def _run_chunk(study: Study, replicates: range) -> tuple[Chunk, float]:
    try:
        return study.run(replicates)
    except SystemExit as fault:  # it would close the worker
        raise RuntimeError(
            f"The study's code called exit in {_named([replicates])}. {_RESUME}"
        ) from fault


def _fetch(client: Any, remote: Any) -> Future[Any]:
    """The result, brought in the background: waiting for it hangs if its worker has just died."""

    async def result() -> Any:
        return await remote

    return asyncio.run_coroutine_threadsafe(result(), client.loop.asyncio_loop)


def _cancel(client: Any, running: dict[Future[Any], _Submitted]) -> None:
    for future in running:
        future.cancel()
    if client.status == "running":
        client.cancel([task.remote for task in running.values()])


def _has_failed(future: Future[Any]) -> bool:
    return future.cancelled() or future.exception() is not None


def _deaths(event: str, unfinished: Iterable[_Submitted]) -> RuntimeError:
    suspects = _named(task.replicates for task in unfinished)
    return RuntimeError(
        f"{event}, with {suspects} under way. The analysis may crash its process or use up the "
        f"memory there: run without `scheduler` to see. {_RESUME}"
    )


def _named(chunks: Iterable[range]) -> str:
    """Such as "replicates 3, 6 to 9"."""
    spans: list[range] = []
    for chunk in sorted(chunks, key=lambda each: each.start):
        start = spans.pop().start if spans and spans[-1].stop == chunk.start else chunk.start
        spans.append(range(start, chunk.stop))
    words = (f"{span[0]} to {span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)
    return f"replicate{'s' * (sum(map(len, spans)) > 1)} {', '.join(words)}"
