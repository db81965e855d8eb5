"""Importing JAX late, in a process that may have threads.

`sys.modules` lists a module from the start of its import, so being there does not make JAX usable.
And a submodule, imported while another thread imports `jax`, can deadlock: import `jax` first.
"""

import importlib
import importlib.abc
import sys
from collections.abc import Callable
from typing import Any


def imported_jax() -> Any:
    """JAX, or None if nobody has imported it. It waits for an import in another thread."""
    return importlib.import_module("jax") if sys.modules.get("jax") else None


def after_importing_jax(action: Callable[[], None]) -> None:
    """Run `action` as the last step of `import jax`, whoever does that."""
    if "jax" not in sys.modules:
        sys.meta_path.insert(0, _Watcher(action))


class _Watcher(importlib.abc.MetaPathFinder):
    """Finds `jax` where the other finders do, and nothing else."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def find_spec(self, name: str, *place: Any, **more: Any) -> Any:
        if name != "jax":
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec: Any = finder.find_spec(name, *place, **more)
            if spec is not None:
                spec.loader = _Loader(spec.loader, self._action)
                return spec
        return None


class _Loader:
    """JAX's own loader, followed by an action."""

    def __init__(self, loader: Any, action: Callable[[], None]) -> None:
        self._loader = loader
        self._action = action

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        module.__getattr__ = _awaited  # until JAX sets its own
        self._loader.exec_module(module)
        self._action()


def _awaited(name: str) -> Any:
    """Makes SciPy and others wait, who read `jax.Array` as soon as `sys.modules` lists `jax`."""
    if name == "Array" and name in vars(jax := imported_jax()):
        return jax.Array
    raise AttributeError(f"module 'jax' has no attribute {name!r}")
