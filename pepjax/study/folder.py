"""A study's folder: a manifest, and one Parquet file for each finished chunk of replicates.

docs/formats.md describes it.
"""

import hashlib
import importlib.metadata
import json
import os
import platform
import re
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pepjax import __version__
from pepjax.atomic import atomic_file
from pepjax.errors import InputError, warn
from pepjax.messages import Option

FORMAT = "pepjax study"
VERSION = 2

_CHUNK = re.compile(r"replicates-(\d+)-(\d+)\.parquet")
_NOTES = b"pepjax"
_STAMP = b"pepjax stamp"


class Chunk(NamedTuple):
    """The results of some replicates, under every setting."""

    replicates: range
    table: pd.DataFrame
    notes: list[dict[str, Any]]
    """Failures and warnings: each has a replicate, the settings, a kind and a message."""


class Folder:
    """Opening it creates the manifest, or checks the study against the one that is there.

    Another process may restart the folder at any moment, and locks are unreliable on shared
    disks. So each chunk is stamped with the manifest's `id`, and counts only under that manifest.
    """

    def __init__(self, path: str | os.PathLike[str], study: dict[str, Any], restart: bool) -> None:
        self._path = Path(path)
        self._manifest = Path(path) / "manifest.json"
        self._path.mkdir(parents=True, exist_ok=True)
        versions = {"pepjax": __version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in ("jax", "numpy")}
        files = self._files()
        found = self._read_manifest()
        if found is None and files and not restart:
            raise InputError(f"{self._path} holds results but no manifest. Use another folder.")
        if found is None or restart:
            # Runs that begin one study together agree on its id. A restart may follow an edit
            # that `study` does not show, so its id is new.
            found = {"format": FORMAT, "version": VERSION, "study": study, "versions": versions}
            found["id"] = secrets.token_hex(16) if restart else _digest(study)
            with atomic_file(self._manifest) as stream:
                stream.write(json.dumps(found, indent=2).encode())
            for file in files:
                file.unlink(missing_ok=True)
        self._require_same(found, study, versions)
        self._id = found["id"]
        self._needs_stamps = found["version"] > 1

    def read(self) -> list[Chunk]:
        """This study's whole chunks. Any other is reported and set aside, and counts as missing."""
        chunks = []
        for file in self._files():
            with suppress(FileNotFoundError):  # another run took it away
                chunk = self._read_chunk(file)
                if chunk is not None:
                    chunks.append(chunk)
        self._require_still_ours()
        return chunks

    def write(self, chunk: Chunk) -> None:
        try:
            table = pa.Table.from_pandas(chunk.table, preserve_index=False)
        except (pa.ArrowException, OverflowError) as fault:
            raise InputError(f"Each column of a study needs one plain type: {fault}") from None
        name = f"replicates-{chunk.replicates[0]:08d}-{chunk.replicates[-1]:08d}.parquet"
        table = table.replace_schema_metadata(
            {_NOTES: json.dumps(chunk.notes), _STAMP: self._stamp(chunk.replicates)}
        )
        self._require_still_ours()
        with atomic_file(self._path / name) as stream:
            pq.write_table(table, stream, write_page_checksum=True)

    def _read_chunk(self, file: Path) -> Chunk | None:
        content = file.read_bytes()  # failing to open it is no sign of damage
        first, last = map(int, re.findall(r"\d+", file.name))
        replicates = range(first, last + 1)
        try:
            table = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read()
            notes = json.loads(table.schema.metadata[_NOTES])
        except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
            self._set_aside(file, ".damaged", "is damaged")
            return None
        stamp = table.schema.metadata.get(_STAMP)
        if stamp == self._stamp(replicates) or (stamp is None and not self._needs_stamps):
            return Chunk(replicates, table.to_pandas(), notes)
        self._set_aside(file, ".foreign", "was not written there by this study")
        return None

    def _set_aside(self, file: Path, suffix: str, reason: str) -> None:
        self._require_still_ours()
        file.replace(file.with_suffix(suffix))
        warn([f"{file} {reason}, so its replicates are computed again."])

    def _stamp(self, replicates: range) -> bytes:
        return f"{self._id} {replicates[0]} {replicates[-1]}".encode()

    def _require_still_ours(self) -> None:
        found = self._read_manifest()
        if found is None or found["id"] != self._id:
            raise InputError(
                f"{self._path} was restarted or deleted while this study ran, so this run has "
                "stopped. Give each study a folder of its own."
            )

    def _files(self) -> list[Path]:
        return sorted(file for file in self._path.glob("*") if _CHUNK.fullmatch(file.name))

    def _read_manifest(self) -> dict[str, Any] | None:
        try:
            found = json.loads(self._manifest.read_bytes())
            is_ours = found["format"] == FORMAT
            is_newer = found["version"] > VERSION
            if found["version"] == 1:
                found["id"] = _digest(found["study"])
            kinds = {"id": str, "study": dict, "versions": dict}
            is_ours &= is_newer or all(isinstance(found[key], kinds[key]) for key in kinds)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            is_ours = is_newer = False
        if not is_ours:
            raise InputError(f"{self._manifest} is damaged, or is no study's. Use another folder.")
        if is_newer:
            raise InputError(
                f"{self._path} has format version {found['version']}, from a newer pepjax; this "
                f"one reads up to version {VERSION}. Upgrade pepjax."
            )
        return found

    def _require_same(
        self, found: dict[str, Any], study: dict[str, Any], versions: dict[str, str]
    ) -> None:
        for name, value in study.items():
            before = found["study"].get(name)
            if json.dumps(before) != json.dumps(value):
                raise InputError(
                    f"{self._path} holds a study with different settings: its {name} is "
                    f"{_short(before)}, not {_short(value)}. Use another folder, or pass "
                    + Option("restart", True)
                    + ", which deletes its results."
                )
        if found["versions"] != versions:
            warn([f"{self._path} was begun with {found['versions']}; last digits may differ now."])


def _digest(study: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(study).encode()).hexdigest()[:32]


def _short(value: Any, most: int = 300) -> str:
    """Cut to a few lines, for a message."""
    text = json.dumps(value)
    return text if len(text) <= most else text[:most] + "…"
