"""y ~ N(α + Xβ, σ²/weight), with or without a random intercept."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pepjax.data import tables
from pepjax.data.names import listing
from pepjax.data.response import Column, Computed, Response
from pepjax.errors import InputError
from pepjax.families.gaussian.regression import GaussianRegression
from pepjax.families.gaussian.summarised import SummarisedRegression
from pepjax.families.gaussian.weights import relative
from pepjax.messages import Either, Option
from pepjax.priors.base import Prior
from pepjax.priors.jpep import JPEP
from pepjax.problem.family import Family
from pepjax.problem.problem import Problem

_FEWEST_TO_JUDGE = 6
"""With fewer rows, a real-valued response may well take only two values."""


class Gaussian(Family):
    name: ClassVar[str] = "gaussian"
    roles: ClassVar[tuple[str, ...]] = ("weights", "cluster")
    label_roles: ClassVar[tuple[str, ...]] = ("cluster",)
    spare_rows: ClassVar[int] = 1
    parameters: ClassVar[tuple[str, ...]] = ("sigma2",)
    is_least_squares: ClassVar[bool] = True

    def default_prior(self) -> Prior:
        return JPEP()

    def regression(self, problem: Problem) -> GaussianRegression:
        if problem.design.beside("cluster") is not None:
            from pepjax.families.clustered.regression import ClusteredRegression

            return ClusteredRegression(problem)
        has_rows = problem.design.stand_ins is None
        return (GaussianRegression if has_rows else SummarisedRegression)(problem)

    def refusal(self, role: str) -> str:
        if role == "offset":
            return (
                Option("offset")
                + " is for "
                + Option("family", "binomial")
                + Either(' or "poisson"', " or poisson")
                + ". Subtract it from a Gaussian response, as in I(y - z) ~ x."
            )
        return (
            Option("trials")
            + " has a meaning only with "
            + Option("family", "binomial")
            + ". There can be only one response here, so cbind(successes, failures) needs "
            + Option("family", "binomial")
            + " too."
        )

    def read_beside(self, role: str, values: Any, fitted: Column | None = None) -> Column:
        if role == "cluster":
            return super().read_beside(role, values)
        weights = super().read_beside(role, values)
        is_bad = weights <= 0
        if is_bad.any():
            raise InputError(
                f"The weights must be positive, but {is_bad.sum()} are zero or negative (first at "
                f"position {is_bad.argmax()}). Drop the rows that should not count."
            )
        return weights if fitted is None else relative(weights, fitted)

    def stand_in(self, role: str) -> tuple[float, str | None]:
        if role == "cluster":
            return -1.0, "each is taken to be in a new cluster"
        return super().stand_in(role)

    def read(self, values: Any, label: str, beside: Mapping[str, Column]) -> Response:
        if not tables.is_numeric(values) and tables.is_text(values):
            levels = tables.as_labels(values).levels
            if len(levels) == 2:
                raise InputError(
                    f"{label} must be real numbers, but holds the labels {listing(levels)}. "
                    "For a logistic regression, set " + Option("family", "binomial") + "."
                )
        return super().read(values, label, beside)

    def response_cautions(
        self, response: Response, name: str, computed: Mapping[str, Computed]
    ) -> list[str]:
        y = response.y
        is_varied = y.size < _FEWEST_TO_JUDGE or len({*y[:3].tolist()}) > 2  # a quick first look
        if is_varied or not ((y == y.min()) | (y == y.max())).all():
            return []
        return [
            f"The response {listing([name])} takes only two values, and was fitted by least "
            "squares. For a logistic regression, set " + Option("family", "binomial") + "."
        ]
