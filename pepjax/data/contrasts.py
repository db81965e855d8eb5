"""Which levels of its factors each term keeps, so that the design spans what R's does.

Think of a term as a sum of *effects*: products in which every factor lacks its first level. The
full g:h is the effects 1, g, h and g:h. A term gets those that no earlier term has.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from pepjax.errors import InputError

Block = Sequence[Sequence[int]]
"""A product of [variable, whether its first level is left out]."""
Effect = frozenset[int]

_MOST_CROSSED = 10
"""A term of k factors spans 2^k effects, which are listed."""


def contrasts(terms: Sequence[Sequence[int]], factors: Collection[int]) -> list[list[Block]]:
    """Each term's blocks of columns.

    As in R, a factor loses its first level if the rest of the term lies within an earlier term.
    """
    taken = {Effect()}
    blocks = []
    earlier: dict[int, list[Effect]] = defaultdict(list)  # by variable, the terms that hold it

    def is_earlier(rest: Effect) -> bool:
        if rest in taken:
            return True
        return any(rest <= term for term in min((earlier[each] for each in rest), key=len))

    for term in terms:
        whole = Effect(term)
        full = {each for each in term if each in factors and not is_earlier(whole - {each})}
        if len(full) > _MOST_CROSSED:
            raise InputError(f"A term may cross at most {_MOST_CROSSED} factors. Use fewer.")
        new = [
            each for each in effects([[v, v not in full] for v in term], full) if each not in taken
        ]
        taken.update(new)
        blocks.append(_merged([[[v, v in factors] for v in term if v in each] for each in new]))
        for variable in term:
            earlier[variable].append(whole)
    return blocks


def effects(block: Block, factors: Collection[int]) -> Iterator[Effect]:
    """Those that a block spans."""
    choices = [((v,), ()) if v in factors and not cut else ((v,),) for v, cut in block]
    return (Effect(itertools.chain(*choice)) for choice in itertools.product(*choices))


def _merged(blocks: list[Block]) -> list[Block]:
    """Fewer blocks of the same span: x, and x:g without g's first level, make the full x:g."""
    done: list[Block] = []
    for block in sorted(blocks, key=len):
        for other in done:
            extra = [part for part in block if part not in other]
            if len(block) == len(other) + 1 and len(extra) == 1 and extra[0][1]:
                full = [[v, cut and v != extra[0][0]] for v, cut in block]
                done = _merged([*(each for each in done if each is not other), full])
                break
        else:
            done.append(block)
    return done
