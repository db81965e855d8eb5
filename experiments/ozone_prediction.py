"""Ozone: the RMSE on one half of the days, from 1,000 posterior draws given the other half."""

import argparse
import functools

import common
import matplotlib.pyplot as plt
import numpy as np
import ozone_models
import pandas as pd

import pepjax as pj

PRIORS = {"J-PEP": pj.JPEP(), "Z-PEP": pj.ZPEP(), "J-EPP": pj.JEPP(), "Jeffreys": pj.BIC()}
"""Within a model, `BIC` has the Jeffreys prior."""


def split(seed: int) -> pd.DataFrame:
    return pj.datasets.ozone().sample(frac=1, random_state=np.random.default_rng(seed))


def analyse(
    data: pd.DataFrame, seed: int, prior: str, models: dict[str, list[str]]
) -> pd.DataFrame:
    fitting, held_out, terms = data[:165], data[165:], models["Full"]
    fit = pj.select(fitting[terms], fitting["y"], prior=PRIORS[prior], max_size=0, seed=seed)

    @functools.cache
    def errors(model: tuple[str, ...]) -> dict[str, float]:
        draws = fit.sample(1000, seed, using=model)
        predicted = (
            draws[["Intercept"]].to_numpy() + draws[terms].to_numpy() @ held_out[terms].to_numpy().T
        )
        square = ((held_out["y"].to_numpy() - predicted) ** 2).mean()
        return {"as_printed": np.sqrt(square), "with_noise": np.sqrt(square + draws.sigma2.mean())}

    return pd.DataFrame(
        [errors(tuple(model)) for model in models.values()], pd.Index(models, name="model")
    )


def main(options: argparse.Namespace) -> None:
    data, terms = pj.datasets.ozone(), ozone_models.REDUCED
    models = {"Full": terms} | {
        f"{name} MAP, paper": best[1.0] for name, best in ozone_models.BEST.items()
    }
    if options.quick:
        models = dict(list(models.items())[:2])
    for name, prior in [] if options.quick else ozone_models.PRIORS.items():
        fit = pj.select(
            data[terms], data["y"], prior=prior, model_prior=pj.Uniform(), seed=options.seed
        )
        models |= {f"{name} MAP": list(fit.map_model), f"{name} median": list(fit.median_model)}
    priors = ["Jeffreys"] if options.quick else list(PRIORS)
    table = common.study(
        options, "ozone_prediction", functools.partial(analyse, models=models), split, prior=priors
    )

    summary = table.groupby(["model", "prior"], sort=False)[["as_printed", "with_noise"]].agg(
        ["mean", "std"]
    )
    summary = summary.set_axis(map("_".join, summary.columns), axis=1).loc[list(models)]
    summary["percent_over_full"] = 100 * (
        summary.with_noise_mean.div(summary.with_noise_mean["Full"], level="prior") - 1
    )
    common.save_table(options, "ozone_rmse", summary)
    fits = {
        name: {
            "size": len(model),
            "r2": 1 - np.linalg.lstsq(data[model], data["y"], rcond=None)[1][0] / 329,
            "terms": "+".join(model),
        }
        for name, model in models.items()
    }
    common.save_table(
        options, "ozone_rmse_models", pd.DataFrame.from_dict(fits, "index").rename_axis("model")
    )

    figure, axes = plt.subplots(
        len(models), 2, figsize=(9, 1 + 1.15 * len(models)), sharex="col", sharey=True
    )
    for name, pair in zip(models, axes, strict=True):
        for ax, column in zip(pair, ("as_printed", "with_noise"), strict=True):
            common.boxes(ax, table[table.model == name].groupby("prior", sort=False)[column], "")
            ax.set_title(name, fontsize=10, loc="left")
    axes[-1, 0].set_xlabel("RMSE by the printed formula")
    axes[-1, 1].set_xlabel("RMSE with the observation noise")
    common.save_figure(options, "ozone_rmse", figure)


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=50))
