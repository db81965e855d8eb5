"""What a batched study and the batches of its analysis tell each other.

The study says how large its groups of data sets will grow, so that one compiled shape serves them
all. `select_many` and `sensitivity` say which data set each warning is about, so that none has to
be analysed again to find that out.
"""

import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Alone = Callable[[int], list[str]]
"""The warnings that a call would have given for one of its data sets alone."""


@dataclasses.dataclass
class Group:
    """The data sets of one call of a batched analysis."""

    size: int
    largest: int
    """Of any group in the study."""
    calls: int = 0
    """Of functions that were given as many data sets as the group has."""
    _told: list[tuple[list[str], Alone]] = dataclasses.field(default_factory=list)

    @property
    def growth(self) -> float:
        return max(self.largest / self.size, 1.0)

    def tell(self, texts: list[str], alone: Alone) -> None:
        """Before a call warns of these."""
        if texts:
            self._told.append((texts, alone))

    def by_member(self, caught: list[str]) -> list[list[str]] | None:
        """Each data set's own warnings, or None if the caught ones cannot all be traced.

        With as many calls as data sets, each may have been on the resamples of one.
        """
        told = [(texts, alone) for texts, alone in self._told if set(texts) <= set(caught)]
        if self.calls >= self.size or set(caught) - {text for texts, _ in told for text in texts}:
            return None
        return [[text for _, alone in told for text in alone(r)] for r in range(self.size)]


_CURRENT = contextvars.ContextVar[Group | None]("group", default=None)


@contextmanager
def analysing(group: Group) -> Iterator[None]:
    token = _CURRENT.set(group)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def join_group(data_sets: int) -> Group | None:
    """The group that a call with this many data sets is taken to analyse, in order, if any."""
    group = _CURRENT.get()
    if group is None or group.size != data_sets:
        return None
    group.calls += 1
    return group
