"""Prior probabilities of models. Each is a pytree, whose numbers `pepjax.core` may trace."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.special import gammaln

from pepjax.errors import InputError, positive_number
from pepjax.execution.backend import Array, is_traced, log_or_minus_infinity, xp
from pepjax.execution.pytrees import traceable

_Vector = Float[Array, " entries"]


class Layout(NamedTuple):
    """The terms that a model prior is laid over."""

    names: tuple[str, ...]
    """Every term, in the user's order."""
    is_free: NDArray[np.bool_]
    """False for the terms in `always`, and for those left out."""
    largest: int
    """The most free terms that a model may hold."""
    widths: tuple[int, ...]
    """Each free term's number of columns."""
    links: NDArray[np.int_] | None = None
    """Under heredity: each free term of the first row needs the one below it."""
    left_out: int = 0
    """How many of `names` are in no model, as a constant term is."""

    @property
    def p(self) -> int:
        return int(self.is_free.sum())

    @property
    def sizes(self) -> NDArray[np.int_]:
        return np.arange(self.largest + 1)


class ModelPrior(abc.ABC):
    """A model's weight is one weight for its size, times one for each term, in or out."""

    def by_size(self, layout: Layout) -> _Vector:
        """The log weight of one model of each size, counting free terms only."""
        return np.zeros(layout.largest + 1)

    def by_term(self, layout: Layout) -> _Vector:
        """The weight of each free term being in; 1 minus it is that of its being out."""
        return np.full(layout.p, 0.5)

    @abc.abstractmethod
    def describe(self) -> str:
        """A few words for a summary."""


@traceable
@dataclasses.dataclass(frozen=True)
class Uniform(ModelPrior):
    """Every model is equally likely, as in the paper."""

    def describe(self) -> str:
        return "uniform"


@traceable
@dataclasses.dataclass(frozen=True)
class BetaBinomial(ModelPrior):
    """Each term is in with a Beta(a, b) probability. By default sizes are equally likely."""

    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        for name in "ab":
            object.__setattr__(self, name, positive_number(name, getattr(self, name)))

    def by_size(self, layout: Layout) -> _Vector:
        """B(a + k, b + p − k), up to a factor: a term more multiplies it by a simple ratio."""
        a, b = (xp.asarray(each, float) for each in (self.a, self.b))
        k = layout.sizes[:-1]
        log_ratio = xp.log(a + k) - xp.log(b + (layout.p - 1 - k))
        return xp.append(0.0, log_ratio.cumsum())

    def describe(self) -> str:
        return f"beta-binomial({self.a:g}, {self.b:g})"


@traceable
@dataclasses.dataclass(frozen=True, init=False)
class Bernoulli(ModelPrior):
    """Terms are in independently.

    probability: one number, one for each term in column order, or a mapping from term names.
        Terms in `always` may be listed or left out. 0 bars a term and 1 forces it.
    """

    probability: float | tuple[float, ...] | dict[str, float]

    def __init__(self, probability: float | Iterable[float] | Mapping[str, float] = 0.5) -> None:
        if is_traced(probability):
            object.__setattr__(self, "probability", probability)
            return
        # A pandas Series counts as a mapping when its labels are names.
        items = list(probability.items()) if hasattr(probability, "items") else []
        is_named = any(isinstance(name, str) for name, _ in items)
        values = _numbers("probability", [value for _, value in items] if items else probability)
        if values.ndim > 1 or not np.all((values >= 0) & (values <= 1)):
            raise InputError("probability must be between 0 and 1: one number, or one a term.")
        kept = float(values) if values.ndim == 0 else tuple(values.tolist())
        named = {str(name): float(value) for name, value in items}
        object.__setattr__(self, "probability", named if is_named else kept)

    def by_term(self, layout: Layout) -> _Vector:
        if isinstance(self.probability, dict):
            free = np.array(layout.names, object)[layout.is_free]
            if unknown := [name for name in self.probability if name not in layout.names]:
                raise InputError(
                    f"Bernoulli has a probability for {unknown[0]!r}, which is no term."
                )
            if missing := [name for name in free if name not in self.probability]:
                raise InputError(f"Bernoulli has no probability for {missing[0]!r}. Give it one.")
            return xp.asarray([self.probability[name] for name in free], float)
        values = xp.asarray(self.probability, float)
        if values.shape == layout.is_free.shape:
            return values[layout.is_free]
        if values.shape not in ((), (layout.p,)):
            raise InputError(
                f"Bernoulli has {values.size} probabilities for {len(layout.names)} terms. "
                "Give one in all, or one a term."
            )
        return xp.broadcast_to(values, layout.p)

    def describe(self) -> str:
        is_single = not isinstance(self.probability, dict) and np.ndim(self.probability) == 0
        return f"Bernoulli({self.probability:g})" if is_single else "Bernoulli, by term"


@traceable
@dataclasses.dataclass(frozen=True, init=False)
class SizePrior(ModelPrior):
    """One weight for each model size, from 0 up, shared equally by the models of that size.

    weights: for 0 to all of the free terms. Weights for sizes that count the terms in `always`,
        from 0 to all terms or to `max_size`, are also understood.
    """

    weights: tuple[float, ...]

    def __init__(self, weights: Iterable[float]) -> None:
        if is_traced(weights):
            object.__setattr__(self, "weights", weights)
            return
        values = _numbers("weights", weights)
        if values.ndim != 1 or not (np.all((values >= 0) & (values < np.inf)) and values.any()):
            raise InputError("weights must list one finite number ≥ 0 a size, not all of them 0.")
        object.__setattr__(self, "weights", tuple(values.tolist()))

    def by_size(self, layout: Layout) -> _Vector:
        weights = xp.asarray(self.weights, float)
        p = layout.p
        always = len(layout.names) - layout.p
        always -= layout.left_out
        if weights.size - 1 not in (p, p + layout.left_out):
            if weights.size - 1 - always not in (p, p + layout.left_out, layout.largest):
                raise InputError(
                    f"SizePrior has {weights.size} weights, but needs {p + 1}: "
                    f"one for each number of free terms from 0 to {p}."
                )
            weights = weights[always:]
        sizes = layout.sizes
        return log_or_minus_infinity(weights[sizes]) + gammaln(sizes + 1) + gammaln(p - sizes + 1)

    def describe(self) -> str:
        return "weights by size"


def _numbers(name: str, values: Any) -> NDArray[np.float64]:
    try:
        is_lazy = isinstance(values, Iterable) and not hasattr(values, "__len__")
        return np.array(list(values) if is_lazy else values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r}.") from None
