"""Compare the designs of random formulas with those of R's `model.matrix`. It needs Rscript.

    python -m scripts.check_formulas [--count 5000] [--seed 0] [--keep 400]

A formula agrees if the response, the number of terms and the span of the columns are R's. With
--keep, that many of R's answers are written to tests/reference/formulas.json.
"""

import argparse
import json
import random
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pepjax.data.design import read_design
from pepjax.errors import InputError
from tests.oracles.spans import awkward_frame, fingerprint, orthonormal

REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "formulas.json"
POSITIVE = ["c", "yield", "Sale.Price", "`x 10`", "`1`", "lambda", "T"]
NUMERIC = [*POSITIVE, "a", "b", "k", "`x 1`", "`a+b`", "`in`", "größe", "`a`", "`2nd`", "None"]
FACTORS = ["g", "h", "`my group`", "smoker"]

R_PROGRAM = """
library(splines)
data <- read.csv("data.csv", check.names = FALSE, stringsAsFactors = TRUE, encoding = "UTF-8")
out <- file("answers", "wb")
for (line in readLines("formulas", encoding = "UTF-8")) {
  answer <- tryCatch(suppressWarnings({
    frame <- model.frame(as.formula(line), data, na.action = na.pass)
    width <- sapply(frame, function(v) max(NCOL(v), if (!is.numeric(v)) length(unique(v))))
    stopifnot(sum(apply(attr(terms(frame), "factors") > 0, 2, function(f) prod(width[f]))) < 300)
    X <- model.matrix(terms(frame), frame)
    c(length(attr(terms(frame), "term.labels")), as.numeric(model.response(frame)), X)
  }), error = function(fault) numeric())
  writeBin(as.numeric(c(length(answer), answer)), out)
}
close(out)
"""


class Writer:
    """Random formulas. Text is joined with no care for precedence, which is what is on trial."""

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)

    def pick(self, *templates: str, depth: int = 0) -> str:
        """One of the templates, with each <kind> in it filled in."""
        return re.sub(
            r"<([a-z]+)>",
            lambda found: getattr(self, found[1])(depth - 1),
            self.random.choice(templates),
        )

    def formula(self) -> str:
        left = self.pick(
            *["y"] * 8,
            *["log(<positive>)", "I(<positive>^(1/3))", "I(y - <column>)", "y/<positive>"],
            *["scale(y)", "`1`", "yield", "y^2", "I(<number>)"],
            depth=2,
        )
        right = self.pick(
            *["<terms>"] * 30,
            *[". - <terms>", "<factor>:.", "<column>*.", ". + <terms>", "<terms> + .", "(.)/a"],
            depth=self.random.randint(2, 4),
        )
        text = f"{left} ~ {right}"
        return text.replace(" + ", "+").replace(" - ", "-") if self.random.random() < 0.2 else text

    def terms(self, depth: int) -> str:
        if depth <= 0:
            return self.variable(self.random.randint(1, 4))
        return self.pick(
            *["<terms> + <terms>"] * 5,
            *["<terms>:<terms>", "<terms> * <terms>", "<terms>/<terms>", "<terms> %in% <terms>"],
            *["(<terms>)", "(<terms> + <terms>)^2", "(<terms> + <terms> + <factor>)**3"],
            *["<terms> - <terms>", "<factor> * <column> - <factor>", "<terms> + 1"],
            *["<factor>:<factor>", "<column>:<factor>", "<variable>", "<variable>"],
            depth=depth,
        )

    def variable(self, depth: int) -> str:
        return self.pick(
            *["<column>", "<factor>", "I(<number>)"] * 4,
            *["I(<logic>)", "I(<logic>)", "log(<positive>)", "sqrt(abs(<number>))"],
            *["poly(<number>, 2)", "poly(<column>, 2, raw=TRUE)", "poly(<column>, degree = 3)"],
            *["scale(<number>)", "scale(<column>, scale=FALSE)", "scale(<column>, FALSE, 2)"],
            *["factor(k)", "as.factor(g)", 'relevel(g, ref="b")', "relevel(factor(k), ref = 2)"],
            *["factor(<logic>)", 'factor(g, levels=c("c", "a", "b"))', "bs(<positive>, df=5)"],
            *["bs(a, knots=c(0.5, -0.5), degree=2)", 'ifelse(<logic>, "hi", "lo")'],
            depth=depth,
        )

    def number(self, depth: int) -> str:
        if depth <= 0:
            return self.column(0)
        return self.pick(
            *["<number> + <number>", "<number> - <number>", "<number> * <number>", "-<number>"],
            *["<number>/<positive>", "(<number>)", "(<number> - <constant>)^2", "<number>^2"],
            *["(<number> + <number>)**2", "<positive>^(1/3)", "<positive>^-<constant>"],
            *["<positive>^<constant>^2", "2^-<column> * <number>", "<constant> * <number>"],
            *["<number> %% 0.7071", "<number> %/% 0.7071", "(<logic>) * <number>"],
            *["exp(<column>/3)", "log(<positive>, 2)", "log1p(<positive>)", "atan(<number>)"],
            *["pmax(<number>, 0.5)", "ifelse(<logic>, <number>, <constant>)", "ceiling(<column>)"],
            *["<number> - mean(<column>)", "<number>/sd(<column>)", "as.numeric(<logic>)"],
            *["sin(pi * <column>)", "round(<column>)"],
            depth=depth,
        )

    def logic(self, depth: int) -> str:
        if depth <= 0:
            return self.pick(
                *["a > 0.1", "b <= -0.2", "smoker", "k == 2", "k != 1", 'g == "b"', "h != 'no'"],
                *['g %in% c("a", "c")', "k %in% 2:3", "smoker == FALSE", "c >= median(c)"],
            )
        return self.pick(
            *["<logic> & <logic>", "<logic> | <logic>", "!<logic>", "!(<logic>)", "(<logic>)"],
            *["<number> > <number>", "<number> < 1.23456", "a > 0 & log(a) < -1"],
            depth=depth,
        )

    def column(self, depth: int) -> str:
        return self.pick(*NUMERIC)

    def positive(self, depth: int) -> str:
        return self.pick(*POSITIVE)

    def factor(self, depth: int) -> str:
        return self.pick(*FACTORS)

    def constant(self, depth: int) -> str:
        return self.pick("2", "0.5", ".25", "1.5", "2L", "1e-1")


