"""Gaussian models on one data set: their statistics, and the models that have no Bayes factor."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from jaxtyping import Float

from pepjax.data.new_data import NewData
from pepjax.errors import InputError
from pepjax.families.gaussian.coefficients import GaussianCoefficients
from pepjax.families.gaussian.neighbours import GaussianNeighbours
from pepjax.families.gaussian.normals import Normals
from pepjax.families.gaussian.overlapping import OverlappingNeighbours
from pepjax.families.gaussian.rounding import rounding_cautions
from pepjax.families.gaussian.weights import precisions
from pepjax.integration.scorer import Scorer
from pepjax.numerics import linalg
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.wide import statistics_by_blocks
from pepjax.problem.conditioning import collinearity, unit_columns
from pepjax.problem.family import Mask, ModelAverage, Regression
from pepjax.search.base import Models, SingularTraining, Task


class GaussianRegression(Regression):
    """The statistics are sufficient, so the prior's own scorer needs nothing else."""

    def statistics(self) -> Statistics:
        problem = self.problem
        design = problem.design
        order = problem.order if problem.always or problem.is_aliased.any() else None
        return statistics_by_blocks(
            design.X, design.y, problem.rows, problem.always, precisions(design), order
        )

    def scorer(self, statistics: Statistics, slots: int) -> Scorer:
        problem = self.problem
        slots = min(slots, problem.most_columns)
        return problem.integration.scorer(statistics, problem.prior, slots, problem.seed)

    def neighbours(self, task: Task) -> GaussianNeighbours:
        overlap = task.space.overlap
        is_plain = overlap is None or not overlap.is_partial
        return (GaussianNeighbours if is_plain else OverlappingNeighbours).build(task)

    def explained(self, models: Models) -> Float[np.ndarray, " models"]:
        return np.maximum(1 - models.rss * self._reference_rss, 0)

    def coefficients(self, average: ModelAverage) -> GaussianCoefficients:
        return GaussianCoefficients(self.problem, average)

    def row_means(self, normals: Normals, new: NewData) -> tuple[np.ndarray, np.ndarray]:
        """As `RowMeans`."""
        return normals.along(self._rows(new.X))

    @property
    def can_leave_out(self) -> bool:
        is_rough = self.scorer(self.problem.statistics, 1).rule.rough() is not None
        return self.problem.design.rows is not None and not is_rough

    def require_reference(self) -> None:
        problem = self.problem
        if not problem.always:
            return
        names = problem.column_names[: problem.always].tolist()
        columns = self._reference_columns()
        rounding_cautions(linalg.r_factor(columns), names, problem.design.n)
        if problem.rows is None:
            return
        plain = unit_columns(problem.design.X[:, problem.order[: problem.always]], None)
        for rows in np.atleast_2d(problem.rows):
            fault = collinearity(plain[rows] - plain[rows].mean(0), names)
            if fault:
                raise self._singular(fault)

    def require_answer(self, mask: Mask) -> None:
        """There is none if X* is singular, or if the fit is exact."""
        self._require_training_rank(mask)
        self._closeness(mask)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except SingularTraining as fault:
            raise self._why_singular(fault.mask) from None

    def cautions(self, *masks: Mask) -> list[str]:
        rss, found = min(map(self._closeness, masks))
        return found + self.problem.prior.cautions(self.problem.statistics.reference, rss)

    @functools.cached_property
    def _reference_rss(self) -> float:
        """1 − R² of the reference model."""
        if not self.problem.always:
            return 1.0
        return float(linalg.r_factor(self._reference_columns())[-1, -1] ** 2)

    def _rows(self, X: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows d"]:
        """Those whose products with θ are fitted values."""
        return np.asarray(self.problem.statistics.units.rows(X[:, self.problem.order]))

    def _reference_columns(self) -> np.ndarray:
        """Those in `always`, and y."""
        problem = self.problem
        X, y = problem.design.any_rows
        always = X[:, problem.order[: problem.always]]
        return unit_columns(np.column_stack([always, y]), precisions(problem.design))

    def _closeness(self, mask: Mask) -> tuple[float, list[str]]:
        """1 − adjusted R² at full rank, and any warning of rounding. An exact fit is refused."""
        statistics = self.problem.statistics
        index, names = self._columns(mask)
        factor = linalg.r_factor(np.asarray(statistics.data[:, np.append(index, statistics.p)]))
        found = rounding_cautions(factor, names, self.problem.design.n)
        return statistics.reference.adjusted(factor[-1, -1] ** 2, index.size), found

    def _columns(self, mask: Mask) -> tuple[np.ndarray, list[str]]:
        """A model's places among the free columns, and their names."""
        index = np.flatnonzero(self.problem.columns(mask))
        return index, self.problem.column_names[self.problem.always + index].tolist()

    def _require_training_rank(self, mask: Mask) -> None:
        statistics = self.problem.statistics
        index, names = self._columns(mask)
        for training in statistics.training_designs():
            fault = collinearity(np.asarray(training[:, index]), names)
            if fault:
                raise self._singular(fault)
        for sample in () if statistics.samples is None else statistics.samples:
            if collinearity(sample[:, np.append(index, statistics.p)], [*names, "y"]):
                raise self._singular("the response is constant or is fitted exactly")

    def _why_singular(self, mask: Mask) -> InputError:
        """Why X* is singular for this model, or for one with a term more."""
        try:
            for grown in np.vstack([mask, mask | np.eye(mask.size, dtype=bool)]):
                if not self.problem.collinearity(grown):
                    self._require_training_rank(grown)
        except InputError as fault:
            return fault
        return self._singular("the columns of some model are collinear")

    def _singular(self, fault: str) -> InputError:
        return InputError(
            f"X* is singular: on its {self.problem.n_star} rows, {fault}. Raise n_star, choose "
            "other rows or another seed, or use a prior with X* = X."
        )
