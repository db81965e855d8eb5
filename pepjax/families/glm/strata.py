"""Every mode of a posterior under `LPEP`, found by cutting the prior into bands of its precision.

Given the precision λ the prior is normal, and the posterior has one mode. The mixture over λ can
have several. A column with one far value has a mode at a large λ, where its slope is just steep
enough to fit that row, and another at a tiny λ, where the slope fits all the other rows. With large
counts and a small δ, a spike of the prior shrinks the slopes, and its shoulder leaves them free.

So the marginal likelihood is written as a sum over strata,

    m = Σⱼ ∫ L(β)·πⱼ(β) dβ,

where πⱼ is the part of the prior whose λ is in band j. The strata's modes lie on the path of ridge
regression, which is followed from the constant model's λ until the likelihood has stopped rising.
The last stratum takes all that is left. Most posteriors are shown to need only one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, logsumexp, select_items, while_each, xp
from pepjax.execution.pytrees import tree_map
from pepjax.families.glm.mixing import BANDS, Mixing
from pepjax.families.glm.newton import (
    Mode,
    log_determinant,
    maximise,
    settled,
    solve,
    supremum,
    times,
)
from pepjax.families.glm.observations import Columns, Observations
from pepjax.numerics import linalg

GAIN = 5e-3
"""Newton's method stops when a step would gain less than this. Sampling corrects far more."""

_HELD_BACK = 0.4
"""Where a row's likelihood rises without end, a Newton step moves its η by about `GLM.tail_step`.
A step that moves no η by this share of that is no such step, and ends near the maximum."""

_LAST_RISE = 1.0
"""A further mode pays at least this much in the prior, so a smaller rise cannot make one."""

_SAME_BAND = np.exp(-2.0)
"""A mode whose λ is at least this share of the constant model's has no other further in."""

_LIGHT = np.log(1e-6)
"""A stratum with a smaller share, by Laplace's method, is sampled along with its neighbour."""


class Strata(NamedTuple):
    """Of each model. The strata that it does not need have a `log_mass` of −inf."""

    beta: Float[Array, "models bands slots"]
    """Their modes."""
    log_mass: Float[Array, "models bands"]
    """Their parts of the marginal likelihood, by Laplace's method."""
    best: Mode
    """The mode of the heaviest."""
    used: Int[Array, " models"]
    """How many bands."""
    is_examined: Bool[Array, " models"]
    """Whether the likelihood's supremum was sought."""

    @property
    def further_fits(self) -> Float[Array, " models"]:
        """Beyond the first mode's, for counts of work. A supremum takes as long as 1.5 bands."""
        return 1.5 * self.is_examined + self.used * (self.used > 1)


class Stratum(NamedTuple):
    """A list of the strata that matter. Those of one model cover its whole prior."""

    owner: Int[np.ndarray, " strata"]
    """The model."""
    columns: Columns
    mode: Mode
    """If the stratum is some bands, only its `beta` holds, as a start for `settled`."""
    share: Float[np.ndarray, " strata"]
    """Of the model's marginal likelihood, roughly."""


def first_mode(
    data: Observations, prior: Mixing, columns: Columns
) -> tuple[Mode, Bool[Array, " models"]]:
    """The mode that Newton's method meets, and whether there may be another."""
    mode = maximise(data, columns, GAIN, prior.pull)
    is_held_back = _is_held_back(data, prior, columns, mode)
    return mode, prior.may_split | ~(mode.distance <= GAIN) | is_held_back


def stratify(data: Observations, prior: Mixing, columns: Columns) -> Strata:
    """Each model's strata."""
    mode, in_doubt = first_mode(data, prior, columns)
    is_first = np.arange(BANDS) == 0
    whole = Strata(
        beta=mode.beta[:, None] * is_first[:, None],
        log_mass=xp.where(is_first, laplace(columns, mode)[:, None], -np.inf),
        best=mode,
        used=xp.ones(len(mode.beta), int),
        is_examined=in_doubt,
    )

    def examine(columns: Columns, state: tuple[Array, Strata]) -> tuple[Array, Strata]:
        return state[0], (_examined if prior.is_mixture else _settled)(
            data, prior, columns, state[1]
        )

    return while_each(lambda state: state[0], examine, columns, (in_doubt, whole), 1)[1]


