"""Records of arrays that JAX can trace, and that need no JAX until then.

`Module` stands in for `equinox.Module`, since importing JAX takes longer than a small analysis.
"""

import abc
import dataclasses
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np

_OPEN = "_is_being_made"

_unregistered: list[type["Module"]] = []
_registering = threading.Lock()


def static(**options: Any) -> Any:
    """A field that is no array, so that each of its values is compiled apart."""
    return dataclasses.field(metadata={"static": True}, **options)


class _FreezesAfterInit(abc.ABCMeta):
    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        kind: Any = cls
        module = kind.__new__(kind)
        vars(module)[_OPEN] = True
        module.__init__(*arguments, **keywords)
        for field in dataclasses.fields(module):
            if convert := field.metadata.get("converter"):  # as `equinox.field` asks
                setattr(module, field.name, convert(getattr(module, field.name)))
        del vars(module)[_OPEN]
        return module


@dataclass_transform(field_specifiers=(static, dataclasses.field))
class Module(metaclass=_FreezesAfterInit):
    """An immutable dataclass, whose fields are leaves for JAX unless they are `static`."""

    _has_own_init: ClassVar[bool] = False
    _static: ClassVar[tuple[str, ...]]
    _traced: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        cls._has_own_init = cls._has_own_init or "__init__" in vars(cls)
        dataclasses.dataclass(cls, init=not cls._has_own_init, repr=False, eq=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._static = tuple(each.name for each in fields if each.metadata.get("static"))
        cls._traced = tuple(each.name for each in fields if each.name not in cls._static)
        _unregistered.append(cls)

    def __new__(cls) -> Self:
        if _unregistered and "jax" in sys.modules:
            register_modules()
        return super().__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if _OPEN not in vars(self):
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        is_alike = signature(self) == signature(other)
        return is_alike and all(map(np.array_equal, leaves(self), leaves(other)))

    def __hash__(self) -> int:
        return hash((type(self), *(leaf for leaf in leaves(self) if isinstance(leaf, float))))

    def __repr__(self) -> str:
        """A study's folder knows a prior by this text, so it must not change."""
        import wadler_lindig

        return wadler_lindig.pformat(self, width=80)


def register_modules() -> None:
    """Make every `Module` known to JAX."""
    from jax.tree_util import register_pytree_node

    with _registering:
        while _unregistered:
            register_pytree_node(_unregistered[-1], _split, _join)
            _unregistered.pop()


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`jax.tree.map`, for tuples, modules and None."""
    if not _is_branch(tree):
        return function(tree, *others)
    children = zip(*(_split(each)[0] for each in (tree, *others)), strict=True)
    return _join(_split(tree)[1], [tree_map(function, *group) for group in children])


def leaves(tree: Any) -> Iterator[Any]:
    """The arrays and numbers in a tree."""
    if _is_branch(tree):
        for child in _split(tree)[0]:
            yield from leaves(child)
    else:
        yield tree


def signature(tree: Any) -> Hashable:
    """A tree's structure and shapes. Trees that agree in it share their compiled code."""
    if not _is_branch(tree):
        return getattr(tree, "shape", ())
    children, kind = _split(tree)
    return kind, *map(signature, children)


def _is_branch(tree: Any) -> bool:
    return tree is None or isinstance(tree, tuple | Module)


def _split(tree: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A branch's children; and its class, with its static fields."""
    if not isinstance(tree, Module):
        return tree or (), (type(tree),)
    fixed = (getattr(tree, name) for name in tree._static)
    return tuple(getattr(tree, name) for name in tree._traced), (type(tree), *fixed)


def _join(kind: tuple[Any, ...], children: Any) -> Any:
    cls, *fixed = kind
    if not issubclass(cls, Module):
        return None if cls is type(None) else getattr(cls, "_make", tuple)(children)
    module = object.__new__(cls)
    vars(module).update(zip(cls._static + cls._traced, (*fixed, *children), strict=True))
    return module
