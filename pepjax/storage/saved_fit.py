"""What a saved fit holds, and the checks that it hangs together."""

import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np

from pepjax.data.design import Design
from pepjax.errors import InputError
from pepjax.families.catalogue import find_family, listed_link
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates
from pepjax.search.findings import Findings
from pepjax.search.space import ModelSpace
from pepjax.storage.archive import read_archive, write_archive
from pepjax.storage.records import from_records, to_records
from pepjax.storage.versions import former_records, upgraded


class SavedFit(NamedTuple):
    problem: Problem
    candidates: Candidates
    findings: Findings
    warnings: tuple[str, ...]

    def write(self, path: str | os.PathLike[str]) -> None:
        problem = self.problem
        design = problem.design
        space = self.candidates.space
        link = listed_link(problem.family)
        if link is None:
            raise InputError(
                f"A fit with {type(problem.family).__name__} cannot be saved, since loading it "
                "would run your code."
            )
        fields = {
            "family": problem.family.name,
            "link": link,
            "recipe": design.recipe,
            "X": design.rows and design.X,
            "response_name": design.response_name,
            "response": design.rows and design.response,
            "n": design.n,
            "stand_ins": design.stand_ins,
            "computed": design.computed,
            "left_out": design.left_out,
            "is_free": problem.is_free,
            "is_aliased": problem.is_aliased,
            "rows": problem.rows,
            "prior": problem.prior,
            "integration": problem.integration,
            "seed": problem.seed,
            "space": [space.by_size, space.log_in, space.log_out, space.links],
            "model_prior": self.candidates.description,
            "findings": self.findings,
            "warnings": self.warnings,
        }
        write_archive(path, to_records(fields))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "SavedFit":
        return read_archive(path, _interpreted)


def _interpreted(stored: dict[str, Any]) -> SavedFit:
    fields = upgraded(from_records(stored, former_records(stored["version"])))
    stand_ins = fields.get("stand_ins")
    design = Design(
        recipe=fields["recipe"],
        response_name=fields["response_name"],
        n=fields["n"] if stand_ins else len(fields["X"]),
        rows=None if stand_ins else (fields["X"], fields["response"]),
        stand_ins=stand_ins,
        computed=fields["computed"],
        left_out=fields.get("left_out", {}),
    )
    settings = [fields[name] for name in ("is_free", "rows", "prior", "integration", "seed")]
    settings.append(fields.get("is_aliased", np.zeros(design.any_rows[0].shape[1:], bool)))
    problem = Problem(design, find_family(fields["family"], fields.get("link")), *settings)
    by_size, log_in, log_out, links = fields["space"]
    space = ModelSpace(by_size, log_in, log_out, links, problem.widths)
    _check(problem, space, fields["findings"])
    if "is_aliased" in fields:  # earlier searches gave no weight to any collinear model
        space = dataclasses.replace(space, overlap=problem.overlap)
    candidates = Candidates(space, fields["model_prior"])
    return SavedFit(problem, candidates, fields["findings"], tuple(fields["warnings"]))


def _check(problem: Problem, space: ModelSpace, findings: Findings) -> None:
    """Refuse an expression that no formula can hold, and arrays that do not match."""
    design = problem.design
    for variable in design.recipe.variables:
        variable.source.check()
    for computed in design.computed.values():
        computed.source.check()
    p = space.p
    X, y = design.any_rows
    shapes = {
        "X": (X.shape, (y.size, sum(design.recipe.widths()))),
        "left_out": ((design.is_kept.sum(),), (len(design.names),)),
        "is_aliased": (problem.is_aliased.shape, X.shape[1:]),
        "is_free": (problem.is_free.shape, (len(design.names),)),
        "space": (space.log_in.shape + space.log_out.shape, (p, p)),
        "size": (findings.size.shape, space.by_size.shape),
        "inclusion": (findings.inclusion.shape + findings.covered.shape, (p, p)),
        "best": (findings.best.mask.shape, (p, findings.best.log_bf.size)),
    }
    for role, values in design.response.beside.items() if design.rows else ():
        shapes[role] = values.shape, y.shape
    for name, (found, expected) in shapes.items():
        if found != expected:
            raise ValueError(f"{name} has the shape {found}, not {expected}")
