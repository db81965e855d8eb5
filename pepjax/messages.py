"""The text of an error or a warning, with the options that it names kept as data.

    "Drop those rows with " + Option("missing", "drop") + "."

is a `Message`. It is a string, which reads `missing="drop"`, and `for_command` writes it again
with `--missing drop`. Only `+` and `Message(...)` keep the options: an f-string leaves plain text.
An option that no command has is written as plain text.
"""

import json
import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self


class _Wording:
    """What a message holds besides text. Its `str` is for a reader in Python."""

    def __add__(self, other: "str | _Wording") -> str:
        return Message(self, other)

    def __radd__(self, other: str) -> str:
        return Message(other, self)


@dataclass(frozen=True)
class Call:
    """An option's value that is an object, such as `MC3(tolerance=0.01)`."""

    kind: str
    arguments: str = ""


@dataclass(frozen=True)
class Option(_Wording):
    """A keyword in Python, which is a flag on a command line.

    | value           | in Python           | on a command line     |
    |-----------------|---------------------|-----------------------|
    | none            | `max_size`          | `--max-size`          |
    | `...`, for any  | `trials=`           | `--trials`            |
    | True            | `heredity=True`     | `--heredity`          |
    | text, a number  | `missing="drop"`    | `--missing drop`      |
    | a tuple of text | `drop=["a", "b"]`   | `--drop a --drop b`   |
    | a `Call`        | `prior=BIC()`       | `--prior bic`         |
    """

    name: str
    value: Any = None

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def __str__(self) -> str:
        match self.value:
            case None:
                return self.name
            case Call(kind, arguments):
                return f"{self.name}={kind}({arguments})"
            case str() | tuple():
                return f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"
        return f"{self.name}=" + ("" if self.value is ... else repr(self.value))

    def as_flag(self) -> str:
        """Quoted for a shell."""
        if self.value is None or self.value is ... or self.value is True:
            return self.flag
        match self.value:
            case Call(kind, arguments):
                words = [kind.lower() + (f"({arguments})" if arguments else "")]
            case tuple():
                words = list(self.value)
            case _:
                words = [str(self.value)]
        return " ".join(f"{self.flag} {shlex.quote(word)}" for word in words)


@dataclass(frozen=True)
class Either(_Wording):
    """Two wordings, where Python and a command line have different ways out."""

    in_python: "str | Option"
    in_command: "str | Option"

    def __str__(self) -> str:
        return str(self.in_python)


class Message(str):
    """Text as Python shows it, which remembers the parts that it was made of."""

    parts: tuple[str | _Wording, ...]

    def __new__(cls, *pieces: str | _Wording) -> Self:
        message = super().__new__(cls, "".join(map(str, pieces)))
        message.parts = tuple(
            part
            for piece in pieces
            for part in (piece.parts if isinstance(piece, Message) else [piece])
        )
        return message

    def __getnewargs__(self) -> Any:
        return self.parts

    def __add__(self, other: str | _Wording) -> str:
        return Message(self, other)

    def __radd__(self, other: str) -> str:
        return Message(other, self)

    @property
    def options(self) -> tuple[Option, ...]:
        """Those that it names in Python."""
        found: list[Option] = []
        for part in self.parts:
            if isinstance(part, Either):
                found += Message(part.in_python).options
            elif isinstance(part, Option):
                found.append(part)
        return tuple(found)

    def offers(self, name: str) -> bool:
        return any(option.name == name for option in self.options)

    def for_command(self, spell: Callable[[Option], str] = Option.as_flag) -> str:
        """The same message for a command line, with each option as `spell` writes it."""
        words = []
        for part in self.parts:
            if isinstance(part, Either):
                words.append(Message(part.in_command).for_command(spell))
            else:
                words.append(spell(part) if isinstance(part, Option) else str(part))
        return "".join(words)


class Description(str):
    """Such as "g-prior (g = 47)", with the name kept apart from the settings."""

    name: str

    def __new__(cls, name: str, settings: str = "") -> Self:
        description = super().__new__(cls, f"{name} ({settings})" if settings else name)
        description.name = name
        return description


def joined(separator: str | Either, pieces: Iterable[str | Option]) -> Message:
    """As `separator.join(pieces)`, but keeping their options."""
    return Message(*[part for piece in pieces for part in (separator, piece)][1:])


def together(options: Iterable[str | Option]) -> Message:
    """Options as they are typed in one call, or in one command."""
    return joined(Either(", ", " "), options)


def message_of(source: object) -> Message:
    """What an exception, a warning or a text says."""
    if isinstance(source, BaseException) and len(source.args) == 1:
        (first,) = source.args
        source = first if isinstance(first, Message) else source
    return source if isinstance(source, Message) else Message(str(source))
