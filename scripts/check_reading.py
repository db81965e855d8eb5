"""Compare `pepjax.read_table`, with no flag, with R's read.table on random files. Needs Rscript."""

import argparse
import collections
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import pepjax as pj

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.files.generated import table_and_text

_R = r"""
jobs <- read.csv("jobs.csv", colClasses = "character")
for (i in seq_len(nrow(jobs))) try(silent = TRUE, {
  table <- read.table(jobs$file[i], header = TRUE, sep = jobs$sep[i], dec = jobs$dec[i],
                      check.names = FALSE, encoding = "UTF-8")
  write.csv(table, paste0(jobs$file[i], ".csv"), row.names = FALSE, fileEncoding = "UTF-8")
})
"""


def _outcome(path: Path) -> str:
    if not (answer := path.with_suffix(".csv")).exists():
        return "R refuses"
    try:
        with warnings.catch_warnings(record=True, action="always") as cautions:
            found = pj.read_table(path)
        pd.testing.assert_frame_equal(found, pd.read_csv(answer), check_dtype=False, rtol=1e-13)
    except pj.InputError:
        return "pepjax refuses"
    except AssertionError:
        return "differs, with a warning" if cautions else "differs"
    return "agrees"


def main(count: int) -> None:
    outcomes = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        folder, jobs = Path(name), []
        for seed in range(count):
            _, text, sep, dec = table_and_text(seed)
            (folder / str(seed)).write_bytes(text.encode())
            jobs.append({"file": seed, "sep": sep, "dec": dec})
        pd.DataFrame(jobs).to_csv(folder / "jobs.csv", index=False, quoting=1)
        (folder / "read.R").write_text('invisible(Sys.setlocale("LC_ALL", "C.UTF-8"))' + _R)
        subprocess.run(["Rscript", "read.R"], cwd=folder, check=True)
        for seed in range(count):
            outcomes[_outcome(folder / str(seed))].append(seed)
    for outcome, seeds in outcomes.items():
        print(f"{outcome}: {len(seeds):,}", *([] if outcome == "agrees" else ["seeds", seeds[:30]]))
    sys.exit("differs" in outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=2000)
    main(parser.parse_args().files)
