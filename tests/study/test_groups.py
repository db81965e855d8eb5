"""A batched study analyses each data set once, by one compiled program."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pepjax as pj
from pepjax.execution.device import DATA_CENTRE_GPU
from tests.devices import forced_onto, watching
from tests.examples import ignore_cautions, small


def generate(seed):
    """Z-PEP warns of a response that is far from standardised. A constant one fails."""
    X, y = small(seed, p=3)
    return X, [y, y + 1e4, y + 1e4, y / 1e3][seed % 4]


def with_failures(seed):
    X, y = generate(seed)
    return X, y * (seed % 5 > 0)


def by_select_many(X, y):
    return pj.select_many(X, y, prior=pj.ZPEP()).inclusion


def by_sensitivity(X, y):
    table = pj.sensitivity(X, y, prior=pj.ZPEP(), n_star=[20, 40])
    return table.groupby("replicate").mean()


def by_hand(X, y):
    warnings.warn("mine", pj.PepjaxWarning, stacklevel=1)
    return pd.DataFrame({"mean": y.mean(1)})


def study(folder, make, function, **options):
    """Its results, and the size of each group that was analysed."""
    sizes = []

    def analyse(data, seeds):
        sizes.append(len(data))
        return function(*map(np.array, zip(*data, strict=True)))

    return pj.run_study(folder, make, analyse, batched=True, **options), sizes


@ignore_cautions
@pytest.mark.parametrize(
    ("make", "function", "analysed"),
    [(with_failures, by_select_many, 8), (generate, by_sensitivity, 8), (generate, by_hand, 16)],
)
def test_notes_are_those_of_each_data_set_alone(tmp_path, make, function, analysed):
    together, sizes = study(tmp_path / "a", make, function, replicates=8, chunk_size=8)
    alone, _ = study(tmp_path / "b", make, function, replicates=8, chunk_size=1)
    assert sum(sizes) == analysed
    assert together.notes.replicate.nunique() >= 4
    pd.testing.assert_frame_equal(together.notes, alone.notes)
    pd.testing.assert_frame_equal(together.table, alone.table, atol=1e-9)


@ignore_cautions
def test_resamples_of_one_data_set_are_not_taken_for_the_group(tmp_path):
    def by_pairs(X, y):
        return pd.concat(by_select_many(a, [b, b])[:1] for a, b in zip(X, y, strict=True))

    together, alone = (
        study(tmp_path / str(size), generate, by_pairs, replicates=8, chunk_size=size)[0]
        for size in (2, 1)
    )
    pd.testing.assert_frame_equal(together.notes, alone.notes)


@pytest.mark.slow
def test_growing_chunks_share_one_compilation_on_a_gpu(tmp_path, compilations):
    def function(X, y):
        return pj.select_many(X, y, prior=pj.GPrior()).inclusion

    with forced_onto(DATA_CENTRE_GPU), watching() as traffic:
        _, sizes = study(tmp_path, lambda seed: small(seed, n=23, p=3), function, replicates=120)
    assert len(set(sizes)) > 3
    assert {call.arguments[1].y.shape for call in traffic.calls} == {(128, 23)}
    assert len(compilations) == 1
