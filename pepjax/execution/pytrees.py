"""Records of arrays that JAX can trace, and that need no JAX until then.

`Module` stands in for `equinox.Module`, since importing JAX takes longer than a small analysis.
It has no metaclass of its own, so that a user's class can inherit from both.
"""

import abc
import dataclasses
import functools
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from numbers import Number
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import numpy as np

from pepjax.execution.forks import after_fork
from pepjax.execution.loading import after_importing_jax, imported_jax

_Class = TypeVar("_Class", bound=type)

_OPEN = "_is_being_made"

_unregistered: list[type["Module"]] = []
_registering = threading.Lock()


def static(**options: Any) -> Any:
    """A field that is no array, so that each of its values is compiled apart."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static, dataclasses.field))
class Module(abc.ABC):  # noqa: B024
    """An immutable dataclass, whose fields are leaves for JAX unless they are `static`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if _is_equinox(cls):
            _leave_to_equinox(cls)
            return
        _make_dataclass(cls)
        _announce(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if _is_equinox(type(self)):
            super().__setattr__(name, value)
        elif _OPEN in vars(self):
            object.__setattr__(self, name, value)
        else:
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __eq__(self, other: object) -> bool:
        return _are_equal(self, other)

    def __hash__(self) -> int:
        return hash((type(self), *(leaf for leaf in leaves(self) if isinstance(leaf, Number))))

    def __repr__(self) -> str:
        """A study's folder knows a prior by this text, so it must not change."""
        import wadler_lindig

        return wadler_lindig.pformat(self, width=80)


def traceable(cls: _Class) -> _Class:
    """Make a plain frozen dataclass a pytree, as if it were a `Module`."""
    Module.register(cls)
    _announce(cls)
    return cls


def _announce(cls: Any) -> None:
    _unregistered.append(cls)
    if imported_jax():
        _register_modules()


@functools.cache
def _is_equinox(cls: type) -> bool:
    """Whether a user has mixed in `equinox.Module`."""
    return type(cls).__module__.startswith("equinox.") or any(map(_is_equinox, cls.__bases__))


def _leave_to_equinox(cls: Any) -> None:
    """It makes the dataclass and the pytree, but takes any inherited `__init__` for the user's."""
    if hasattr(cls.__init__, "_is_generated"):
        declared = dict(vars(cls))
        dataclasses.dataclass(cls, repr=False, eq=False)
        cls.__init__._is_generated = True
        for name, value in declared.items():
            if isinstance(value, dataclasses.Field):
                setattr(cls, name, value)


def _make_dataclass(cls: Any) -> None:
    """Unlike a plain dataclass, it inherits an `__init__` that somebody wrote."""
    annotations = vars(cls).get("__annotations__", {})
    for name, annotation in annotations.items():
        if re.match(r"[\w.]*\bAbstract(Class)?Var\[", str(annotation)):  # Equinox's; no field
            annotations[name] = ClassVar
    is_written = not (cls.__init__ is object.__init__ or hasattr(cls.__init__, "_is_generated"))
    has_nothing = not (annotations or getattr(cls, "__dataclass_fields__", None))
    has_hooks = hasattr(cls, "__post_init__") or hasattr(cls, "__check_init__")
    is_generated = not is_written and (has_hooks or not has_nothing)
    dataclasses.dataclass(cls, init=is_generated, repr=False, eq=False)
    if is_generated:
        cls.__init__._is_generated = True
    if is_generated or is_written:
        cls.__init__ = _freezing(cls.__init__)


def _freezing(init: Callable[..., None]) -> Callable[..., None]:
    """An `__init__` with the same signature, in which alone fields can be set."""

    @functools.wraps(init)
    def __init__(self: Module, *arguments: Any, **keywords: Any) -> None:
        if _OPEN in vars(self) or _is_equinox(type(self)):  # the outermost call will finish it
            init(self, *arguments, **keywords)
            return
        vars(self)[_OPEN] = True
        init(self, *arguments, **keywords)
        del vars(self)[_OPEN]
        _finish(self)

    return __init__


def _finish(module: Any) -> None:
    """Apply the converters of `equinox.field`, and then the `__check_init__` of every class."""
    for field in dataclasses.fields(module):
        if not hasattr(module, field.name):
            raise TypeError(f"{type(module).__name__} did not set its field {field.name!r}.")
        if convert := field.metadata.get("converter"):
            object.__setattr__(module, field.name, convert(getattr(module, field.name)))
    for cls in type(module).__mro__:
        if check := vars(cls).get("__check_init__"):
            check(module)


def _are_equal(first: Any, second: Any) -> bool:
    """As for Equinox, an array equals no plain number. So equal modules have one hash."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_are_equal(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return _are_equal(tuple(first), tuple(second))
    if _is_branch(first) or _is_branch(second):
        is_alike = signature(first) == signature(second)
        return is_alike and all(map(_are_equal, leaves(first), leaves(second)))
    return isinstance(first, Number) == isinstance(second, Number) and np.array_equal(first, second)


def _register_modules() -> None:
    """Make every `Module` known to JAX, which has been imported."""
    from jax.tree_util import GetAttrKey, register_pytree_with_keys

    def split_with_keys(module: Module) -> tuple[Any, Any]:
        children, kind = _split(module)
        keys = map(GetAttrKey, _fields(kind[0]).traced)
        return tuple(zip(keys, children, strict=True)), kind

    with _registering:
        while _unregistered:
            register_pytree_with_keys(_unregistered.pop(), split_with_keys, _join, _split)


after_importing_jax(_register_modules)


@after_fork
def _unlock() -> None:
    global _registering
    _registering = threading.Lock()


class _Fields(NamedTuple):
    static: tuple[str, ...]
    traced: tuple[str, ...]


@functools.cache
def _fields(cls: Any) -> _Fields:
    fields = dataclasses.fields(cls)
    fixed = tuple(each.name for each in fields if each.metadata.get("static"))
    return _Fields(fixed, tuple(each.name for each in fields if each.name not in fixed))


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`jax.tree.map`, for tuples, modules and None."""
    if not _is_branch(tree):
        return function(tree, *others)
    children = zip(*(_split(each)[0] for each in (tree, *others)), strict=True)
    return _join(_split(tree)[1], [tree_map(function, *group) for group in children])


def with_fields(module: Any, **changes: Any) -> Any:
    """A new module with some fields changed. Its `__init__`, which may be anything, is not run."""
    cls: Any = type(module)
    fields = _fields(cls)
    fixed = [changes.get(name, getattr(module, name)) for name in fields.static]
    children = [changes.get(name, getattr(module, name)) for name in fields.traced]
    return _join((cls, *fixed), children)


def fields_of(module: Any) -> dict[str, Any]:
    """By name, as a subclass's `__init__` takes them."""
    return {each.name: getattr(module, each.name) for each in dataclasses.fields(module)}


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
    fields = _fields(type(tree))
    fixed = (getattr(tree, name) for name in fields.static)
    return tuple(getattr(tree, name) for name in fields.traced), (type(tree), *fixed)


def _join(kind: tuple[Any, ...], children: Any) -> Any:
    cls, *fixed = kind
    if not issubclass(cls, Module):
        return None if cls is type(None) else getattr(cls, "_make", tuple)(children)
    module = object.__new__(cls)
    fields = _fields(cls)
    vars(module).update(zip(fields.static + fields.traced, (*fixed, *children), strict=True))
    return module
