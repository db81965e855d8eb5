"""What a fit needs of new data, for a caller that has yet to read them."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from pepjax.posterior.fit import Fit


class Inputs(NamedTuple):
    """The names of columns."""

    used: list[str]
    numbers: set[str]
    labels: dict[str, Sequence[str]]
    """Those whose cells are matched as they are written, each with its levels."""


def inputs_of(fit: Fit, available: Collection[str], named: Mapping[str, str]) -> Inputs:
    """The columns that `fit.predict` will read, from a table that has those `available`.

    named: by role, any columns that take the place of the fit's own.
    """
    design = fit._problem.design
    recipe = design.recipe
    levels = {
        name: variable.levels
        for variable in recipe.variables
        if variable.levels is not None
        for name in variable.source.columns(available)
        if variable.source.reads_labels()
    }
    by_role = {
        role: computed.source.columns(available)
        for role, computed in design.computed.items()
        if computed.is_in(available)
    }
    by_role |= {role: [name] for role, name in named.items()}
    used = recipe.inputs(available)
    numbers = set(recipe.numeric_inputs())
    for role, names in by_role.items():
        used += names
        if design.rows is not None and role in design.response.levels:
            levels |= dict.fromkeys(names, design.response.levels[role])
        elif role not in fit._problem.family.label_roles:
            numbers.update(names)
    labels = {name: each for name, each in levels.items() if not all(map(_is_plain_number, each))}
    return Inputs(list(dict.fromkeys(used)), numbers, dict(labels))


def _is_plain_number(text: str) -> bool:
    return re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*[1-9])?", text) is not None
