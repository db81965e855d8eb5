"""The error of a file that can be read once the user says more about it."""

from collections.abc import Iterable

from pepjax.errors import InputError


class FileRefusal(InputError):
    """Its message offers flags. `options` are the same, by their names in Python."""

    def __init__(self, message: str, options: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.options = tuple(dict.fromkeys(options))
