"""Batches of `select_many` for a family whose models are fitted to the rows."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from pepjax.execution.backend import Array
from pepjax.execution.batches import map_problems
from pepjax.execution.engine import Engine
from pepjax.execution.pytrees import Module, static
from pepjax.problem.family import BatchedSelection, Selection
from pepjax.search.enumeration.search import Enumerate
from pepjax.study.batch import Batches
from pepjax.study.cases import Cases, Indices
from pepjax.study.group import Group

_FEWEST_CASES = 32
"""Fewer take seconds one at a time, and then have the very draws of `select`."""


class _Together(Module):
    selection: BatchedSelection
    count: int = static()
    """How many cases a device works on at once."""


def fitted_kernel(
    shared: _Together, cases: tuple[Float[Array, "cases n columns"], Float[Array, "cases n"]]
) -> Selection:
    return map_problems(lambda case: shared.selection(*case), cases, shared.count)


def select_fitted(
    cases: Cases, group: Group | None, progress: Callable[[int], None]
) -> tuple[Indices, Selection] | None:
    """The cases that the family's batch tried, and what it found; or None if it has none for them.

    group: of a study. Its largest then decides, so that all its replicates are treated alike.
    """
    data = cases.data
    count = round(len(cases) * (1.0 if group is None else group.growth))
    is_enumerated = cases.search is None or type(cases.search) is Enumerate
    if count < _FEWEST_CASES or data.roles or not is_enumerated:
        return None
    selection = data.family.batched(cases.template, cases.candidates.space)
    chosen = np.flatnonzero(data.is_plain(np.arange(len(cases))))
    if selection is None or not chosen.size:
        return None
    cost = selection.cost(data.y.shape[1])
    engine = Engine.choose(fitted_kernel, (selection, data.X[0]), cost * count, "many fits")
    seconds = cost.compiled if engine.compiles else cost.numpy
    batches = Batches.of(engine, count, data.X[0].size, seconds)
    shared = _Together(selection, batches.together)
    found = batches.run(
        fitted_kernel, shared, lambda some: (data.X[some], data.y[some]), chosen, progress
    )
    return chosen, found
