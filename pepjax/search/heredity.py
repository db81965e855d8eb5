"""Sums over the models that keep each interaction with its lower-order terms.

Deciding one main effect leaves a smaller problem of the same kind, which often falls apart into
independent pieces. Pieces of the same shape recur, so each is solved once.
"""

import numpy as np
from jaxtyping import Float, Int

from pepjax.errors import InputError
from pepjax.messages import Option

_MOST_PIECES = 20_000
"""Their number can grow exponentially. Past this, refusing is kinder than a long wait."""

_Piece = tuple[tuple[float, float, tuple[int, ...]], ...]
"""Each term's weight when in, its weight when out, and the terms that it needs."""

_Sums = Float[np.ndarray, "1+terms sizes"]


def sums_by_size(
    links: Int[np.ndarray, "2 links"],
    within: Float[np.ndarray, " p"],
    without: Float[np.ndarray, " p"],
    largest: int,
) -> _Sums:
    """The total weight of the valid models of each size; then, by term, of those that hold it.

    Each term of the first row of `links` needs the one below it, directly or not.
    """
    parents: list[tuple[int, ...]] = [()] * within.size
    for term, needed in sorted(links.T.tolist()):
        parents[term] += (needed,)
    whole = tuple(zip(within.tolist(), without.tolist(), parents, strict=True))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = _Recursion(largest).solve(whole)
    if not np.isfinite(sums).all():
        raise _too_tangled()
    return sums


class _Recursion:
    def __init__(self, largest: int) -> None:
        self._sizes = largest + 1
        self._solved: dict[_Piece, _Sums] = {(): np.eye(1, self._sizes)}

    def solve(self, piece: _Piece) -> _Sums:
        if piece not in self._solved:
            if len(self._solved) > _MOST_PIECES:
                raise _too_tangled()
            parts = _independent_parts(piece)
            self._solved[piece] = self._join(piece, parts) if len(parts) > 1 else self._split(piece)
        return self._solved[piece]

    def _among(self, piece: _Piece, terms: list[int]) -> _Sums:
        """The sums over some terms alone, in the rows of the whole piece."""
        place = {term: index for index, term in enumerate(terms)}
        part = tuple(
            (*piece[term][:2], tuple(place[each] for each in piece[term][2] if each in place))
            for term in terms
        )
        sums = np.zeros((1 + len(piece), self._sizes))
        sums[[0, *(1 + term for term in terms)]] = self.solve(part)
        return sums

    def _join(self, piece: _Piece, parts: list[list[int]]) -> _Sums:
        halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        first, second = (self._among(piece, [t for part in half for t in part]) for half in halves)
        sums = first @ _convolution(second[0])
        sums[1:] += second[1:] @ _convolution(first[0])
        return sums

    def _split(self, piece: _Piece) -> _Sums:
        needed = np.bincount([term for *_, parents in piece for term in parents], None, len(piece))
        root = max((t for t in range(len(piece)) if not piece[t][2]), key=needed.__getitem__)
        others = [term for term in range(len(piece)) if term != root]
        within = np.pad(piece[root][0] * self._among(piece, others)[:, :-1], ((0, 0), (1, 0)))
        within[1 + root] = within[0]
        kept = [term for term in others if root not in piece[term][2]]
        lost = np.prod([piece[term][1] for term in set(range(len(piece))).difference(kept)])
        return within + lost * self._among(piece, kept)


def _convolution(weights: np.ndarray) -> np.ndarray:
    sizes = np.arange(weights.size)
    return np.triu(weights[sizes - sizes[:, None]])


def _independent_parts(piece: _Piece) -> list[list[int]]:
    label = list(range(len(piece)))

    def find(term: int) -> int:
        while label[term] != term:
            label[term] = label[label[term]]
            term = label[term]
        return term

    for term, (*_, parents) in enumerate(piece):
        for parent in parents:
            label[find(term)] = find(parent)
    parts: dict[int, list[int]] = {}
    for term in range(len(piece)):
        parts.setdefault(find(term), []).append(term)
    return list(parts.values())


def _too_tangled() -> InputError:
    return InputError(
        "The interactions are too many and too tangled to normalise the model prior under "
        "heredity. Use fewer interactions, set "
        + Option("max_size")
        + ", or leave "
        + Option("heredity")
        + " off."
    )
