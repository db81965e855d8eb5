"""The mixture of g-priors whose law of g is declared by a prior's method `along`."""

from collections.abc import Callable
from typing import Any, TypeVar

from pepjax.execution import costs, memory
from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.batches import run_batches
from pepjax.execution.pytrees import static, tree_map
from pepjax.integration.mixture import GMixture, Sizes

_Method = TypeVar("_Method", bound=Callable[..., Any])


def broadcasts(along: _Method) -> _Method:
    """Marks an `along` that is written with `xp`, for arrays of t and of sizes that broadcast.

    It then runs on NumPy as well as on JAX. Any other is taken to be `jax.numpy` code for one t.
    The mark is the method's own, so a subclass that overrides the method does not inherit it.
    """
    along.broadcasts = True  # type: ignore[attr-defined]
    return along


class DeclaredMixture(GMixture):
    """A `GMixturePrior` on n rows, with d0 columns in the reference model."""

    prior: Any
    n: Scalar
    d0: int = static()

    def along(self, t: Array, size: Sizes) -> tuple[Array, Array]:
        if getattr(type(self.prior).along, "broadcasts", False):
            return self.prior.along(t, size, self.n, self.d0)
        points = tuple(each.ravel() for each in xp.broadcast_arrays(t, size))
        found = run_batches(
            _along_in_jax, self, points, bytes_each=2 * memory.NUMBER, cost_each=costs.JAX_ONLY
        )
        return tree_map(lambda values: values.reshape(t.shape), found)


def _along_in_jax(mixture: DeclaredMixture, points: tuple[Any, ...]) -> Any:
    import jax

    return tuple(jax.vmap(lambda t, k: mixture.prior.along(t, k, mixture.n, mixture.d0))(*points))
