"""Run the random ill-conditioned designs of tests/ill_conditioned.py through `select` and `coef`.

Each is sampled, and enumerated too if it is small. It fails on any exception or warning that is
not pepjax's own, on any number that is not finite, and if the two searches disagree in silence.
"""

import argparse
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

import pepjax as pj

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.ill_conditioned import NARROW, analyse, disagreement, random_case

_MOST_ENUMERATED = 14
"""Terms."""
_WORST_DISAGREEMENT = 0.05
"""As in check_sampler.py."""


def check(seed: int, iterations: int) -> list[str]:
    """What came of each search of one design."""
    case = random_case(seed) if iterations else random_case(seed, NARROW)
    searches: list[pj.MC3 | pj.Enumerate] = []
    if iterations:
        searches.append(pj.MC3(chains=16, iterations=iterations, burn_in=20))
    if case.X.shape[1] <= _MOST_ENUMERATED:
        searches.append(pj.Enumerate())
    start = time.process_time()
    try:
        found = [analyse(case, search) for search in searches]
        fits = [each for each in found if isinstance(each, pj.Fit)]
        if len(fits) == 2:
            gap = disagreement(*fits)
            assert gap < _WORST_DISAGREEMENT, f"the searches disagree by {gap:.3f}"
    except Exception:
        traceback.print_exc(limit=-6, file=sys.stdout)
        found, outcomes = [], ["FAILED"]
    else:
        outcomes = ["fit" if each in fits else type(each).__name__ for each in found]
    reasons = {str(each)[:90] for each in found if isinstance(each, Exception)}
    print(
        f"{seed:5} {case.kind:12} {case.X.shape!s:11} {type(case.options['prior']).__name__:12}"
        f"{time.process_time() - start:5.1f} s",
        *outcomes,
        *reasons,
        flush=True,
    )
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--iterations", type=int, default=60, help="of a chain; 0 only enumerates")
    parser.add_argument("--compilation", choices=["never", "always"], default="never")
    flags = parser.parse_args()
    tally = Counter[str]()
    with pj.compilation(flags.compilation):
        for seed in range(flags.first, flags.first + flags.designs):
            tally.update(check(seed, flags.iterations))
    print(f"{flags.designs} designs. Their searches: {dict(tally)}")
    sys.exit(int("FAILED" in tally))
