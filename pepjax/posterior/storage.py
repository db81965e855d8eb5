"""The file of a saved fit: a zip archive of one JSON manifest and plain .npy arrays.

docs/formats.md describes it. The field names below are the format: renaming one needs a new
version, and an entry in `_FORMER_RECORDS`.
"""

import io
import json
import math
import os
import zipfile
from typing import Any

import numpy as np

from pepjax import __version__
from pepjax.atomic import atomic_file
from pepjax.data import version_one
from pepjax.data.beside import Computed
from pepjax.data.design import Design
from pepjax.data.expressions import Source, Step
from pepjax.data.outcome import Outcome
from pepjax.data.recipe import Recipe, Variable
from pepjax.errors import InputError
from pepjax.priors.catalogue import PRIORS, arguments
from pepjax.priors.non_local import NonLocal
from pepjax.problem.kinds import kind_of_problem
from pepjax.problem.methods import MonteCarlo, Quadrature
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates
from pepjax.search.base import Chains, Correction, Findings, Models
from pepjax.search.space import ModelSpace

FORMAT, VERSION = "pepjax fit", 3

_MANIFEST = "manifest.json"
_SETTINGS: dict[str, type] = {**PRIORS, "Quadrature": Quadrature, "MonteCarlo": MonteCarlo}
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Design, Outcome, Computed, Recipe, Variable, Source, Step),
        *(Findings, Models, Chains, Correction),
    )
}


def _first_findings(
    pairwise: np.ndarray, covered: np.ndarray, chains: dict[str, Any] | None, **rest: Any
) -> Findings:
    """Version 1 held every pair of terms, and every term's bit in each draw."""
    added = {
        "terms": np.arange(covered.size),
        "inclusion": np.diag(pairwise),
        "evidence_error": None,
    }
    return Findings(
        pairwise=pairwise[np.ix_(covered, covered)],
        covered=covered,
        chains=None if chains is None else Chains(**chains, **added),  # type: ignore[arg-type]
        **rest,
    )


def _second_outcome(named: dict[str, str], **rest: Any) -> Outcome:
    """Version 2 could take trials and an offset only from plain columns."""
    return Outcome(computed={role: Computed(Source(named[role]), {}) for role in named}, **rest)


_FORMER_RECORDS: dict[int, dict[str, Any]] = {
    1: version_one.RECORDS | {"Findings": _first_findings, "Chains": dict},
    2: {"Outcome": _second_outcome},
}
"""By version, what makes today's record from the fields of one that has changed since."""

Contents = tuple[Problem, Candidates, Findings, tuple[str, ...]]


def write(
    path: str | os.PathLike[str],
    problem: Problem,
    candidates: Candidates,
    findings: Findings,
    warnings: tuple[str, ...],
) -> None:
    """Replace `path` atomically."""
    space, arrays = candidates.space, list[np.ndarray]()
    fields = {
        "design": problem.design,
        "is_free": problem.is_free,
        "rows": problem.rows,
        "prior": problem.prior,
        "integration": problem.integration,
        "seed": problem.seed,
        "space": [space.by_size, space.log_in, space.log_out, space.links],
        "model_prior": candidates.description,
        "findings": findings,
        "warnings": warnings,
    }
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    manifest |= {name: _encode(value, arrays) for name, value in fields.items()}
    with atomic_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read(path: str | os.PathLike[str]) -> Contents:
    """What `write` was given."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        is_archive = file.read(4) == b"PK\x03\x04"
        try:
            archive = zipfile.ZipFile(file)
            is_archive &= _MANIFEST in archive.namelist()
            manifest = json.loads(_member(archive, _MANIFEST))
            is_archive &= manifest["format"] == FORMAT
            if is_archive and manifest["version"] <= VERSION:
                kinds = _RECORDS | _SETTINGS | _FORMER_RECORDS.get(manifest["version"], {})
                return _contents({key: _decode(manifest[key], archive, kinds) for key in manifest})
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


def _contents(fields: dict[str, Any]) -> Contents:
    names = "design", "is_free", "rows", "prior", "integration", "seed"
    problem = kind_of_problem(fields["design"])(*(fields[name] for name in names))
    findings = fields["findings"]
    if isinstance(problem.prior, NonLocal) and findings.correction is None:
        note = ", by the first release's approximation, which may be far off: fit again"
        findings = findings._replace(description=findings.description.removesuffix(note) + note)
    by_size, log_in, log_out, links = fields["space"]
    if links is not None and links.dtype == bool:  # version 1 held them as a matrix
        links = np.array(np.nonzero(links))
    space = ModelSpace(by_size, log_in, log_out, links, problem.widths)
    design, p = problem.design, space.p
    computed = design.outcome.computed.values() if design.outcome else ()
    for source in (*(v.source for v in design.recipe.variables), *(c.source for c in computed)):
        source.check()
    shapes = {
        "X": (design.X.shape, (design.y.size, sum(design.recipe.widths()))),
        "is_free": (problem.is_free.shape, (len(design.names),)),
        "space": (log_in.shape + log_out.shape + by_size.shape, (p, p, findings.size.size)),
        "inclusion": (findings.inclusion.shape + findings.covered.shape, (p, p)),
        "best": (findings.best.mask.shape, (p, findings.best.log_bf.size)),
    }
    for name in "trials", "offset":
        if (values := getattr(design.outcome, name, None)) is not None:
            shapes[name] = values.shape, design.y.shape
    for name, (found, expected) in shapes.items():
        if found != expected:
            raise ValueError(f"{name} has the shape {found}, not {expected}")
    return problem, Candidates(space, fields["model_prior"]), findings, tuple(fields["warnings"])


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    kind = type(value).__name__
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "shape"):
        if value.shape == ():
            return value.item()
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if type(value) in (_RECORDS.get(kind), _SETTINGS.get(kind)):
        fields = value._asdict() if kind in _RECORDS else arguments(value)
        return {"type": kind, "fields": {key: _encode(fields[key], arrays) for key in fields}}
    if isinstance(value, dict):
        return {"items": _encode(list(value.items()), arrays)}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    raise InputError(f"A fit with {kind} cannot be saved, since loading it would run your code.")


def _decode(value: Any, archive: zipfile.ZipFile, kinds: dict[str, Any]) -> Any:
    match value:
        case list():
            return [_decode(item, archive, kinds) for item in value]
        case {"items": items}:
            return dict(_decode(items, archive, kinds))
        case {"type": kind, "fields": fields}:
            made = kinds[kind]
            return made(**{key: _decode(item, archive, kinds) for key, item in fields.items()})
        case {"array": number}:
            return _array(_member(archive, f"{number}.npy"))
    return value


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).file_size > 2**20 + 100 * archive.getinfo(name).compress_size:
        raise ValueError(f"{name} is compressed past any real data")
    return archive.read(name)


def _array(content: bytes) -> np.ndarray:
    """The header is checked against the length first, so it cannot ask for any more memory."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        dtype.kind not in "biuf"
        or math.prod(shape) * dtype.itemsize != len(content) - stream.tell()
    ):
        raise ValueError("an array is not plain numbers of the stated shape")
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C")
