"""What a study is, and the work of one chunk of its replicates."""

import dataclasses
import functools
import inspect
import itertools
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pepjax.errors import AccuracyError, InputError, PepjaxWarning
from pepjax.execution.forks import after_fork
from pepjax.study.folder import Chunk
from pepjax.study.group import Group, analysing

_Setting = dict[str, Any]

_turn = threading.RLock()
"""Python has one set of warning filters for all threads, so a process runs one chunk at a time.

Otherwise any `catch_warnings`, even one inside a library, could swallow another replicate's notes.
"""


@after_fork
def _unlock() -> None:
    global _turn
    _turn = threading.RLock()


@dataclasses.dataclass(frozen=True)
class Study:
    """The arguments of `run_study` that decide its results."""

    generate: Callable[..., Any]
    analyse: Callable[..., Any]
    grid: dict[str, list[Any]]
    seed: int
    batched: bool
    largest_chunk: int = 1
    """It sizes the batches, and changes no result."""

    def identity(self) -> dict[str, Any]:
        """What a folder's manifest holds."""
        functions = {"generate": _describe(self.generate), "analyse": _describe(self.analyse)}
        return {"seed": self.seed, "settings": self.grid, **functions}

    def run(self, replicates: range) -> tuple[Chunk, float]:
        """The chunk, and the seconds of work that it took."""
        with _turn:
            start = time.monotonic()
            return self._chunk(replicates), time.monotonic() - start

    def _chunk(self, replicates: range) -> Chunk:
        tables: dict[int, list[pd.DataFrame]] = {replicate: [] for replicate in replicates}
        notes: list[dict[str, Any]] = []
        groups = [list(replicates)] if self.batched else [[each] for each in replicates]
        for group, values in itertools.product(groups, itertools.product(*self.grid.values())):
            setting = dict(zip(self.grid, values, strict=True))
            for replicate, table in self._attempt(group, setting, notes).items():
                tables[replicate].append(table)
        parts = list(itertools.chain(*tables.values()))
        return Chunk(
            replicates, pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(), notes
        )

    def _attempt(
        self, group: list[int], setting: _Setting, notes: list[dict[str, Any]]
    ) -> dict[int, pd.DataFrame]:
        """The group's tables. If its notes cannot be traced to members, it is done in parts."""
        results = []
        failures = []
        told = Group(len(group), self.largest_chunk)
        with _own_warnings() as caught, analysing(told):
            try:
                results = self._analysed(group, setting)
            except (InputError, AccuracyError) as fault:
                failures.append(("failure", str(fault)))
        warned = told.by_member(caught) if caught and len(group) > 1 else [caught] * len(group)
        if warned is None or (failures and len(group) > 1):
            # A failure ends a call early, and is rare, so halving finds it soonest.
            size = -(-len(group) // 2) if failures else 1
            tables: dict[int, pd.DataFrame] = {}
            for start in range(0, len(group), size):
                tables |= self._attempt(group[start : start + size], setting, notes)
            return tables
        keys = [{"replicate": replicate, **setting} for replicate in group]
        for key, texts in zip(keys, warned, strict=True):
            found = dict.fromkeys([*failures, *(("warning", text) for text in texts)])
            notes += [{**key, "kind": kind, "message": text} for kind, text in found]
        return {
            key["replicate"]: _table(key, result)
            for key, result in zip(keys, results, strict=False)
        }

    def _analysed(self, group: list[int], setting: _Setting) -> list[Any]:
        # Two for each replicate, of 63 bits so that they fit a signed integer.
        seeds = [
            np.random.SeedSequence([self.seed, each]).generate_state(2, np.uint64) >> 1
            for each in group
        ]
        data = [self.generate(int(pair[0]), **_wanted(self.generate, setting)) for pair in seeds]
        own = [int(pair[1]) for pair in seeds]
        wanted = _wanted(self.analyse, setting)
        if not self.batched:
            return [self.analyse(data[0], own[0], **wanted)]
        results = self.analyse(data, own, **wanted)
        results = results.to_dict("records") if isinstance(results, pd.DataFrame) else list(results)
        if len(results) != len(group):
            raise TypeError(f"analyse gave {len(results)} results for {len(group)} data sets.")
        return results


@contextmanager
def _own_warnings() -> Iterator[list[str]]:
    """Collect the PepjaxWarnings of this thread and of new ones. All others are shown as usual."""
    caught: list[str] = []
    strangers = set(threading.enumerate()) - {threading.current_thread()}
    show = warnings.showwarning
    is_open = True

    def sort(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        is_own = is_open and threading.current_thread() not in strangers
        if is_own and issubclass(category, PepjaxWarning):
            caught.append(str(message))
        else:
            show(message, category, *place, **more)

    try:
        with warnings.catch_warnings(action="always", category=PepjaxWarning):
            warnings.showwarning = sort
            yield caught
    finally:
        is_open = False  # another thread's `catch_warnings` may yet put `sort` back


def read_grid(
    settings: Mapping[str, Iterable[Any]] | None, *functions: Callable[..., Any]
) -> dict[str, list[Any]]:
    """The settings as plain lists, each of which some function takes."""
    grid = {}
    for name, values in (settings or {}).items():
        listed = [values] if np.isscalar(values) else list(values)
        grid[name] = [each.item() if isinstance(each, np.generic) else each for each in listed]
        if not grid[name] or not all(isinstance(each, str | int | float) for each in grid[name]):
            raise InputError(
                f"The setting {name!r} must list numbers or text. For priors, list names and look "
                "them up in the analysis."
            )
        if name in ("replicate", "kind", "message"):
            raise InputError(
                f"The name {name!r} is taken by the study's tables. Rename that setting."
            )
        if not any(_wanted(function, {name: None}) for function in functions):
            raise InputError(f"Neither generate nor analyse has an argument {name!r}.")
    return grid


def _wanted(function: Callable[..., Any], setting: _Setting) -> _Setting:
    parameters = inspect.signature(function).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in setting.items() if takes_all or name in parameters}


def _table(key: _Setting, result: Any) -> pd.DataFrame:
    if isinstance(result, pd.Series):
        result = result.to_dict()
    if isinstance(result, Mapping):
        result = pd.DataFrame([result])
    if not isinstance(result, pd.DataFrame):
        raise InputError(
            f"analyse must return a mapping or a frame, not a {type(result).__name__}."
        )
    table = result.reset_index(drop=not any(result.index.names)).rename(columns=str)
    if clash := set(key).intersection(table.columns):
        raise InputError(
            f"analyse returned the column {clash.pop()!r}, which the study adds itself."
        )
    return pd.concat([pd.DataFrame(key, table.index), table], axis=1)


def _describe(function: Any) -> Any:
    """A function's name, with the arguments that a `functools.partial` has bound."""
    if not isinstance(function, functools.partial):
        return getattr(function, "__qualname__", type(function).__qualname__)
    bound = dict(enumerate(function.args)) | dict(sorted(function.keywords.items()))
    return {"function": _describe(function.func)} | {str(k): _value(v) for k, v in bound.items()}


def _value(value: Any) -> Any:
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return f"table {int(pd.util.hash_pandas_object(pd.Series(np.ravel(value))).sum()):x}"
    return (
        _describe(value)
        if inspect.isroutine(value) or isinstance(value, functools.partial)
        else repr(value)
    )
