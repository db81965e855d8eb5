"""A study's folder: a manifest, and one Parquet file for each finished chunk of replicates.

docs/formats.md describes it.
"""

import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pepjax import __version__
from pepjax.atomic import atomic_file
from pepjax.errors import InputError, warn

FORMAT, VERSION = "pepjax study", 1

_CHUNK = re.compile(r"replicates-(\d+)-(\d+)\.parquet")
_NOTES = b"pepjax"


class Chunk(NamedTuple):
    """The results of some replicates, under every setting."""

    replicates: range
    table: pd.DataFrame
    notes: list[dict[str, Any]]
    """Failures and warnings: each has a replicate, the settings, a kind and a message."""


class Folder:
    """Opening it creates the manifest, or checks the study against the one that is there."""

    def __init__(self, path: str | os.PathLike[str], study: dict[str, Any], restart: bool) -> None:
        self._path, manifest = Path(path), Path(path) / "manifest.json"
        self._path.mkdir(parents=True, exist_ok=True)
        versions = {"pepjax": __version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in ("jax", "numpy")}
        if manifest.exists():
            found = self._read_manifest(manifest)
            if not restart:
                self._require_same(found, study, versions)
                return
        elif self._files() and not restart:
            raise InputError(f"{self._path} holds results but no manifest. Use another folder.")
        for file in self._files():
            file.unlink()
        content = {"format": FORMAT, "version": VERSION, "study": study, "versions": versions}
        with atomic_file(manifest) as stream:
            stream.write(json.dumps(content, indent=2).encode())

    def read(self) -> list[Chunk]:
        """The chunks that are whole. A damaged one is reported, and counts as missing."""
        chunks = []
        for file in self._files():
            try:
                table = pq.read_table(file, page_checksum_verification=True)
                notes = json.loads(table.schema.metadata[_NOTES])
            except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
                warn([f"{file} is damaged, so its replicates are computed again."])
                file.replace(file.with_suffix(".damaged"))
                continue
            first, last = map(int, re.findall(r"\d+", file.name))
            chunks.append(Chunk(range(first, last + 1), table.to_pandas(), notes))
        return chunks

    def write(self, chunk: Chunk) -> None:
        try:
            table = pa.Table.from_pandas(chunk.table, preserve_index=False)
        except (pa.ArrowException, OverflowError) as fault:
            raise InputError(f"Each column of a study needs one plain type: {fault}") from None
        table = table.replace_schema_metadata({_NOTES: json.dumps(chunk.notes)})
        name = f"replicates-{chunk.replicates[0]:08d}-{chunk.replicates[-1]:08d}.parquet"
        with atomic_file(self._path / name) as stream:
            pq.write_table(table, stream, write_page_checksum=True)

    def _files(self) -> list[Path]:
        return sorted(file for file in self._path.iterdir() if _CHUNK.fullmatch(file.name))

    def _read_manifest(self, manifest: Path) -> dict[str, Any]:
        try:
            found = json.loads(manifest.read_bytes())
            is_ours, is_newer = found["format"] == FORMAT, found["version"] > VERSION
        except (ValueError, KeyError, TypeError):
            is_ours = is_newer = False
        if not is_ours:
            raise InputError(f"{manifest} is damaged, or is no study's. Use another folder.")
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
            if json.dumps(before := found["study"].get(name)) != json.dumps(value):
                raise InputError(
                    f"{self._path} holds a study with different settings: its {name} is "
                    f"{_short(before)}, not {_short(value)}. Use another folder, or restart it, "
                    "which deletes its results."
                )
        if found["versions"] != versions:
            warn([f"{self._path} was begun with {found['versions']}; last digits may differ now."])


def _short(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 300 else text[:300] + "…"
