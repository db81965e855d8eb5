"""A quick slice of scripts/check_conditioning.py."""

import pytest

import pepjax as pj
from tests.ill_conditioned import KINDS, analyse, disagreement, random_case


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_the_searches_agree_on_an_ill_conditioned_design(seed):
    case = random_case(seed, widths=(9, 12))
    sampled = analyse(case, pj.MC3(chains=16, iterations=60, burn_in=20))
    exact = analyse(case, pj.Enumerate())
    if isinstance(exact, pj.Fit):
        assert disagreement(sampled, exact) < 0.05
    else:
        assert str(sampled) == str(exact)
