"""Files that appear whole or not at all."""

import errno
import io
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_DESCRIPTORS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")
"""Names for a file that is already open. Whoever has it open would not see a replacement."""


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once it is safely on the disk.

    It keeps the permissions of the file that it replaces. A pipe or a device is written to
    instead, once the content is complete. Every error names `path`.
    """
    try:
        old = None
        with suppress(FileNotFoundError):
            old = os.stat(path)
        is_stream = old is not None and (
            not stat.S_ISREG(old.st_mode) or os.path.abspath(path).startswith(_DESCRIPTORS)
        )
        with _sending(path) if is_stream else _replacing(Path(os.path.realpath(path)), old) as file:
            yield file
    except OSError as fault:
        raise OSError(fault.errno, fault.strerror or str(fault), os.fspath(path)) from None


@contextmanager
def _sending(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    content = io.BytesIO()
    yield content
    with open(path, "ab") as stream:
        stream.write(content.getbuffer())


@contextmanager
def _replacing(target: Path, old: os.stat_result | None) -> Iterator[BinaryIO]:
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    mode = 0o666 if old is None else 0o600  # private until it has the old file's permissions
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                if not os.access(target, os.W_OK):  # a rename would ignore write protection
                    raise OSError(errno.EACCES, os.strerror(errno.EACCES))
                _copy_access(target, old, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with suppress(OSError):  # a read-only disk refuses even to delete what is not there
            partial.unlink()


def _copy_access(target: Path, old: os.stat_result, partial: Path) -> None:
    """The old file's group, owner, mode and access list. What cannot be copied stays private."""
    with suppress(OSError):
        if hasattr(os, "removexattr"):  # the list that a new file inherits from its folder
            os.removexattr(partial, "system.posix_acl_access")
    with suppress(OSError):
        if partial.stat().st_gid != old.st_gid:
            os.chown(partial, -1, old.st_gid)
        shutil.copystat(target, partial)
        if partial.stat().st_uid != old.st_uid:
            os.chown(partial, old.st_uid, -1)
