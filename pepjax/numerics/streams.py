"""The independent streams of random numbers that follow from one seed.

A stream is known by its name, and by any whole numbers after it: `stream(seed, "slopes", term)`.
Its key is what a seeded result rests on, so a key must never change. To add a stream, give it the
next key (7, k). Keys of one number are those of the first releases: "training rows" meets one of
them when n* ≤ 6, which is harmless, since those rows are then taken as given.
"""

import numpy as np

_KEYS: dict[str, tuple[int, ...]] = {
    "training rows": (),  # followed by n*
    "priority sample": (0,),
    "chains": (1,),
    "coefficients": (2,),
    "starts": (3,),
    "slopes": (4,),
    "importance sampling": (5,),
    "correction": (6,),
    "thinning": (7, 1),
    "predictive density": (7, 2),
    "nearest model": (7, 3),
    "survival": (7, 8),
}


def stream(seed: int, name: str, *index: int) -> np.random.Generator:
    """A new generator, at the start of this stream."""
    return np.random.default_rng([seed, *_KEYS[name], *index])


def monte_carlo_key(seed: int) -> np.ndarray:
    """The two words of the Threefry key from which JAX draws for the paper's schemes."""
    return np.random.SeedSequence([0, seed]).generate_state(2)