def ask_r(formulas: list[str], frame: pd.DataFrame) -> Iterator[Any]:
    """For each formula the number of terms, y and X; or None if not finite, or too wide."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame.replace({"smoker": {True: "TRUE", False: "FALSE"}}).to_csv(
            folder / "data.csv", index=False
        )
        (folder / "formulas").write_text("\n".join(formulas) + "\n", "utf-8")
        (folder / "program.R").write_text(R_PROGRAM)
        subprocess.run(["env", "LC_ALL=C.UTF-8", "Rscript", "program.R"], cwd=folder, check=True)
        with open(folder / "answers", "rb") as file:
            for _ in formulas:
                answer = np.fromfile(file, count=int(np.fromfile(file, count=1)[0]))
                if answer.size and np.isfinite(answer).all():
                    columns = answer[1:].reshape(-1, len(frame)).T
                    yield int(answer[0]), columns[:, 0], columns[:, 1:]
                else:
                    yield None


def verdict(formula: str, frame: pd.DataFrame, answer: Any) -> str:
    if answer is None:
        return "R has no answer, or one too wide to tell spans apart"
    try:
        design = read_design(formula, frame)
    except InputError as fault:
        reason = re.sub(r"""(['"]).*\1( and \d+ more)?|[\d,]*\d""", "_", str(fault))[:50]
        return f"refused: {reason}"
    terms, y, X = answer
    ours, theirs = orthonormal(design.X), orthonormal(X)
    if terms != len(design.given_names) or not np.allclose(y, design.y, rtol=1e-9, atol=1e-12):
        return "DIFFERS"
    if ours is None or theirs is None:
        return "too near collinear to compare"
    if ours.shape != theirs.shape or abs(ours - theirs @ (theirs.T @ ours)).max() > 1e-6:
        return "DIFFERS"
    return "agrees" if ours.shape[1] < len(frame) else "agrees, but spans every vector"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"count": 5000, "seed": 0, "keep": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    writer, frame = Writer(options.seed), awkward_frame()
    distinct: dict[str, None] = {}
    while len(distinct) < options.count:
        left, _, right = (formula := writer.formula()).partition("~")
        # R's dot also omits a column named like a function in the response. Ours does not.
        if len(formula) <= 160 and not (re.search(r"\bc\(", left) and "." in right):
            distinct[formula] = None
    tally, kept = Counter[str](), list[str]()
    for formula, answer in zip(distinct, ask_r(list(distinct), frame), strict=True):
        tally[found := verdict(formula, frame, answer)] += 1
        if found == "DIFFERS":
            print(f"{found}: {formula}")
        if found == "agrees" and len(kept) < options.keep:
            numbers = [float(f"{each:.10g}") for each in fingerprint(*answer[1:])]
            kept.append(json.dumps([formula, answer[0], *numbers], ensure_ascii=False))
    for found, count in tally.most_common():
        print(f"{count:6,}  {found}")
    if kept:
        source = f"R's model.matrix, by scripts/check_formulas.py --seed {options.seed}"
        rows = ",\n".join(kept)
        REFERENCE.write_text(f'{{"source": "{source}", "answers": [\n{rows}\n]}}\n', "utf-8")
    sys.exit("DIFFERS" in tally)


if __name__ == "__main__":
    main()
