"""What a forked process can still use. It has its parent's memory, but only one of its threads.

So a lock that another thread held is never released, and JAX, once it has started its own threads,
waits for them for ever.
"""

import functools
import inspect
import logging  # noqa: F401  (see the end of this file)
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from pepjax.errors import InputError
from pepjax.execution.loading import imported_jax

_has_started = False
"""Whether JAX is known to have started, here or in a parent."""

_is_inherited = False


def can_run_jax() -> bool:
    """False in a process that was forked after JAX had started."""
    return not _is_inherited


def require_jax() -> None:
    """Call it before any work that starts JAX, or needs its threads."""
    if _is_inherited:
        raise InputError(
            "This needs JAX, which would hang here: the process was forked after JAX had started. "
            'Start the workers by multiprocessing.get_context("spawn"), or before the first fit.'
        )


def running_jax() -> Any:
    """JAX, for work that starts it."""
    global _has_started
    require_jax()
    _has_started = True
    import jax

    return jax


def after_fork(action: Callable[[], None]) -> Callable[[], None]:
    """A decorator, for a function that every forked child runs first."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)
    return action


def _look_at_jax() -> None:
    """Before a fork: let any import of JAX end, and learn whether the user has started it.

    JAX has no public way to ask that. But once it has started, it refuses another count of devices.
    """
    global _has_started
    if _is_inherited or (jax := imported_jax()) is None or _has_started:
        return
    count = jax.config.jax_num_cpu_devices
    try:
        jax.config.update("jax_num_cpu_devices", 2 if count == 1 else 1)
    except RuntimeError:
        _has_started = True
    else:
        jax.config.update("jax_num_cpu_devices", count)


def _has_native_threads() -> bool:
    """Whether there may be threads beside Python's. Only Linux can tell that there are none."""
    try:
        return len(os.listdir("/proc/self/task")) > threading.active_count()
    except OSError:
        return True


@after_fork
def _inherit() -> None:
    global _is_inherited
    _is_inherited = _has_started


@after_fork
def _unlock_cached_properties() -> None:
    """In Python 3.11 each has one lock for all instances, which is held while it computes."""
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("pepjax.")]
    classes = {each for module in ours for each in vars(module).values() if inspect.isclass(each)}
    for member in (each for cls in classes for each in vars(cls).values()):
        if isinstance(member, functools.cached_property) and hasattr(member, "lock"):
            member.lock = threading.RLock()


if not _has_native_threads():  # then JAX can only have started before a fork that we did not see
    _look_at_jax()
    _inherit()

# The latest hook runs first. This one must run before `logging` takes a lock that an import needs.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_look_at_jax)
