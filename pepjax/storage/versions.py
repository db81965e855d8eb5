"""Files of earlier versions, read as today's."""

from typing import Any

import numpy as np

from pepjax.storage import version_one
from pepjax.storage.records import Makers, made

_UNCORRECTED = ", by the first release's approximation, which may be far off: fit again"


def former_records(version: int) -> Makers:
    """What makes an object of each record that has changed since this version."""
    makers: dict[str, Any] = {"Design": dict, "Outcome": dict} if version < 4 else {}
    if version == 1:
        makers |= {**version_one.RECORDS, "Findings": _first_findings, "Chains": dict}
    return makers


def upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    """The manifest's fields as today's version has them."""
    if fields["version"] < 4:
        fields = fields | _design_fields(**fields["design"])
        *weights, links = fields["space"]
        if links is not None and links.dtype == bool:  # version 1 held them as a matrix
            links = np.array(np.nonzero(links))
        fields["space"] = [*weights, links]
        findings = fields["findings"]
        if type(fields["prior"]).__name__ in ("PMOM", "PIMOM") and findings.correction is None:
            description = findings.description.removesuffix(_UNCORRECTED) + _UNCORRECTED
            fields["findings"] = findings._replace(description=description)
    return fields


def _design_fields(
    X: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None,
    recipe: Any,
    response: str,
    outcome: dict[str, Any] | None = None,
    **_: Any,
) -> dict[str, Any]:
    """Up to version 3 these were one record, in which a Gaussian response had no `outcome`.

    What else it held went only into the warnings, which are stored as text.
    """
    outcome = outcome or {"family": "gaussian"}
    beside = {"weights": weights, "trials": outcome.get("trials"), "offset": outcome.get("offset")}
    beside = {role: values for role, values in beside.items() if values is not None}
    # Version 2 could take trials and an offset only from plain columns.
    computed = outcome.get("computed") or {
        role: made("Computed", source=made("Source", text=name), states={})
        for role, name in outcome.get("named", {}).items()
    }
    return {
        "family": outcome["family"],
        "recipe": recipe,
        "X": X,
        "response_name": response,
        "response": made("Response", y=y, beside=beside, labels=outcome.get("labels")),
        "computed": computed,
    }


def _first_findings(
    pairwise: np.ndarray, covered: np.ndarray, chains: dict[str, Any] | None, **rest: Any
) -> Any:
    """Version 1 held every pair of terms, and every term's bit in each draw."""
    added = {
        "terms": np.arange(covered.size),
        "inclusion": np.diag(pairwise),
        "evidence_error": None,
    }
    return made(
        "Findings",
        pairwise=pairwise[np.ix_(covered, covered)],
        covered=covered,
        chains=None if chains is None else made("Chains", **chains, **added),
        **rest,
    )
