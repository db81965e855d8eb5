"""Named streams of random numbers."""

import numpy as np

from pepjax.numerics import streams


def test_every_name_has_a_stream_of_its_own():
    first = [streams.stream(seed, name, 9).random() for name in streams._KEYS for seed in (0, 1)]
    assert len(set(first)) == len(first)


def test_the_training_rows_and_the_monte_carlo_key_are_those_of_the_releases():
    released = np.random.default_rng([12, 25]).random(3)
    np.testing.assert_array_equal(streams.stream(12, "training rows", 25).random(3), released)
    released = np.random.SeedSequence([0, 12]).generate_state(2)
    np.testing.assert_array_equal(streams.monte_carlo_key(12), released)
