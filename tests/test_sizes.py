"""A size that no machine could serve is refused before any work is done."""

import os

import numpy as np
import pytest

import pepjax as pj
from pepjax.errors import whole_number

HUGE = 10**13


def select(p=4, **options):
    values = np.random.default_rng(0).normal(size=(60, p + 1))
    return pj.select(values[:, 1:], values[:, 0], **{"prior": pj.BIC()} | options)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("chains", lambda: pj.MC3(chains=10_000_000)),
        ("iterations", lambda: select(search=pj.MC3(iterations=HUGE))),
        ("iterations", lambda: select(search=pj.MC3(burn_in=10**300))),
        ("iterations", lambda: pj.MC3(iterations=10**5000)),
        ("max_hours", lambda: pj.MC3(max_hours=10**400)),
        ("keep", lambda: select(40, search=pj.Enumerate(keep=HUGE, max_hours=1e9))),
        ("samples", lambda: select(prior=pj.EIBF(samples=HUGE))),
        ("draws", lambda: pj.MonteCarlo(draws=HUGE)),
        ("draws", lambda: select().sample(HUGE)),
        ("draws", lambda: select().to_arviz(HUGE)),
        ("n=", lambda: pj.datasets.nott_kohn(0, n=HUGE)),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_absurd_sizes(name, call):
    with pytest.raises(pj.InputError, match=name):
        call()


def test_chains_and_draws_are_held_to_the_memory(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**18, "SC_PAGE_SIZE": 2**12}.get)
    with pytest.raises(pj.InputError, match=r"chains=1,000,000 needs .* has 1.07 GB"):
        select(search=pj.MC3(chains=10**6))
    with pytest.raises(pj.InputError, match="draws=100,000,000 needs"):
        select(prior=pj.JPEP(), integration=pj.MonteCarlo(draws=10**8), search=pj.Enumerate())


def test_keeping_more_models_than_there_are_costs_nothing():
    assert len(select(search=pj.Enumerate(keep=HUGE)).top(HUGE)) == 16


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1.5, True, "3", None, 0])
def test_what_is_no_count(value):
    with pytest.raises(pj.InputError, match="whole number"):
        whole_number("count", value, 1)
