"""Names of terms and columns, in messages and in requests."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Bool

from pepjax.errors import InputError
from pepjax.messages import Either, Option

_LONGEST = 60
"""Characters of a name that a message shows: with its quotes, it fits a line."""

DROP_IT = Either("Drop it", "Leave it out with " + Option("drop"))
"""The remedy for a column that cannot be a term."""


def listing(names: Iterable[object], most: int = 8, quote: Callable[[str], str] = repr) -> str:
    """Names for a message."""
    texts = list(names)
    shown = map(str, texts[:most])
    quoted = [quote(text[:_LONGEST] + "…" * (len(text) > _LONGEST)) for text in shown]
    return ", ".join(quoted) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def term_mask(names: Sequence[str], terms: str | Iterable[str]) -> Bool[np.ndarray, " p"]:
    """Which of `names` are among `terms`. Spaces, quotes and the order in a:b need not match."""
    listed = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not listed:
        return np.zeros(len(names), bool)
    place = {name: index for index, name in enumerate(names)}
    mask = np.zeros(len(names), bool)
    for term in map(str, listed):
        if term not in place:
            alike = [name for name in names if _loose(name) == _loose(term)]
            if len(alike) != 1:
                raise InputError(
                    f"There is no term {listing([term])}. The terms are {listing(names, 30)}."
                )
            (term,) = alike
        mask[place[term]] = True
    return mask


def require_distinct(names: Iterable[str], fault: Callable[[str], str]) -> None:
    """Refuse repeated names. `fault` makes the message from a listing of them."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(fault(listing(repeated)))


def _loose(name: str) -> list[str]:
    plain = name.replace("`", "").replace('"', "'").replace("**", "^")
    return sorted("".join(unicodedata.normalize("NFKC", plain).split()).split(":"))
