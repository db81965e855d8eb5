"""Where the chains start: at each kind of good model that is cheap to find, and at random ones."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Int

from pepjax.errors import InputError
from pepjax.messages import Option
from pepjax.numerics.backward import backward_elimination, promising_groups
from pepjax.numerics.forward import PATIENCE
from pepjax.numerics.refit import refit
from pepjax.numerics.streams import stream
from pepjax.search.base import Task
from pepjax.search.neighbours import Neighbours
from pepjax.search.space import ModelSpace

_MOST_RANDOM_TERMS = 20
"""A chain would spend its pilot dropping any more."""
_TRIES = 50
"""To draw models of full rank. The later half are of the smallest size."""

_RUNS = 12
_ROUNDS = 3
"""Of backward elimination: noisy runs side by side, in rounds that each bar a column more."""
_MOST_ELIMINATION_WORK = 2**27
"""Runs times columns cubed, in a round."""
_MOST_ELIMINATED = 1500
"""Columns. One run on more would take longer than the sampling."""
_PLAUSIBLE = 40.0
"""A start is passed over if BIC puts its log weight this far below the best one's."""

_Masks = Bool[np.ndarray, "models p"]


def starting_models(
    task: Task,
    neighbours: Neighbours,
    given: Sequence[Iterable[str]],
    count: int,
    are_scored: bool = True,
    reached: _Masks | None = None,
) -> _Masks:
    """At least `count` models of positive prior and full rank: the user's, stepwise, random.

    are_scored: whether the chains need the models' Bayes factors, which are then tried here.
    reached: where chains have gone from such starts already. They take the place of the last two.
    """
    random = stream(task.seed, "starts")
    own = np.array([_checked(task, neighbours, terms) for terms in given], bool)
    if reached is not None and (has_rank := neighbours.has_rank(reached)).any():
        distinct = np.unique(reached[has_rank], axis=0)
        return np.vstack(
            [
                own.reshape(-1, task.space.p),
                np.resize(distinct, (max(count, len(distinct)), task.space.p)),
            ]
        )
    stepwise = _stepwise_starts(task, random)[: 3 * count // 4]
    stepwise = stepwise[neighbours.has_rank(stepwise)] if are_scored else stepwise
    drawn = _random_models(task, count - len(stepwise), random)
    if are_scored:
        neighbours.has_rank(drawn)  # it raises an error if X* cannot support one
    return np.vstack([own.reshape(-1, task.space.p), stepwise, drawn])


def _checked(task: Task, neighbours: Neighbours, terms: Iterable[str]) -> Bool[np.ndarray, " p"]:
    mask = task.find_model(terms)
    if task.space.overlap is not None and task.space.overlap.repeats(mask):
        fault = "is rank-deficient"
    elif task.space.log_prior(mask) == -np.inf:
        fault = (
            "has a prior probability of 0, by the model prior, "
            + Option("max_size")
            + " or heredity"
        )
    elif not neighbours.has_rank(mask[None])[0]:
        fault = "is rank-deficient"
    else:
        return mask
    raise InputError(f"The model {list(terms)} in start " + fault + ". Start from another.")


def _stepwise_starts(task: Task, random: np.random.Generator) -> _Masks:
    """Models that least squares favours: the best, and then always the least like those before."""
    space = task.space
    statistics = task.statistics
    n = statistics.reference.n
    first = np.cumsum(space.widths) - space.widths
    masks = np.logical_or.reduceat(np.vstack(list(_stepwise(task, random))), first, 1)
    masks = space.completed(masks)
    masks = masks[list({mask.tobytes(): place for place, mask in enumerate(masks)}.values())]
    log_prior = np.asarray(space.log_prior(masks))
    masks = masks[log_prior > -np.inf]
    log_prior = log_prior[log_prior > -np.inf]
    fits = refit(statistics.data[None], space.columns(masks.T).T)
    log_weight = (
        log_prior - (n * np.log(fits.residual[0, 0, 0] + 1e-300) + fits.size * np.log(n)) / 2
    )
    log_weight[np.asarray(fits.singular)[0]] = -np.inf
    order = np.argsort(-log_weight, kind="stable")
    masks = masks[order[log_weight[order] > log_weight.max(initial=-np.inf) - _PLAUSIBLE]]
    varying = masks[:, masks.any(0)]
    distance = np.full(len(masks), space.p + 1)
    chosen = []
    while distance.any():
        chosen.append(distance.argmax())
        distance = np.minimum(distance, (varying ^ varying[chosen[-1]]).sum(1))
    return masks[chosen]


def _stepwise(task: Task, random: np.random.Generator) -> Iterator[_Masks]:
    """Models over columns, by forward selection and by backward elimination from large models."""
    space = task.space
    statistics = task.statistics
    p = task.statistics.p
    data = np.asarray(statistics.data[:, : p + 1])
    freedom = float(statistics.reference.n) - statistics.reference.dimension
    ranking, useful = task.forward
    rank = np.argsort(ranking)
    yield rank < np.array([[0], [min(useful, space.largest)], [p * (p <= space.slots)]])

    pools = [np.arange(p)] if p <= min(freedom - 2, _MOST_ELIMINATED) else []
    if p > min(freedom / 2, _MOST_ELIMINATED):
        groups = promising_groups(data, ranking[:useful], freedom).ravel()
        ranked = ranking[: useful + int(min(PATIENCE, freedom // 8))]
        distinct = list(dict.fromkeys(np.append(ranked, groups).tolist()))
        pools.append(np.array(distinct[: int(min(0.7 * freedom, _MOST_ELIMINATED))], int))
    is_allowed = space.possible()[space.owners()]
    for pool in (pool[is_allowed[pool]] for pool in pools):
        if pool.size:
            found = _rivals(data[:, np.append(pool, p)], freedom, space.slots, random)
            masks = np.zeros((len(found), p), bool)
            masks[:, pool] = found
            yield masks


def _rivals(columns: np.ndarray, freedom: float, most: int, random: np.random.Generator) -> _Masks:
    """Backward elimination. Each round bars a column more of the models that its runs have kept."""
    m = columns.shape[1] - 1
    barred = np.zeros((int(np.clip(_MOST_ELIMINATION_WORK // m**3, 1, _RUNS)), m), bool)
    found = []
    turn = random.permutation(m)
    for _ in range(_ROUNDS):
        found.append(backward_elimination(columns, freedom, barred, most, random))
        for run, kept in enumerate(found[-1][:, 2]):
            choices = turn[kept[turn]]
            if choices.size:
                barred[run, choices[run % choices.size]] = True
    return np.concatenate(found).reshape(-1, m)


def _random_models(task: Task, count: int, random: np.random.Generator) -> _Masks:
    space = task.space
    sizes = np.flatnonzero(space.log_size_mass() > -np.inf)
    is_wide = space.p > task.statistics.reference.n  # random terms are then useless, and costly
    sizes = sizes[sizes <= sizes[0] + min(_MOST_RANDOM_TERMS, 2 if is_wide else np.inf)]
    possible = np.flatnonzero(space.possible())
    found = np.zeros((0, space.p), bool)

    def has_rank(masks: _Masks) -> Bool[np.ndarray, " models"]:
        fits = refit(task.statistics.data[None], space.columns(masks.T).T)
        is_repeat = space.overlap is not None and space.overlap.repeats(masks)
        return ~(np.asarray(fits.singular)[0] | is_repeat)

    for attempt in range(_TRIES):
        wanted = random.choice(sizes if attempt < _TRIES // 2 else sizes[:1], count - len(found))
        orders = (random.permutation(possible) for _ in wanted)
        check = has_rank if attempt else None
        masks = np.array([_grown(space, *each, check) for each in zip(orders, wanted, strict=True)])
        found = np.vstack([found, masks[(space.log_prior(masks) > -np.inf) & has_rank(masks)]])
        if len(found) == count:
            break
    if not len(found):
        raise InputError(
            "No model of full rank was found among those that the model prior allows. "
            "Allow smaller models, or drop collinear columns."
        )
    return found[np.arange(count) % len(found)]


def _grown(
    space: ModelSpace,
    order: Int[np.ndarray, " terms"],
    size: int,
    has_rank: Callable[[_Masks], np.ndarray] | None,
) -> Bool[np.ndarray, " p"]:
    """A model of up to `size` terms, which are taken in this order with all that they need."""
    mask = space.completed(np.zeros((1, space.p), bool))
    if space.links is None and has_rank is None:
        mask[0, order[~mask[0, order]][: max(size - mask.sum(), 0)]] = True
    for term in order:
        if mask.sum() >= size:
            break
        grown = space.completed(mask | (np.arange(space.p) == term))
        if grown.sum() <= size and (has_rank is None or has_rank(grown)[0]):
            mask = grown
    return mask[0]
