"""A diagnostic, not a method: the paper's J-PEP figures against exact ones times 2^(−k/2).

The factor was read off the paper's own table, so it explains that table by construction. The ozone
odds and the spread over data sets then test it. `JPEP` has no such factor.
"""

import argparse

import common
import numpy as np
import ozone_models
import pandas as pd

import pepjax as pj

FACTOR = 2**-0.5
"""For each term. As prior odds, it is the model prior `Bernoulli(FACTOR / (1 + FACTOR))`."""

MODEL_PRIORS = {"exact": pj.Uniform(), "with_factor": pj.Bernoulli(FACTOR / (1 + FACTOR))}

PRINTED = {
    "X1+X7+X11": (1.23, 0.90),
    "X1+X5+X6+X7+X11": (1.32, 1.88),
    "X1+X6+X7+X11": (3.23, 3.09),
    "X1+X7+X10+X11": (4.46, 4.19),
    "X1+X5+X7+X10+X11": (4.60, 6.53),
    "X1+X5+X7+X11+X13": (4.78, 6.87),
}
"""The paper's Bayes factors of X1+X5+X7+X11 against these models, under Z-PEP and J-PEP."""


def printed_ratios() -> pd.DataFrame:
    """Exactly computed, the two priors agree, so these ratios should be near 1."""
    table = pd.DataFrame(PRINTED, ["paper_zpep", "paper_jpep"]).T.rename_axis("model")
    more = table.index.str.count("X") - 4
    ratio = table.paper_jpep / table.paper_zpep
    return table.assign(more_terms=more, paper_ratio=ratio, factor=FACTOR ** -more.to_numpy())


def ozone(terms: list[str]) -> pd.DataFrame:
    """The odds and ranks of the paper's five best J-PEP models."""
    data, printed = pj.datasets.ozone(), ozone_models.BEST["J-PEP"]
    names = pd.Index(["+".join(model) for model in printed.values()], name="model")
    table = pd.DataFrame({"paper_odds": list(printed)}, names)
    for name, model_prior in MODEL_PRIORS.items():
        top = pj.select(data[terms], data["y"], model_prior=model_prior).top(1000)
        found = top.assign(rank=top.index + 1).set_index(top.terms.map("+".join)).loc[names]
        table[f"{name}_odds"] = found.probability.iloc[0] / found.probability
        table[f"{name}_rank"] = found["rank"]
    return table


def analyse(data: pd.DataFrame, seed: int, jpep: str) -> dict[str, float]:
    """How J-PEP differs from Z-PEP on one Nott-Kohn data set."""
    zpep = pj.select("y ~ .", data, prior=pj.ZPEP(), model_prior=pj.Uniform())
    fit = pj.select("y ~ .", data, model_prior=MODEL_PRIORS[jpep])
    return {
        "map_probability": fit.top(1).probability[0],
        "largest_inclusion_difference": np.abs(zpep.inclusion - fit.inclusion).max(),
        "size_difference": (zpep.inclusion - fit.inclusion).sum(),
        "smaller_map": float(len(fit.map_model) < len(zpep.map_model)),
    }


def main(options: argparse.Namespace) -> None:
    common.save_table(options, "jpep_diagnostic_printed", printed_ratios())
    in_the_five = ozone_models.BEST["J-PEP"][1.29]
    terms = in_the_five if options.quick else ozone_models.REDUCED
    common.save_table(options, "jpep_diagnostic_ozone", ozone(terms))
    table = common.study(options, "jpep_diagnostic", analyse, jpep=list(MODEL_PRIORS))
    long = table.drop(columns="replicate").melt("jpep", var_name="quantity")
    groups = long.groupby(["quantity", "jpep"], sort=False).value
    spread = common.spread(groups, q05=0.05, median=0.5, q95=0.95)
    common.save_table(options, "jpep_diagnostic_spread", spread.assign(mean=groups.mean()))


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=100))
