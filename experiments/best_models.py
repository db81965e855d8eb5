"""The best Nott-Kohn models under Z-PEP and J-PEP: for one data set, and over many."""

import argparse

import common
import numpy as np
import pandas as pd

import pepjax as pj


def analyse(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Z-PEP's seven best models, beside facts about the whole posterior."""
    columns, facts = {}, {}
    fits = {
        name: pj.select(
            "y ~ .", data, prior=prior, model_prior=pj.Uniform(), search=pj.Enumerate(keep=2**15)
        )
        for name, prior in {"zpep": pj.ZPEP(), "jpep": pj.JPEP()}.items()
    }
    best = list(fits["zpep"].top(7).terms)
    for name, fit in fits.items():
        top = fit.top(2**15)
        rank = {terms: place for place, terms in enumerate(top.terms)}
        rows = top.loc[[rank[terms] for terms in best]]
        columns[f"{name}_rank"] = rows.index + 1
        columns[f"{name}_probability"] = rows.probability.to_numpy()
        columns[f"{name}_bayes_factor"] = np.exp(rows.log_bf.iloc[0] - rows.log_bf.to_numpy())
        facts[f"{name}_map_probability"] = top.probability[0]
        facts[f"{name}_rank_of_truth"] = rank[common.TRUE_MODEL] + 1
        facts[f"{name}_mean_size"] = fit.inclusion.sum()
    facts["size_difference"] = facts["zpep_mean_size"] - facts["jpep_mean_size"]
    facts["largest_inclusion_difference"] = (
        (fits["zpep"].inclusion - fits["jpep"].inclusion).abs().max()
    )
    facts["same_map"] = float(fits["zpep"].map_model == fits["jpep"].map_model)
    return pd.DataFrame({"model": ["+".join(terms) for terms in best], **columns, **facts})


def main(options: argparse.Namespace) -> None:
    table = common.study(options, "best_models", analyse)
    first = (
        table[table.replicate == 0]
        .set_index("model")
        .filter(regex="pep_(rank|probability|bayes_factor)$")
    )
    common.save_table(options, "best_models", first)
    facts = table.drop(columns=["model", *first.columns]).groupby("replicate").first()
    groups = facts.melt(var_name="quantity").groupby("quantity", sort=False).value
    spread = common.spread(groups, q05=0.05, median=0.5, q95=0.95)
    common.save_table(options, "best_models_spread", spread.assign(mean=groups.mean()))


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=100))
