"""A study that needs no compilation. As a script, it runs in the folder that it is given."""

import os
import signal
import sys
from pathlib import Path

import numpy as np

import pepjax as pj

SETTINGS = {"n": [5, 9], "power": [1, 2]}
calls = []


def generate(seed, n):
    return np.random.default_rng(seed).normal(size=n)


def analyse(data, seed, power):
    calls.append(seed)
    fuse = Path(os.environ.get("FUSE", "none"))
    if len(calls) == 18 and fuse.exists():
        fuse.rename(fuse.with_name(f"blown-{os.getpid()}"))
        os.kill(os.getpid(), signal.SIGKILL)
    return {"moment": (data**power).mean(), "noise": np.random.default_rng(seed).random()}


def run(folder, **options):
    return pj.run_study(
        folder, generate, analyse, **{"replicates": 12, "settings": SETTINGS} | options
    )


if __name__ == "__main__":
    run(sys.argv[1], chunk_size=2)
