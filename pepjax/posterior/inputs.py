"""What a fit needs of new data, for a caller that has yet to read them."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pepjax.posterior.fit import Fit


class Inputs(NamedTuple):
    """The names of columns."""

    used: list[str]
    numbers: set[str]
    labels: dict[str, Sequence[str]]
    """Those whose cells are matched as they are written, each with its levels."""


def inputs_of(fit: Fit, available: Collection[str]) -> Inputs:
    """The columns that `fit.predict` will read, from a table that has those `available`."""
    recipe = fit._problem.design.recipe
    levels = {
        name: variable.levels
        for variable in recipe.variables
        if variable.levels is not None
        for name in variable.source.columns(available)
        if variable.source.reads_labels()
    }
    design = fit._problem.design
    labelled = {
        name: design.response.levels[role]
        for role in fit._problem.family.label_roles
        if role in design.computed and design.computed[role].is_in(available)
        for name in design.computed[role].source.columns(available)
    }
    levels |= labelled
    labels = {name: each for name, each in levels.items() if not all(map(_is_plain_number, each))}
    beside = [
        name
        for computed in fit._problem.design.computed.values()
        if computed.is_in(available)
        for name in computed.source.columns(available)
    ]
    used = list(dict.fromkeys([*recipe.inputs(available), *beside]))
    return Inputs(used, {*recipe.numeric_inputs(), *set(beside) - set(labelled)}, dict(labels))


def _is_plain_number(text: str) -> bool:
    return re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*[1-9])?", text) is not None
