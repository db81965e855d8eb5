"""Hold the default sampler to enumeration, on the hard posteriors of tests/hard.py.

It fails unless ±2 reported errors cover 90% of the inclusion probabilities, and no run is off by
0.05 without a warning.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import pepjax as pj

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.hard import SUITE


def check(name: str, seeds: range) -> tuple[np.ndarray, np.ndarray, int]:
    """Whether each probability was covered, whether it is in doubt, and the silent misses."""
    gaps, errors, doubts, warned, jumped, seconds = [], [], [], [], 0, 0.0
    for seed in seeds:
        data, options = SUITE[name](np.random.default_rng(seed))
        exact = pj.select(*data, search=pj.Enumerate(keep=1), **options)
        start = time.process_time()
        fit = pj.select(*data, search=pj.MC3(), seed=seed, progress=False, **options)
        seconds += time.process_time() - start
        gaps.append(abs(fit.inclusion - exact.inclusion))
        errors.append(fit.inclusion_error)
        doubts.append(exact.inclusion.between(0.01, 0.99))
        warned.append(bool(set(fit.warnings) - set(exact.warnings)))
        jumped += "jumps" in fit._findings.description
    is_covered, in_doubt = np.array(gaps) <= 2 * np.array(errors), np.array(doubts)
    print(
        f"{name:22} covered {is_covered.mean():4.0%}, worst gap {np.max(gaps):.4f}, "
        f"{sum(warned)} warned, {jumped} with jumps, {seconds / len(seeds):.1f} s of CPU",
        flush=True,
    )
    silent = (np.max(gaps, 1) > 0.05) & ~np.array(warned)
    return is_covered.ravel(), in_doubt.ravel(), int(silent.sum())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="data sets of each design")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="+", choices=SUITE, default=list(SUITE))
    flags = parser.parse_args()
    warnings.simplefilter("ignore", pj.PepjaxWarning)
    found = [check(name, range(flags.first, flags.first + flags.seeds)) for name in flags.only]
    covered, in_doubt = (np.concatenate([each[j] for each in found]) for j in (0, 1))
    silent = sum(each[2] for each in found)
    print(
        f"Covered: {covered.mean():.1%} of {covered.size:,}, and {covered[in_doubt].mean():.1%} of "
        f"the {in_doubt.sum():,} between 0.01 and 0.99. Off by 0.05 without a warning: {silent}."
    )
    sys.exit(int(min(covered.mean(), covered[in_doubt].mean()) < 0.9 or silent > 0))
