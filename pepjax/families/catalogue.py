"""The families by name. Each is imported when it is first asked for, so the list costs nothing."""

import importlib
from typing import TYPE_CHECKING, Any

from pepjax.errors import InputError, one_of
from pepjax.messages import Option

if TYPE_CHECKING:
    from pepjax.problem.family import Family

FAMILIES = {
    "gaussian": {"identity": ("gaussian.family", "Gaussian")},
    "binomial": {
        "logit": ("binomial", "Logistic"),
        "probit": ("links", "Probit"),
        "cloglog": ("links", "CLogLog"),
    },
    "poisson": {"log": ("poisson", "Poisson")},
    "negative-binomial": {"log": ("negative_binomial", "NegativeBinomial")},
    "cox": {"log": ("cox", "Cox")},
}
"""By family and link, a module in this folder and its class. The first link is the default."""


def find_family(family: Any, link: str | None = None) -> "Family":
    """The family of this name; or a `Family` of the user's own, as it is."""
    from pepjax.problem.family import Family

    if isinstance(family, Family):
        if link is not None:
            raise InputError("A family of your own brings its link. Leave link out.")
        return family
    links = FAMILIES[one_of("family", family, tuple(FAMILIES))]
    default = next(iter(links))
    if len(links) == 1 and link not in (None, default):
        raise InputError(
            f"The {family} family has only the {default} link, not {link!r}. The probit and "
            "cloglog links need " + Option("family", "binomial") + "."
        )
    module, name = links[default if link is None else one_of("link", link, tuple(links))]
    found: Family = getattr(importlib.import_module(f"pepjax.families.{module}"), name)()
    return found


def listed_link(family: "Family") -> str | None:
    """The link under which a family is listed; None for one of the user's own."""
    links = FAMILIES.get(family.name, {})
    return next((link for link in links if find_family(family.name, link) == family), None)
