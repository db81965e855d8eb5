"""The families by name. Each is imported when it is first asked for, so the list costs nothing."""

import importlib
from typing import TYPE_CHECKING, Any

from pepjax.errors import one_of

if TYPE_CHECKING:
    from pepjax.problem.family import Family

FAMILIES = {
    "gaussian": ("gaussian.family", "Gaussian"),
    "binomial": ("binomial", "Logistic"),
    "poisson": ("poisson", "Poisson"),
}
"""Each one's module in this folder, and its class."""


def find_family(family: Any) -> "Family":
    """The family of this name; or a `Family` of the user's own, as it is."""
    from pepjax.problem.family import Family

    if isinstance(family, Family):
        return family
    module, name = FAMILIES[one_of("family", family, tuple(FAMILIES))]
    found: Family = getattr(importlib.import_module(f"pepjax.families.{module}"), name)()
    return found
