"""The warnings about collinear terms: in a fit, in chosen models, and in new rows."""

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data.names import listing
from pepjax.data.new_data import NewData
from pepjax.problem.aliasing import are_undetermined
from pepjax.problem.problem import Problem

_MOST_GROUPS = 8
_MOST_NAMED = 40
"""In a group. The indicators of every year or region may make up one."""

_LEAST_INCLUSION = 1e-3
"""A less probable term has too little say in a prediction to make it doubtful."""


def rank_cautions(problem: Problem, met_deficient: bool = False) -> list[str]:
    """One warning, if any columns are collinear. met_deficient: whether a search met some."""
    groups = collinear_groups(problem)
    faults = [_fault(problem, group) for group in groups[:_MOST_GROUPS]]
    if groups[_MOST_GROUPS:]:
        faults.append(f"and so on, in {len(groups):,} groups")
    if problem.is_aliased.any():
        columns = np.array(problem.design.recipe.columns(), object)[problem.is_aliased]
        faults.append(f"column {listing(columns)} can add nothing to any model")
    if problem.dependencies.null is None and (met_deficient or problem.overlap is not None):
        faults.append("the search met collinear terms")
    if not faults:
        return []
    rule = (
        "A model is scored by its rank, and has no weight if one of its terms adds nothing. A "
        "column that follows from a model's earlier ones has the coefficient 0 in that model."
    )
    if problem.dependencies.null is None and not problem.dependencies.knows_overlap:
        rule = (
            "With so many more columns than rows, every model whose columns are collinear has no "
            "weight, even if its terms overlap only in part."
        )
    return [f"X is rank-deficient: {'; '.join(faults)}. {rule}"]


def collinear_groups(problem: Problem) -> list[tuple[str, ...]]:
    """The names of the free terms in each set that depend on each other."""
    free = np.flatnonzero(problem.is_free)
    return [tuple(problem.names[j] for j in free[each]) for each in problem.dependencies.groups()]


def repeat_cautions(problem: Problem, masks: Bool[np.ndarray, "p models"]) -> list[str]:
    """A warning for these models, each of which has a redundant term."""
    if not masks.shape[1]:
        return []
    first = masks[:, 0]
    redundant = problem.terms(first & ~problem.without_redundant(first), always=False)
    others = f" So it is for {masks.shape[1] - 1:,} more models." if masks.shape[1] > 1 else ""
    return [
        f"The model {listing(problem.terms(first))} is rank-deficient, and "
        f"{listing(redundant) or 'one term'} can go at no loss. It repeats a smaller model, so its "
        f"marginal likelihood is zero.{others}"
    ]


def new_row_cautions(
    problem: Problem, inclusion: Float[np.ndarray, " p"], new: NewData
) -> list[str]:
    """A warning for the new rows that break a dependency among the terms which predict them."""
    design = problem.design
    null = problem.dependencies.null
    has_full_rank = not problem.is_aliased.any() and null is not None and not null.nullity
    if has_full_rank or not design.has_data or not len(new.X):
        return []
    X, _ = design.any_rows
    if new.X is X:
        return []
    is_used = inclusion >= _LEAST_INCLUSION
    if null is None and problem.by_column(is_used).sum() > problem.room // 2:
        # So many columns may be dependent only for want of rows, and no one model holds them all.
        is_used = inclusion > 0.5
    terms = problem.is_always.copy()
    terms[problem.is_free] = is_used
    columns = terms[design.recipe.owners()]
    if not columns.any():
        return []
    is_open = are_undetermined(X[:, columns], new.X[:, columns])
    if not is_open.any():
        return []
    first = np.flatnonzero(new.is_complete)[is_open.argmax()]
    return [
        f"The data do not determine the prediction of {is_open.sum():,} of "
        f"{new.is_complete.size:,} rows (first at position {first}). They break a linear relation "
        "that holds among the columns of the fit, as a new combination of levels does. The result "
        "rests on which of those columns are taken to have the effect."
    ]


def _fault(problem: Problem, group: tuple[str, ...]) -> str:
    always = problem.terms(np.zeros(len(problem.widths), bool))
    given = f", given {listing(always)}" if always else ""
    if len(group) > 1:
        return f"{listing(group, _MOST_NAMED)} are collinear{given}"
    return f"{listing(group)} lacks full rank{given}"
