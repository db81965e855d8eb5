"""Saying where each job runs and why, to the standard logger "pepjax"."""

import contextvars
import logging
from collections.abc import Iterator
from contextlib import contextmanager

LOGGER = logging.getLogger("pepjax")

_SAID = contextvars.ContextVar[set[tuple[str, str]] | None]("said", default=None)


def placed(job: str, engine: str, reason: str) -> None:
    """At INFO; or at DEBUG, if the same call of pepjax has already sent such a job there.

    The record has `job` and `engine` as attributes.
    """
    said = _SAID.get()
    is_repeat = said is not None and (job, engine) in said
    if said is not None:
        said.add((job, engine))
    level = logging.DEBUG if is_repeat else logging.INFO
    LOGGER.log(
        level, "%s runs on %s: %s", job, engine, reason, extra={"job": job, "engine": engine}
    )


@contextmanager
def afresh() -> Iterator[None]:
    """Around one call of a public function, with those that it makes itself."""
    said = _SAID.get()
    token = _SAID.set(set() if said is None else said)
    try:
        yield
    finally:
        _SAID.reset(token)