def that_matter(columns: Columns, strata: Strata) -> Iterator[Stratum]:
    """The models of one stratum; and the heavy strata of the others, which take in the light."""
    log_share = strata.log_mass - logsumexp(strata.log_mass, 1)[:, None]
    is_heavy = np.asarray(log_share > _LIGHT)
    is_whole = np.asarray(strata.used == 1)

    def of_models(owner: np.ndarray) -> tuple[Columns, Mode]:
        return tree_map(lambda leaf: leaf[owner], (columns, strata.best))

    if is_whole.any():
        owner = np.flatnonzero(is_whole)
        yield Stratum(owner, *of_models(owner), np.ones(owner.size))
    if not is_whole.all():
        owner, band = np.nonzero(is_heavy & ~is_whole[:, None])
        is_lowest = np.append(True, np.diff(owner) > 0)
        first = np.where(is_lowest, 0, band)
        stop = np.where(np.roll(is_lowest, -1), BANDS, np.roll(band, -1))
        own, mode = of_models(owner)
        own = own._replace(bands=np.column_stack([first, stop]))
        near = mode._replace(beta=strata.beta[owner, band])
        yield Stratum(owner, own, near, np.exp(log_share[owner, band]))


def laplace(columns: Columns, mode: Mode) -> Float[Array, " models"]:
    """log ∫ L·π ≈ log L(β̂)·π(β̂) + (d/2)·log 2π − ½·log |H|, with the prior's |G|^(1/2) put in."""
    log_volume = columns.is_used.sum(1) / 2 * np.log(2 * np.pi) - log_determinant(mode.root)
    if columns.basis is None:
        log_volume += log_determinant(linalg.cholesky(columns.gram))
    return mode.value + mode.gain + log_volume


def _is_held_back(
    data: Observations, prior: Mixing, columns: Columns, mode: Mode
) -> Bool[Array, " models"]:
    """Whether switching the prior off, or to its full strength, might move some row's η far."""
    pull = prior.pull(columns, mode.beta)
    strongest = xp.maximum(pull.ridge, prior.ridge(data.intercept))
    slopes = mode.beta * (np.arange(mode.beta.shape[1]) >= data.first_slope)
    on_slopes = strongest[:, None] * times(columns.gram, slopes)[:, 1:]
    on_intercept = pull.ridge * mode.beta[:, 0] - pull.towards
    step = mode.step + solve(mode.root, xp.column_stack([on_intercept, on_slopes]))
    return ~(data.largest_move(columns, step) < _HELD_BACK * data.family.tail_step)


def _settled(data: Observations, prior: Mixing, columns: Columns, whole: Strata) -> Strata:
    """A normal prior gives one mode. A far row may have stopped Newton's method short of it."""
    mode = settled(data, columns, whole.best.beta, GAIN, prior.pull)
    is_first = np.arange(BANDS) == 0
    return whole._replace(
        beta=mode.beta[:, None] * is_first[:, None],
        log_mass=xp.where(is_first, laplace(columns, mode)[:, None], -np.inf),
        best=mode,
    )


def _examined(data: Observations, prior: Mixing, columns: Columns, whole: Strata) -> Strata:
    """Strata for the models whose likelihood rises past their mode, or whose mode is far out."""
    mode = whole.best
    highest = supremum(data, columns, mode.beta)
    is_near = prior.pull(columns, mode.beta).ridge > _SAME_BAND * prior.ridge(data.intercept)
    is_single = is_near & (mode.distance <= GAIN) & (mode.log_likelihood > highest - _LAST_RISE)
    Path = tuple[Array, Mode, Strata]

    def next_band(given: tuple[Columns, Array], path: Path) -> Path:
        columns, highest = given
        _, last, strata = path
        band = strata.used
        has_risen = (band > 0) & (last.log_likelihood > highest - _LAST_RISE)
        is_last = has_risen | (band == BANDS - 1)
        own = columns._replace(bands=xp.column_stack([band, xp.where(is_last, BANDS, band + 1)]))
        mode = settled(data, own, last.beta, GAIN, prior.pull)
        log_mass = xp.where(mode.distance <= GAIN, laplace(own, mode), np.nan)
        is_here = np.arange(BANDS) == band[:, None]
        is_best = (band == 0) | (log_mass > strata.log_mass.max(1))
        strata = Strata(
            beta=xp.where(is_here[..., None], mode.beta[:, None], strata.beta),
            log_mass=xp.where(is_here, log_mass[:, None], strata.log_mass),
            best=select_items(is_best, mode, strata.best),
            used=band + 1,
            is_examined=strata.is_examined,
        )
        return ~is_last, mode, strata

    goes_on = prior.may_split | ~is_single
    constant = data.constant(mode.beta.shape[1])
    start = mode._replace(beta=xp.where(is_near[:, None], mode.beta, constant))
    none = whole._replace(used=xp.where(goes_on, 0, 1))
    path = goes_on, start, none
    return while_each(lambda path: path[0], next_band, (columns, highest), path, BANDS)[2]
