"""Two checks against R on random files. Needs Rscript.

`pepjax.read_table`, with no flag, must read what read.table does. And `as_r_writes`, which stands
in for R in the tests, must write what R does.
"""

import argparse
import collections
import itertools
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import pepjax as pj

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.files.generated import R_DIALECTS, as_r_writes, awkward_table, table_and_text

_R = r"""
jobs <- read.csv("jobs.csv", colClasses = "character")
for (i in seq_len(nrow(jobs))) try(silent = TRUE, {
  table <- read.table(jobs$file[i], header = TRUE, sep = jobs$sep[i], dec = jobs$dec[i],
                      check.names = FALSE, encoding = "UTF-8")
  write.csv(table, paste0(jobs$file[i], ".csv"), row.names = FALSE, fileEncoding = "UTF-8")
})
"""
_R_WRITES = r"""
for (file in list.files(pattern = "table$")) {
  kinds <- readLines(paste0(file, ".kinds"))
  table <- read.csv(file, colClasses = kinds, check.names = FALSE, na.strings = "")
  for (name in c("write.csv", "write.csv2", "write.table")) for (has in c(FALSE, TRUE))
    get(name)(table, paste(file, name, has), row.names = has)
}
"""


def _run(script: str, folder: Path) -> None:
    (folder / "job.R").write_text('invisible(Sys.setlocale("LC_ALL", "C.UTF-8"))' + script)
    subprocess.run(["Rscript", "job.R"], cwd=folder, check=True)


def _miswritten(count: int, folder: Path) -> list[str]:
    """The files that R writes otherwise than `as_r_writes`."""
    expected = {}
    for seed in range(count):
        frame = awkward_table(seed)
        frame.to_csv(folder / f"{seed}.table", index=False)
        kinds = ["numeric" if each.kind == "f" else "character" for each in frame.dtypes]
        (folder / f"{seed}.table.kinds").write_text("\n".join([*kinds, ""]))
        for name, has in itertools.product(R_DIALECTS, [False, True]):
            expected[f"{seed}.table {name} {str(has).upper()}"] = as_r_writes(frame, name, has)
    _run(_R_WRITES, folder)
    return [
        name for name, text in expected.items() if (folder / name).read_bytes() != text.encode()
    ]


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
        folder = Path(name)
        jobs = []
        for seed in range(count):
            _, text, sep, dec = table_and_text(seed)
            (folder / str(seed)).write_bytes(text.encode())
            jobs.append({"file": seed, "sep": sep, "dec": dec})
        pd.DataFrame(jobs).to_csv(folder / "jobs.csv", index=False, quoting=1)
        _run(_R, folder)
        miswritten = _miswritten(count // 10, folder)
        for seed in range(count):
            outcomes[_outcome(folder / str(seed))].append(seed)
    for outcome, seeds in outcomes.items():
        print(f"{outcome}: {len(seeds):,}", *([] if outcome == "agrees" else ["seeds", seeds[:30]]))
    print(f"written otherwise than by R: {len(miswritten):,}", *miswritten[:5])
    sys.exit("differs" in outcomes or bool(miswritten))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=2000)
    main(parser.parse_args().files)
