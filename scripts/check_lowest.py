"""Install the lowest declared version of every dependency, and check that pepjax works with them.

It runs the README's quick start and the command with no extras, and then uses each extra. What the
dependencies need in turn is left to pip, as it would be for a user.
"""

import argparse
import os
import re
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]

UNCHECKED = ("cuda", "dev")

FILES = """
import pepjax as pj
crime = pj.datasets.uscrime()
crime.to_csv("crime.csv", index=False)
crime.to_parquet("crime.parquet")
"""

COMMANDS = (
    "select crime.csv --response y --save crime.pepjax --report crime.html",
    "predict crime.pepjax crime.parquet",
)

EXTRAS = """
import distributed, pepjax as pj, pyreadstat, rdata, skglm
crime = pj.datasets.uscrime()
pyreadstat.write_sav(crime, "crime.sav")
rdata.write_rds("crime.rds", crime)
for name in "crime.sav", "crime.rds":
    assert abs(pj.read_table(name) - crime).to_numpy().max() < 1e-12
assert pj.load("crime.pepjax").to_arviz(10).posterior["sigma2"].shape == (4, 10)
assert pj.PEPRegressor().fit(X := crime.drop(columns="y"), crime.y).score(X, crime.y) > 0.7
assert skglm.Lasso(0.01).fit(X.to_numpy(), crime.y.to_numpy()).coef_.any()
local = dict(host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0", processes=False)
with distributed.LocalCluster(**local) as cluster:
    functions = pj.datasets.nott_kohn, lambda frame, seed: frame.mean()
    study = pj.run_study("study", *functions, replicates=3, scheduler=cluster.scheduler_address)
assert len(study.table) == 3
"""


def lowest(requirements: list[str]) -> list[str]:
    """Each "name>=1.2" as "name==1.2"."""
    if unbounded := [each for each in requirements if ">=" not in each]:
        raise SystemExit(f"These need a lower bound: {', '.join(unbounded)}")
    return [each.replace(">=", "==", 1) for each in requirements]


def check(folder: Path) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    plain = lowest(project["dependencies"])
    more = lowest([each for name in extras if name not in UNCHECKED for each in extras[name]])
    quick_start = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    venv.create(folder / "venv", with_pip=True)

    def python(*arguments: str) -> str:
        environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
        command = [str(folder / "venv" / "bin" / "python"), *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
        if done.returncode:
            raise SystemExit(done.stdout + done.stderr)
        return done.stdout

    install = "-m", "pip", "install", "--no-compile", "--only-binary", ":all:"
    python(*install, *plain)
    if "Ed, Po1, Ineq" not in (printed := python("-c", quick_start)):
        raise SystemExit(f"The quick start printed:\n{printed}")
    python("-c", FILES)
    for command in COMMANDS:
        python("-m", "pepjax", *command.split())
    python(*install, *plain, *more)
    python("-c", EXTRAS)
    print("pepjax works with", ", ".join(dict.fromkeys(plain + more)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the environment")
    with tempfile.TemporaryDirectory() as folder:
        check((parser.parse_args().keep or Path(folder)).resolve())


if __name__ == "__main__":
    main()
