"""The posteriors within models under the g-priors and BIC, and draws from them.

Given u = 1/(1 + g), the slopes are N((1 − u)·β̂, (1 − u)·Σ̂), as Laplace's method has them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from pepjax.execution.backend import Array, xp
from pepjax.execution.batches import call_batches
from pepjax.execution.engine import Engine
from pepjax.execution.memory import NUMBER
from pepjax.execution.pytrees import tree_map
from pepjax.families.fitted.coefficients import Drawn
from pepjax.families.glm.mixing import SLOTS_ALIKE
from pepjax.numerics import counter

if TYPE_CHECKING:
    from pepjax.families.glm.wald import WaldRule

_STRIP = 4
"""Pairs that are drawn together. Every model's number is a multiple of it."""
_MODELS_AT_ONCE = 64
_STRIPS_AT_ONCE = 1024
"""At most, since compiled code pads its last batch."""
_USUAL_MODELS = 256
"""About how many the coefficients take, in several requests."""


class NormalLaws(NamedTuple):
    ids: Int[Array, "models slots"]
    is_used: Bool[Array, "models slots"]
    u: Float[Array, "models nodes"]
    share: Float[Array, "models nodes"]
    centre: Float[Array, "models slots"]
    """β̂, in coordinates that make the information the identity. The first is the intercept."""
    back: Float[Array, "models slots slots"]
    """Takes those to the coefficients of `Observations.Z`."""


class _Strips(NamedTuple):
    laws: NormalLaws
    key: UInt64[Array, " strips"]
    first: Int[Array, " strips"]
    total: Int[Array, " strips"]
    """The number of each strip's first pair, among so many of its model."""


def fit_laws(rule: "WaldRule", masks: Bool[Array, "models p"]) -> NormalLaws:
    return rule.normal_laws(masks.T)


def draw_strips(rule: "WaldRule", strips: _Strips) -> Float[Array, "strips 2 pairs slots"]:
    """Antithetic pairs. Each value of u gets its share of a model's, to within one."""
    laws = strips.laws
    slot = np.arange(laws.ids.shape[1])
    number = strips.first[:, None] + np.arange(_STRIP)
    uniform = (number + counter.uniform(strips.key, -1)[:, None]) / strips.total[:, None]
    node = (laws.share.cumsum(1)[:, None, :-1] < uniform[..., None]).sum(2)
    kept = 1 - xp.take_along_axis(laws.u, node, 1)[..., None] * (slot >= rule.data.first_slope)
    keys = counter.hashed(strips.key[:, None], number)
    noise = xp.sqrt(kept) * counter.normal_quantile(counter.uniform(keys[..., None], slot))
    mean = kept * laws.centre[:, None]
    return xp.stack([mean + noise, mean - noise], 1) @ laws.back.mT[:, None]


class NormalPosteriors:
    """Those of some models, on the engine that suits them."""

    def __init__(self, rule: "WaldRule", masks: Bool[np.ndarray, "p models"]) -> None:
        cost = rule.cost * (2 * max(masks.shape[1], _USUAL_MODELS))  # orthonormal columns double it
        self._engine = Engine.choose(fit_laws, rule, cost, "coefficients")
        self._rule = rule
        self._masks = masks

    def laws(self) -> Iterator[tuple[Int[np.ndarray, " models"], NormalLaws]]:
        """Of the models of each size, with their places. No slot is unused."""
        for _, places, laws in self._padded():
            sizes = np.asarray(laws.is_used.sum(1))
            for d in np.unique(sizes).tolist():
                ids, is_used, u, share, centre, back = _taken(laws, sizes == d)
                cut = ids[:, :d], is_used[:, :d], u, share, centre[:, :d], back[:, :d, :d]
                yield places[sizes == d], NormalLaws(*cut)

    def draws(self, counts: Int[np.ndarray, " models"], random: np.random.Generator) -> list[Drawn]:
        keys = counter.new_keys(random, counts.size)
        pairs = 2 ** np.ceil(np.log2(np.maximum(counts / 2, _STRIP))).astype(int)
        found = []
        for rule, places, laws in self._padded():
            strips = pairs[places] // _STRIP
            starts = strips.cumsum() - strips
            model = np.repeat(np.arange(places.size), strips)
            first = _STRIP * (np.arange(model.size) - starts[model])
            every = model, keys[places[model]], first, pairs[places[model]]

            def inputs(some: np.ndarray, laws: NormalLaws = laws, every: Any = every) -> _Strips:
                model, *rest = _taken(every, some)
                return _Strips(_taken(laws, model), *rest)

            beta = self._run(
                draw_strips, rule, inputs, model.size, laws.back[0].size, _STRIPS_AT_ONCE
            )
            kinds = np.column_stack([laws.is_used.sum(1), strips])
            for d, count in np.unique(kinds, axis=0).tolist():
                own = np.flatnonzero((kinds == (d, count)).all(1))
                drawn = beta[starts[own, None] + np.arange(count), ..., :d]
                drawn = drawn.swapaxes(1, 2).reshape(own.size, -1, d)
                weight = np.full(drawn.shape[:2], 1 / drawn.shape[1])
                found.append(Drawn(places[own], laws.ids[own, :d], drawn, weight))
        return found

    def _padded(self) -> Iterator[tuple["WaldRule", np.ndarray, NormalLaws]]:
        """NumPy takes each size apart, and compiled code several together."""
        data = self._rule.data
        alike = SLOTS_ALIKE if self._engine.compiles else 1
        slots = np.minimum(alike * -(-(data.d0 + self._masks.sum(0)) // alike), data.d0 + data.p)
        resident = self._engine.resident(self._rule)
        for count in np.unique(slots).tolist():
            places = np.flatnonzero(slots == count)
            rule = resident.within(count - data.d0)
            inputs = self._masks.T[places].__getitem__
            yield rule, places, self._run(fit_laws, rule, inputs, places.size, 0, _MODELS_AT_ONCE)

    def _run(self, kernel: Any, rule: Any, inputs: Any, count: int, numbers: int, most: int) -> Any:
        batches = call_batches(
            kernel,
            rule,
            inputs,
            np.arange(count),
            engine=self._engine,
            bytes_each=NUMBER * numbers,
            most=most,
        )
        return tree_map(lambda *each: np.concatenate(each)[:count], *(part for _, part in batches))


def _taken(tree: Any, some: np.ndarray) -> Any:
    return tree_map(lambda leaf: leaf[some], tree)
