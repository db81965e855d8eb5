"""Keeping compiled code between processes."""

import importlib
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

import jax

from pepjax.atomic import atomic_file

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_CHECKED = ".pepjax-checked"
"""Lists the entries that were found whole, so that each is unpacked only once."""

_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def use_compilation_cache(folder: str | os.PathLike[str]) -> None:
    """Turn on JAX's compilation cache, for all of this process. Call it before the first fit.

    Later processes run the code in that folder, so nobody else should be able to write there.
    Damaged entries are deleted, and so compiled again.
    """
    path = os.path.expanduser(folder)
    with suppress(OSError):  # the folder may be new, remote or read-only
        _delete_damaged(Path(path))
    jax.config.update("jax_compilation_cache_dir", path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _delete_damaged(folder: Path) -> None:
    """A killed process or a full disk cuts an entry short, and JAX never writes it again."""
    checked = set()
    whole = set()
    with suppress(OSError):
        checked = set((folder / _CHECKED).read_bytes().splitlines())
    for entry in folder.iterdir():
        if _ENTRY.fullmatch(entry.name):
            with suppress(OSError):  # another process may have deleted it
                status = entry.stat()
                line = os.fsencode(f"{entry.name} {status.st_size} {status.st_mtime_ns}")
                if line in checked or _is_whole(entry.read_bytes()):
                    whole.add(line)
                else:
                    entry.unlink()
    if whole != checked:
        with atomic_file(folder / _CHECKED) as file:
            file.write(b"\n".join(sorted(whole)))


def _is_whole(content: bytes) -> bool:
    """JAX packs an entry with Zstandard if it finds a library for that, and otherwise with zlib."""
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD) else ("zlib",):
        try:
            library = importlib.import_module(name)
        except ImportError:
            continue
        try:
            return bool(library.decompress(content))
        except getattr(library, "ZstdError", zlib.error):
            return False
    return True  # it belongs to another installation
