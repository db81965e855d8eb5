"""A zip archive of one JSON manifest and plain .npy arrays. docs/formats.md describes it."""

import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pepjax import __version__
from pepjax.atomic import atomic_file
from pepjax.errors import InputError

FORMAT = "pepjax fit"
VERSION = 5

Contents = TypeVar("Contents")

_MANIFEST = "manifest.json"
_MOST_COMPRESSION = 100
"""We do not compress, and a user's own zip tool gains far less than this on numbers."""


class Record(NamedTuple):
    """One of the file's own records. Its names are the format, and no class's."""

    kind: str
    fields: dict[str, Any]


def write_archive(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Replace `path` atomically. Fields hold numbers, text, arrays, lists, mappings and records."""
    arrays = list[np.ndarray]()
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    manifest |= {name: _encode(value, arrays) for name, value in fields.items()}
    with atomic_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str], interpret: Callable[[dict[str, Any]], Contents]
) -> Contents:
    """What `interpret` makes of the fields. Any failure in it means that the file is damaged."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        is_archive = file.read(4) == b"PK\x03\x04"
        try:
            archive = zipfile.ZipFile(file)
            is_archive &= _MANIFEST in archive.namelist()
            manifest = json.loads(_member(archive, _MANIFEST))
            is_archive &= manifest["format"] == FORMAT
            if is_archive and manifest["version"] <= VERSION:
                return interpret({key: _decode(manifest[key], archive) for key in manifest})
        except Exception as fault:  # a damaged file can fail in any way
            if is_archive:
                raise InputError(
                    f"{name} is truncated or damaged ({str(fault).rstrip('.')}). "
                    "Copy it again, or fit again."
                ) from None
    if not is_archive:
        raise InputError(f"{name} is not a saved pepjax fit.")
    raise InputError(
        f"{name} has format version {manifest['version']}, from a newer pepjax; this one reads "
        f"up to version {VERSION}. Upgrade pepjax."
    )


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "shape"):
        if value.shape == ():
            return value.item()
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, Record):
        fields = {key: _encode(item, arrays) for key, item in value.fields.items()}
        return {"type": value.kind, "fields": fields}
    if isinstance(value, dict):
        return {"items": _encode(list(value.items()), arrays)}
    return [_encode(item, arrays) for item in value]


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case list():
            return [_decode(item, archive) for item in value]
        case {"items": items}:
            return dict(_decode(items, archive))
        case {"type": kind, "fields": fields}:
            return Record(kind, {key: _decode(item, archive) for key, item in fields.items()})
        case {"array": number}:
            return _array(_member(archive, f"{number}.npy"))
    return value


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    info = archive.getinfo(name)
    if info.file_size > 2**20 + _MOST_COMPRESSION * info.compress_size:
        raise ValueError(f"{name} is compressed past any real data")
    return archive.read(name)


def _array(content: bytes) -> np.ndarray:
    """The header is checked against the length first, so it cannot ask for any more memory."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    length = len(content) - stream.tell()
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != length:
        raise ValueError("an array is not plain numbers of the stated shape")
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C")
