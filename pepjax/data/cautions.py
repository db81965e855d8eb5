"""Warnings about a design that can be fitted, but may not be the one that was meant."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from pepjax.data import tables
from pepjax.data.contrasts import effects
from pepjax.data.names import listing
from pepjax.data.recipe import Recipe
from pepjax.messages import Option

_SEPARATORS = re.compile(r"(?<=[^\W\d])[\s_.'-]+(?P<letter>[^\W\d_])?")
"""It matches even where no letter follows: a failure would be tried again from each underscore."""
_MOST_SETS = 5
"""Of alike levels, in a message: enough to show the pattern."""


def alike_levels(recipe: Recipe) -> list[str]:
    """Of levels that differ only in case, accents, spaces or stray punctuation."""
    cautions = []
    for variable in recipe.variables:
        groups = defaultdict(list)
        for level in variable.levels or ():
            groups[_plain(level)].append(level)
        alike = [listing(group) for group in groups.values() if len(group) > 1]
        if alike:
            more = f"; and {len(alike) - _MOST_SETS} more sets" if len(alike) > _MOST_SETS else ""
            cautions.append(
                f"Column {listing([variable.source.text])} has levels that look alike, and are "
                f"fitted apart: {'; '.join(alike[:_MOST_SETS])}{more}. If they mean the same, "
                "spell them the same."
            )
    return cautions


def coded_factors(recipe: Recipe, table: tables.DataTable) -> list[str]:
    """Of text that was made a factor, though it is mostly numbers."""
    plain = (each for each in recipe.variables if each.levels and not each.source.steps)
    words = {each.source.text: tables.words_among_codes(table[each.source.text]) for each in plain}
    return [
        f"Column {listing([name])} is a factor, since it holds {listing(found)} beside its "
        "numbers. If that means missing, recode it. If not, astype('category') ends this warning."
        for name, found in words.items()
        if found
    ]


def reference_levels(
    recipe: Recipe, is_free: Bool[np.ndarray, " terms"], has_heredity: bool
) -> list[str]:
    """Of interactions whose models change with a factor's reference level.

    The columns of x:g are differences from the slope at g's first level. A model that holds them
    without x says that this one slope is 0.
    """
    factors = {index for index, each in enumerate(recipe.variables) if each.is_factor}
    spans = {
        place: {effect for block in blocks for effect in effects(block, factors)}
        for place, blocks in recipe.blocks.items()
    }
    owners = {effect: place for place, span in spans.items() for effect in span}
    links = set(map(tuple, recipe.links().T.tolist())) if factors else set()
    apart: list[tuple[int, int, str]] = []  # the term, its factor, and what it leans on
    absent: list[tuple[int, int, str]] = []
    for place, span in spans.items():
        for effect, factor in ((each, v) for each in span for v in each & factors):
            rest = effect - {factor}
            if not rest or rest in span:
                continue
            owner = owners.get(rest)
            if owner is not None and not is_free[owner]:
                continue
            if owner is None or (place, owner) not in links:
                name = ":".join(recipe.variables[v].source.text for v in sorted(rest))
                absent.append((place, factor, name))
            elif not has_heredity:
                apart.append((place, factor, recipe.names[owner]))

    def caution(faults: list[tuple[int, int, str]], subject: str, remedy: str) -> list[str]:
        if not faults:
            return []
        places, variables, lower = zip(*sorted(faults), strict=True)
        names = _once(recipe.variables[v].source.text for v in variables)
        terms = _once(recipe.names[place] for place in places)
        return [
            f"The result depends on the reference level of {names}, since {subject} {terms} "
            f"without {_once(lower)}. {remedy} " + Option("heredity", True) + "."
        ]

    return [
        *caution(apart, "a model may hold", "Set"),
        *caution(absent, "the formula has", "Add what it lacks, and set"),
    ]


def _once(names: Iterable[str]) -> str:
    return listing(dict.fromkeys(names))


def _plain(level: str) -> str:
    """Signs that carry meaning, as in A+ and A-, <5, or 1.5 and 15, are kept."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", level)).casefold()
    fused = _SEPARATORS.sub(lambda found: found["letter"] or found[0], letters)
    return " ".join(fused.split()).rstrip(".,;:'\" ").lstrip("'\"") or level.strip()
