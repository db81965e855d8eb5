"""The search that samples models."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from pepjax.errors import InputError, one_of, positive_number, whole_number
from pepjax.search.base import Progress, Search, Task, no_own_chains
from pepjax.search.enumeration.search import Enumerate
from pepjax.search.findings import Findings
from pepjax.search.mc3.chains import Unsuited
from pepjax.search.mc3.moves import SAMPLERS
from pepjax.search.mc3.run import Run

_MOST_CHAINS = 2**20
"""More than any accelerator can use."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class MC3(Search):
    """Sample models with many Markov chains at once.

    By default it runs until every inclusion probability has an error under 0.005 and the chains
    agree; or under 0.01, if 0.005 would take over about 10 s. It gives up, with a warning, after
    100,000 iterations or about a minute's work.

    chains: they start where a pilot run ends, which looks for the posterior's modes.
    iterations: of each chain, after the burn-in. Without a tolerance, the run is just that long.
    burn_in: after the pilot run. By default a tenth of the iterations, and at least 100.
    moves: "informed" (tempered Gibbs, with jumps between modes and Rao-Blackwellised estimates)
        or "metropolis" (the paper's sampler, whose iteration is a sweep over all terms).
    tolerance: go on until no inclusion probability has a larger error, however long that takes.
    keep: how many of the best visited models `top` can list.
    max_hours: a run that would take longer than this on two cores is refused.
    start: models, as lists of terms, that some chains start from.
    """

    chains: int = 32
    iterations: int | None = None
    burn_in: int | None = None
    moves: str = "informed"
    tolerance: float | None = None
    keep: int = 1000
    max_hours: float = 24.0
    start: Iterable[Iterable[str]] | None = None

    def __post_init__(self) -> None:
        one_of("moves", self.moves, tuple(SAMPLERS))
        for name, least in ("chains", 1), ("iterations", 4), ("burn_in", 0), ("keep", 1):
            if getattr(self, name) is not None or name in ("chains", "keep"):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        whole_number("chains", self.chains, 1, _MOST_CHAINS)
        object.__setattr__(self, "max_hours", positive_number("max_hours", self.max_hours))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", positive_number("tolerance", self.tolerance))
        if self.start is not None:
            object.__setattr__(self, "start", _models(self.start))

    def __repr__(self) -> str:
        """A study's folder knows a search by this text, so `start` shows only if it is given."""
        shown = (name for name in vars(self) if name != "start" or self.start is not None)
        return f"MC3({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def run(self, task: Task, progress: Progress) -> Findings:
        if task.space.largest == 0:  # there is one model, and nowhere to move
            return Enumerate().run(task, progress)
        run = Run(self, task, progress)
        try:
            return run.findings()
        except Unsuited:
            plain = dataclasses.replace(task, own_chains=no_own_chains)
            return Run(self, plain, progress, run.reached).findings()


def _models(start: Any) -> tuple[tuple[str, ...], ...]:
    def is_list(value: Any) -> bool:
        return isinstance(value, Iterable) and not isinstance(value, str | bytes)

    models = list(start) if is_list(start) else [start]
    if not all(map(is_list, models)):
        raise InputError(
            f'start must be a list of models, each a list of terms, as in [["X1", "X5"]], '
            f"not {start!r}."
        )
    return tuple(tuple(map(str, model)) for model in models)
