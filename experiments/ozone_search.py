"""Ozone: sample the 56 terms, screen them at 0.3, and enumerate the reduced space."""

import argparse

import common
import numpy as np
import ozone_models
import pandas as pd

import pepjax as pj


def printed_models(fit: pj.Fit, prior: str) -> pd.DataFrame:
    """The paper's five best models, with the odds and ranks that they have here."""
    ranks = {terms: place for place, terms in enumerate(fit.top(1000).terms, 1)}
    printed = ozone_models.BEST[prior]
    rows = [
        (
            prior,
            "+".join(model),
            odds,
            np.exp(fit.log_bf(printed[1.0], model)),
            ranks.get(tuple(model)),
        )
        for odds, model in printed.items()
    ]
    return pd.DataFrame(rows, columns=["prior", "terms", "paper_odds", "odds", "rank"])


def main(options: argparse.Namespace) -> None:
    data, paper_terms = pj.datasets.ozone(), ozone_models.REDUCED
    search = pj.MC3(iterations=500 if options.quick else 20_000)
    priors = {"Z-PEP": pj.ZPEP()} if options.quick else ozone_models.PRIORS

    def select(terms: list[str], name: str, search: pj.MC3 | pj.Enumerate) -> pj.Fit:
        return pj.select(
            data[terms],
            data["y"],
            prior=priors[name],
            model_prior=pj.Uniform(),
            search=search,
            seed=options.seed,
        )

    sampled = {name: select(list(data)[:-1], name, search) for name in priors if name != "J-PEP"}
    columns = "renormalised_inclusion", "inclusion", "inclusion_error"
    screening = pd.DataFrame(
        {
            f"{name} {column}": getattr(fit, column)
            for name, fit in sampled.items()
            for column in columns
        }
    )
    screening["kept"] = (screening.filter(like="renormalised") > 0.3).any(axis=1)
    screening["kept_by_the_paper"] = screening.index.isin(paper_terms)
    common.save_table(options, "ozone_screening", screening, show=False)
    common.save_figure(options, "ozone_inclusion", pj.plot.inclusion(sampled["Z-PEP"]).figure)
    own = list(screening.index[screening.kept])
    print(f"Screening keeps {len(own)} terms: {', '.join(own)}")

    tops, odds, sizes = {}, [], {}
    spaces = {"ours": own, "paper": paper_terms}
    if options.quick:
        spaces = {"paper": ozone_models.BEST["Z-PEP"][1.77]}  # it holds the other four
    for space, terms in spaces.items():
        for name in priors:
            fit = select(terms, name, pj.Enumerate())
            top = fit.top(5).set_axis(range(1, 6))
            tops[space, name] = top.assign(
                terms=top.terms.map("+".join), odds=top.probability[1] / top.probability
            )
            sizes[space, name] = {
                "terms": len(terms),
                "mean_size": fit.inclusion.sum(),
                "median_model": "+".join(fit.median_model),
            }
            odds += [printed_models(fit, name)] if space == "paper" else []
    common.save_table(
        options, "ozone_best_models", pd.concat(tops, names=["space", "prior", "rank"])
    )
    common.save_table(options, "ozone_paper_models", pd.concat(odds).set_index("prior"))
    common.save_table(
        options,
        "ozone_sizes",
        pd.DataFrame.from_dict(sizes, "index").rename_axis(["space", "prior"]),
    )


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=None))
