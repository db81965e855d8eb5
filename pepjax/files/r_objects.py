"""The table among the objects of an R file, found in rdata's tree before anything is converted."""

import collections
from collections.abc import Iterator
from typing import Any

from pepjax.data.names import listing
from pepjax.errors import InputError, warn
from pepjax.messages import Option

NO_TABLE = "The R file holds no data frame, and no matrix with column names."
_READ_ATTRIBUTES = "names", "row.names", "class", "levels", "dim", "dimnames", "labels"
"""Others may hold anything, such as a formula with its environment."""


def find_table(root: Any, wanted: str | None) -> Any:
    """In a workspace, which is a pairlist, or in the one object of saveRDS."""
    if root.info.type.name == "LIST":
        objects = _pairs(root)
    elif _is_plain_list(root):
        objects = _elements(root)
    else:
        objects = {wanted or "": root}
    return _bare(_choose(objects, wanted))


def _choose(objects: dict[str, Any], wanted: str | None) -> Any:
    """The table that is wanted, or else the only one among those that lie least deep in lists."""
    levels = [level for level in _tables_by_depth(objects) if level]
    if not levels:
        raise InputError(NO_TABLE)
    tables = {name: table for level in levels for name, table in level.items()}
    names = listing(tables, 30)
    if wanted is not None:
        if wanted not in tables:
            raise InputError(f"The R file has no table {wanted!r}, only {names}.")
        return tables[wanted]
    if len(levels[0]) > 1:
        raise InputError(
            f"The R file holds the tables {names}. Choose one with " + Option("sheet", ...) + "."
        )
    name = next(iter(tables))
    if len(tables) > 1:
        warn(
            [
                f"Read the table {name!r}, of {names}. Choose another with "
                + Option("sheet", ...)
                + "."
            ]
        )
    elif len(objects) > 1:
        warn([f"Read the table {names}, of the objects {listing(objects)}."])
    return tables[name]


def _tables_by_depth(objects: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Named as in R, study$data. A list with a class, such as a fit, keeps its tables to itself."""
    while objects:
        yield {name: each for name, each in objects.items() if _is_table(each)}
        objects = {
            f"{name}${key}": element
            for name, each in objects.items()
            if _is_plain_list(each)
            for key, element in _elements(each).items()
        }


def _is_table(node: Any) -> bool:
    """A data frame, or a matrix with column names. A table of counts has no cases for its rows."""
    attributes = _pairs(node.attributes)
    classes = _texts(attributes.get("class"))
    if "data.frame" in classes:
        return True
    if "dimnames" not in attributes or "table" in classes:
        return False
    margins = attributes["dimnames"].value
    return len(margins) == 2 and bool(_texts(margins[1]))


def _is_plain_list(node: Any) -> bool:
    classes = _texts(_pairs(node.attributes).get("class"))
    return node.info.type.name == "VEC" and classes in ([], ["list"]) and not _is_table(node)


def _elements(node: Any) -> dict[str, Any]:
    """Of a list, by name. One without a name of its own goes by its place, from 1."""
    names = _texts(_pairs(node.attributes).get("names")) or [""] * len(node.value)
    counts = collections.Counter(names)
    return {
        name if name and counts[name] == 1 else str(place): element
        for place, (name, element) in enumerate(zip(names, node.value, strict=False), 1)
    }


def _links(node: Any) -> Iterator[tuple[str, Any]]:
    """Of a pairlist, which holds a workspace or an object's attributes; each with its name."""
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            yield symbol.value.value.decode(errors="replace"), node
        node = node.value[1]


def _pairs(node: Any) -> dict[str, Any]:
    return {name: link.value[0] for name, link in _links(node)}


def _texts(node: Any) -> list[str]:
    if node is None or node.info.type.name != "STR":
        return []
    return [(each.value or b"").decode(errors="replace") for each in node.value]


def _bare(node: Any) -> Any:
    """The same, with NULL for the attributes that are not read, in it and in its columns."""
    for name, link in _links(node.attributes):
        if name not in _READ_ATTRIBUTES:
            link.value = _last(node.attributes), link.value[1]
    if node.info.type.name == "VEC":
        for element in node.value:
            _bare(element)
    return node


def _last(node: Any) -> Any:
    """The NULL that ends a pairlist."""
    while node.info.type.name == "LIST":
        node = node.value[1]
    return node
