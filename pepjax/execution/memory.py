"""The one budget of memory, from which every batch and every store takes its size.

    share     bytes    for
    BUDGET    256 MB   what is kept from one batch to the next, such as the models that chains met
    SCRATCH    16 MB   the largest array of a batch that is worked on once, as by a matrix product
    CACHE       1 MB   the same for a batch that is passed over many times, as a kernel's is

To size a batch, count the bytes that one item takes in its largest array, and ask `how_many`:

    for rows in blocks(n, how_many(NUMBER * columns)): ...

The budget is fixed, and not read from the machine, so that a program rounds alike everywhere.
"""

import sys

NUMBER = 8
"""The bytes of a float64."""

BUDGET = 2**28
"""Small beside a laptop's memory, even with several stores and several processes."""

SCRATCH = BUDGET // 16
"""A batch makes a few such arrays, in each of a few threads."""

CACHE = BUDGET // 256
"""About what one core has to itself."""


def how_many(bytes_each: float, share: float = SCRATCH) -> int:
    """The number of items that fill this share of the budget, to the nearest, and at least 1."""
    return max(round(share / bytes_each), 1) if bytes_each else sys.maxsize
