"""A response with the columns that stand beside it, and the part of a family that reads them."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data import tables
from pepjax.data.expressions import Source, States
from pepjax.data.names import listing
from pepjax.errors import InputError
from pepjax.messages import Option

Column = Float[np.ndarray, " n"]

_NO_CLUSTERS = (
    "A random intercept is for a Gaussian response, the only one for which it integrates out "
    "exactly. With a few large clusters, make them a factor in always."
)
_NO_SURVIVAL = (
    "Surv(), strata() and events are for survival times. Use " + Option("family", "cox") + "."
)
_REFUSALS = {"cluster": _NO_CLUSTERS, "event": _NO_SURVIVAL, "strata": _NO_SURVIVAL}
"""For the roles that only one family has."""


class Response(NamedTuple):
    """Checked numbers."""

    y: Column
    beside: Mapping[str, Column]
    """By role: any "weights", "trials" or "offset"."""
    labels: list[str] | None = None
    """Those that became 0, 1, …, if y had any."""
    levels: Mapping[str, list[str]] = {}
    """The same for each of the `label_roles` beside it."""


class Computed(NamedTuple):
    """A column or an expression that stands beside the response, for new rows too."""

    source: Source
    states: States

    def is_in(self, available: Collection[str]) -> bool:
        return all(name in available for name in self.source.columns(available))

    def values(self, table: tables.DataTable) -> Any:
        """On its first use, it adds what it learns to `states`."""
        if not self.source.columns(table):  # the 20 of cbind(y, 20 - y), which needs no column
            return np.full(table.rows, self.source.constant())
        values = self.source.evaluate(table, self.states).data
        if values.ndim > 1:
            raise InputError(f"{listing([self.source.text])} must be a single column.")
        return values


class ResponseReader:
    """How a family reads its response. By default that is real numbers, with nothing beside."""

    roles: ClassVar[tuple[str, ...]] = ()
    """What may stand beside the response."""

    label_roles: ClassVar[tuple[str, ...]] = ()
    """Those of them that are labels. Each is held as codes, where −1 is a label new to the fit."""

    spare_rows: ClassVar[int] = 0
    """How many rows a model must leave unfitted. σ² needs one."""

    takes_labels: ClassVar[bool] = False
    """Whether the response may be text."""

    has_frequencies: ClassVar[bool] = False
    """Whether weights count rows. Their column is then no candidate, and new rows have none."""

    constancy: ClassVar[str] = "constant"
    """What to call a term that is so in `compared`."""

    def require_roles(self, roles: Collection[str]) -> None:
        for role in roles:
            if role not in self.roles:
                raise InputError(_REFUSALS.get(role) or self.refusal(role))

    def refusal(self, role: str) -> str:
        """Why this family has no use for a role, and what to do instead."""
        return f"{role} has no meaning for this family."

    def read_beside(self, role: str, values: Any, fitted: Column | None = None) -> Column:
        """One role's numbers, checked. fitted: those of the data, if these rows are new."""
        return tables.finite(values, f"The column of {role}").copy()

    def read(self, values: Any, label: str, beside: Mapping[str, Column]) -> Response:
        """The response, which `label` names in any error. One that cannot vary is refused."""
        y = tables.finite(values, label).copy()
        if tables.is_constant(y):
            raise InputError(f"{label} is constant: there is nothing to explain.")
        return Response(y, beside)

    def read_new(self, values: Any, fitted: Response, beside: Mapping[str, Column]) -> Column:
        """The responses of new rows."""
        return tables.finite(values, "The response y")

    def stand_in(self, role: str) -> tuple[float, str | None]:
        """What new rows have if they lack a role; and what to tell the user, if the data had it."""
        return (0.0, "theirs is taken as 0") if role == "offset" else (1.0, None)

    def are_empty(self, values: Any, beside: Mapping[str, Any]) -> Bool[np.ndarray, " n"]:
        """The rows that say nothing, and so are dropped before anything is checked."""
        return np.zeros(len(values), bool)

    def is_tabulated(self, response: Response) -> bool:
        """Whether rows are the cells of a table, so that a factor may have a level for each."""
        return False

    def compared(self, X: np.ndarray, response: Response) -> Float[np.ndarray, "n columns"]:
        """Columns that are constant, or collinear, just where the likelihood finds X's so."""
        return X

    def idle_rows(self, response: Response) -> int:
        """How many rows add nothing to the largest rank of those."""
        return 0

    def response_cautions(
        self, response: Response, name: str, computed: Mapping[str, Computed]
    ) -> list[str]:
        """Warnings that this may not be the response that was meant."""
        return []
