"""What the experiments share: their flags, their studies and their output."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import pandas as pd

import pepjax as pj
from pepjax.messages import message_of

TRUE_MODEL = ("X1", "X5", "X7", "X11", "X13")
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#8C8C8C"


def flags(description: str | None, replicates: int | None) -> argparse.ArgumentParser:
    """The flags of every experiment, and those of a study over `replicates`."""
    parser = argparse.ArgumentParser(description=description)
    results = Path(__file__).parents[1] / "results"
    parser.add_argument(
        "--out", type=Path, default=results, help="the folder for tables and figures"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    if replicates is not None:
        parser.add_argument(
            "--replicates", type=int, default=replicates, help="default: %(default)s"
        )
        parser.add_argument("--scheduler", help="the address of a Dask scheduler")
        parser.add_argument("--restart", action="store_true", help="discard the finished work")
    return parser


def start(main: Callable[[argparse.Namespace], None], parser: argparse.ArgumentParser) -> None:
    """Run an experiment. A bad setting ends it with one line."""
    options = parser.parse_args()
    plt.switch_backend("agg")
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    plt.rcParams["figure.constrained_layout.use"] = True
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    print("Device:", ", ".join(f"{each} ({each.device_kind})" for each in jax.local_devices()))
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        main(options)
    except (pj.InputError, OSError) as fault:
        sys.exit("error: " + message_of(fault).for_command())
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")


def study(
    options: argparse.Namespace,
    name: str,
    analyse: Callable[..., Any],
    generate: Callable[..., Any] = pj.datasets.nott_kohn,
    extra: int = 0,
    batched: bool = False,
    chunk_size: int | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """A study's table, with `extra` replicates more. One seed gives all studies the same data."""
    if options.scheduler:  # workers cannot import these files, so their code must travel whole
        import cloudpickle

        for path in Path(__file__).parent.glob("*.py"):
            if path.stem in sys.modules:
                cloudpickle.register_pickle_by_value(sys.modules[path.stem])
    table, notes = pj.run_study(
        options.out / "studies" / name,
        generate,
        analyse,
        replicates=extra + (min(options.replicates, 2) if options.quick else options.replicates),
        settings=settings,
        seed=options.seed,
        batched=batched,
        chunk_size=chunk_size,
        scheduler=options.scheduler,
        restart=options.restart,
        progress=True,
    )
    if table.empty:
        raise pj.InputError(notes.message[0])
    return table


def save_table(
    options: argparse.Namespace, name: str, table: pd.DataFrame, show: bool = True
) -> None:
    table.to_csv(options.out / f"{name}.csv", index=any(table.index.names), float_format="%.6g")
    if show:
        print(f"\n{name}.csv\n{table.to_string(float_format='{:.3f}'.format)}")


def save_figure(options: argparse.Namespace, name: str, figure: Any) -> None:
    figure.savefig(options.out / f"{name}.png", dpi=120)
    plt.close(figure)


def spread(groups: Any, **levels: float) -> pd.DataFrame:
    """Named quantiles of grouped values."""
    return pd.DataFrame({name: groups.quantile(level) for name, level in levels.items()})


def boxes(ax: Any, groups: Any, label: str) -> None:
    """Horizontal boxplots of grouped values, the first at the top."""
    names, values = zip(*groups, strict=True)
    labels = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in names]
    style = {"medianprops": {"color": RED}, "flierprops": {"ms": 3, "mec": GREY}}
    ax.boxplot(values, orientation="horizontal", **style)
    ax.set_yticks(range(1, len(labels) + 1), labels)
    ax.set(xlabel=label, ylim=(len(labels) + 0.5, 0.5))
