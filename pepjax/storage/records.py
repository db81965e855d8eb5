"""The file's records, and the objects that they stand for.

The names on the left of `RECORDS` are the format, and never change within a version. Those on the
right are the code's, which may.
"""

import dataclasses
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

from pepjax.data.design import StandIns
from pepjax.data.expressions import Source, Step
from pepjax.data.recipe import Recipe, Variable
from pepjax.data.response import Computed, Response
from pepjax.errors import InputError
from pepjax.priors.catalogue import PRIORS, arguments
from pepjax.problem.methods import MonteCarlo, Quadrature
from pepjax.search.base import Models
from pepjax.search.findings import Chains, Correction, Findings
from pepjax.search.models import ModelSample
from pepjax.storage.archive import Record


def _named(same: str, **renamed: str) -> dict[str, str]:
    """Each field's attribute: those that have its own name, and any others."""
    return {name: name for name in same.split()} | renamed


RECORDS: dict[str, tuple[type, dict[str, str]]] = {
    "Response": (Response, _named("y beside labels levels")),
    "StandIns": (StandIns, _named("X y has_means has_sds")),
    "Computed": (Computed, _named("source states")),
    "Recipe": (Recipe, _named("names blocks variables members given_inputs")),
    "Variable": (Variable, _named("source levels width states is_logical")),
    "Source": (Source, _named("text steps")),
    "Step": (Step, _named("kind value keywords")),
    "Findings": (
        Findings,
        _named(
            "size log_evidence best covered chains met_deficient description correction",
            pairwise="covered_pairs",
            inclusion_error="inclusion_standard_error",
        ),
    ),
    "Models": (Models, _named("mask log_bf rss log_weight")),
    "Chains": (
        Chains,
        _named(
            "r_hat ess renormalised log_visited iteration bits weight log_weight terms inclusion "
            "is_cut_short missed",
            evidence_error="evidence_standard_error",
        ),
    ),
    "Correction": (
        Correction,
        _named(
            "standard_error ess log_ratio",
            bits="models.bits",
            weight="models.weight",
            inclusion_error="inclusion_standard_error",
        ),
    ),
}

_SETTINGS: dict[str, type] = {**PRIORS, "Quadrature": Quadrature, "MonteCarlo": MonteCarlo}
"""These are stored by their public names and arguments, which are as fixed as the format."""

Makers = Mapping[str, Callable[..., Any]]
"""By kind of record, what makes an object from its fields."""


def to_records(value: Any) -> Any:
    """A value with each of its objects turned into a record."""
    for kind, (cls, attributes) in RECORDS.items():
        if type(value) is cls:
            fields = {name: attrgetter(attribute)(value) for name, attribute in attributes.items()}
            return Record(kind, to_records(fields))
    kind = type(value).__name__
    if type(value) is _SETTINGS.get(kind):
        return Record(kind, arguments(value))
    if isinstance(value, Mapping):
        return {key: to_records(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        is_plain = all(isinstance(item, str) for item in value)  # there may be a million names
        return value if is_plain else [to_records(item) for item in value]
    if value is None or isinstance(value, str | int | float) or hasattr(value, "shape"):
        return value
    raise InputError(f"A fit with {kind} cannot be saved, since loading it would run your code.")


def from_records(value: Any, former: Makers) -> Any:
    """The reverse. former: for the records that were otherwise in the file's version."""
    if isinstance(value, Record):
        fields = from_records(value.fields, former)
        return former[value.kind](**fields) if value.kind in former else made(value.kind, **fields)
    if isinstance(value, dict):
        return {key: from_records(item, former) for key, item in value.items()}
    if isinstance(value, list):
        return [from_records(item, former) for item in value]
    return value


def made(kind: str, /, **fields: Any) -> Any:
    """The object for the fields of one of today's records."""
    if kind in _SETTINGS:
        return _SETTINGS[kind](**fields)
    cls, attributes = RECORDS[kind]
    named = {attributes[name]: value for name, value in fields.items()}
    # A correction's packed models do not tell their number of terms. The findings do.
    if cls is Correction:
        named["models"] = ModelSample(named.pop("models.bits"), named.pop("models.weight"), 0)
    if cls is Findings and named.get("correction") is not None:
        models = dataclasses.replace(named["correction"].models, p=named["covered"].size)
        named["correction"] = named["correction"]._replace(models=models)
    return cls(**named)
