"""Build the wheel, install it outside the checkout, and run the quick start and the command."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

QUICK_START = """
import pathlib, pepjax as pj
home = pathlib.Path(pj.__file__).parent
assert home.parent.name == "site", home
assert (home / "py.typed").exists() and (home / "__init__.pyi").exists()
assert pj.datasets.ozone().shape == (330, 57)
pj.datasets.uscrime().to_csv("crime.csv", index=False)
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder) / "site"

        def run(*command: object) -> str:
            environment = os.environ | {"PYTHONPATH": str(site)}
            return subprocess.check_output(
                list(map(str, command)), cwd=folder, env=environment, text=True
            )

        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        (wheel,) = Path(folder).glob("pepjax-*-any.*")
        run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, wheel)
        run(sys.executable, "-c", QUICK_START)
        printed = run(site / "bin" / "pepjax", "select", "crime.csv", "--response", "y")
    if "Ed, Po1, Ineq" not in printed:
        raise SystemExit(f"The installed command printed:\n{printed}")
    print(f"{wheel.name} works.")


if __name__ == "__main__":
    main()
