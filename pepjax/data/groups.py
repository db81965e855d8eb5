"""Groups: terms that are merged into one, so that their columns enter and leave together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pepjax.data.names import listing, require_distinct, term_mask
from pepjax.errors import InputError

Groups = Mapping[str, Sequence[int]]
"""Each group's name, and the places of its members among the terms."""


def read_groups(given: Any, written: Groups, terms: Sequence[str]) -> Groups:
    """Those of the argument `groups`, after those that are `written` in a formula."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(
            'groups must map each group\'s name to its terms, as in {"police": ["Po1", "Po2"]}, '
            f"and not be a {type(given).__name__}."
        )
    groups = list(written.items())
    for name, members in given.items():
        try:
            groups.append((str(name), np.flatnonzero(term_mask(terms, members)).tolist()))
        except InputError as fault:
            raise InputError(f"In the group {listing([name])}: {fault}") from None
    if not groups:
        return {}

    owners: dict[int, str] = {}
    for name, places in groups:
        if not places:
            raise InputError(f"The group {listing([name])} is empty. Give it a term, or drop it.")
        for place in places:
            if place in owners:
                raise InputError(
                    f"The groups {listing([owners[place], name])} overlap: both hold "
                    f"{listing([terms[place]])}. A column can enter a model with only one group. "
                    "Merge them, or take it out of one."
                )
            owners[place] = name
    others = [term for place, term in enumerate(terms) if place not in owners]
    require_distinct(
        [*others, *(name for name, _ in groups)],
        lambda twice: f"The group {twice} has the name of another term. Rename it.",
    )
    return dict(groups)
