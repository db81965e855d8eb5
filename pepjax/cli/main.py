"""The commands and their flags, and the rule that a fault is one line."""

import functools
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from pepjax import __version__
from pepjax.families.catalogue import FAMILIES
from pepjax.messages import Option, message_of

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)


@dataclass
class _Invocation:
    """What was asked before the command's own flags."""

    command: str | None = None
    cache: str | None = None

    def spell(self, option: Option) -> str:
        """As a flag; after the command that takes it, if this one does not."""
        takers = [
            name
            for name, command in pepjax.commands.items()
            if any(option.flag in parameter.opts for parameter in command.params)
        ]
        if self.command in takers or not takers:
            return option.as_flag()
        return f"`pepjax {takers[0]} {option.as_flag()}`"

    def tell(self, kind: str, source: object) -> None:
        """One line on standard error, with nothing in it that a terminal would act on."""
        message = message_of(source).for_command(self.spell)
        line = re.sub(r"(?<!\s)\s*?[\t\n]\s*", " ", message.strip())
        click.echo(f"{kind}: " + "".join(filter(str.isprintable, line)), err=True)


class _Telling(logging.Handler):
    """Writes the log to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"info: {record.getMessage()}", err=True)


def _log_to_terminal(context: click.Context, _: click.Parameter, is_wanted: bool) -> None:
    """Until the command ends."""
    logger = logging.getLogger("pepjax")
    if not is_wanted or any(isinstance(each, _Telling) for each in logger.handlers):
        return
    handler = _Telling()
    context.find_root().call_on_close(functools.partial(logger.removeHandler, handler))
    context.find_root().call_on_close(functools.partial(logger.setLevel, logger.level))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)


_verbose_option = click.option(
    "--verbose",
    "-v",
    is_flag=True,
    expose_value=False,
    callback=_log_to_terminal,
    help="Say where each job runs, on NumPy, the CPU or a GPU, and why.",
)


def _file_options(command: Callable[..., None]) -> Callable[..., None]:
    """With `--verbose`, since every command has these."""
    for option in (
        _verbose_option,
        click.option("--sheet", help="A workbook's sheet, an archive's file or an R object."),
        click.option(
            "--missing-values",
            multiple=True,
            metavar="WORDS",
            help="What means missing, in place of the usual NA, N/A, ... Such as 'NA,-99', or '' "
            "for empty cells only.",
        ),
        click.option("--header-row", type=click.IntRange(1), help="The row of names, from 1."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option("--delimiter", help="One character, 'tab' or 'space'."),
        click.option("--encoding", help="Such as utf-8 or cp1250."),
    ):
        command = option(command)
    return command


_SELECTION_OPTIONS = (
    click.argument("file", type=_FILE),
    click.option("--response", help="The column to explain. All others are candidate terms."),
    click.option("--formula", help="In place of --response, such as 'log(y) ~ a * b + c'."),
    click.option(
        "--drop", multiple=True, metavar="COLUMN", help="Ignore a column. May be repeated."
    ),
    click.option(
        "--factor",
        multiple=True,
        metavar="COLUMN",
        help="Read a column as labels. May be repeated.",
    ),
    click.option(
        "--weights",
        metavar="COLUMN",
        help="Each row's precision; or for a family other than the Gaussian, its frequency.",
    ),
    click.option(
        "--missing",
        type=click.Choice(["raise", "drop"]),
        default="raise",
        help="What to do with rows that have missing values.",
    ),
    click.option(
        "--model-prior",
        default="beta-binomial",
        help="beta-binomial (the default), uniform, 'bernoulli(0.2)' or 'size-prior([1, 2, 1])'.",
    ),
    click.option(
        "--search", help="enumerate, mc3 or screen, as in 'mc3(chains=64)'. By default, by cost."
    ),
    click.option(
        "--integration", default="quadrature", help="quadrature, or 'monte-carlo(scheme=1)'."
    ),
    click.option(
        "--always", multiple=True, metavar="TERM", help="Keep a term in. May be repeated."
    ),
    click.option(
        "--group",
        "groups",
        multiple=True,
        metavar="NAME=A,B",
        help="Terms that enter and leave together, such as police=Po1,Po2. May be repeated.",
    ),
    click.option("--max-size", type=click.IntRange(0), help="The most terms in a model."),
    click.option("--heredity", is_flag=True, help="Keep interactions with their main effects."),
    click.option("--seed", type=click.IntRange(0), default=0, help="Fixes everything random."),
)


def _selection_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_SELECTION_OPTIONS):
        command = option(command)
    return command


def _require_selection(options: dict[str, Any], *outputs: Path | None) -> None:
    z_scores = options.get("z_scores")
    if (z_scores is None) != (options.get("n") is None):
        raise click.UsageError("Give --z-scores and --n together.")
    if z_scores is None and (options["response"] is None) == (options["formula"] is None):
        raise click.UsageError("Give either --response or --formula.")
    for name in ("response", "formula", "factor") if z_scores else ():
        if options[name]:
            raise click.UsageError(f"--{name} is for rows of data, and not for --z-scores.")
    for path in filter(None, outputs):
        if not os.access(path.parent, os.W_OK):
            raise click.UsageError(f"Cannot write {path}: its folder is missing or read-only.")
        if path.resolve() in (each.resolve() for each in (options["file"], z_scores) if each):
            raise click.UsageError(f"{path} is the data file. Write to another name.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="pepjax")
@click.option(
    "--cache",
    envvar="PEPJAX_CACHE",
    metavar="FOLDER",
    help="Keep compiled code there, so that later large jobs start sooner. Or set PEPJAX_CACHE.",
)
@_verbose_option
@click.pass_context
def pepjax(context: click.Context, cache: str | None) -> None:
    """Bayesian variable selection for linear, logistic and Poisson models, with PEP priors."""
    context.obj.cache = cache
    context.obj.command = context.invoked_subcommand


@pepjax.command()
@_selection_options
@click.option(
    "--family",
    type=click.Choice(list(FAMILIES)),
    default="gaussian",
    help="Of the response: gaussian (the default), binomial, poisson (counts), "
    "negative-binomial (overdispersed counts) or cox (survival times).",
)
@click.option(
    "--link",
    metavar="NAME",
    help="Of a binomial response: logit (the default), probit or cloglog.",
)
@click.option("--cluster", metavar="COLUMN", help="Labels whose rows share a random intercept.")
@click.option(
    "--event", metavar="COLUMN", help="Beside a survival time: 1, or 0 if it is censored."
)
@click.option("--trials", metavar="COLUMN", help="Each row's trials, if the response is successes.")
@click.option("--offset", metavar="COLUMN", help="A known part of the linear predictor.")
@click.option(
    "--prior",
    help="jpep (the default), lpep (that of other families), zpep, jepp, intrinsic, ibf, "
    "eibf, g-prior, hyper-g, hyper-g/n, "
    "zellner-siow, robust, local-eb, bic, pmom or pimom. Arguments go as in Python: "
    "'zpep(n_star=20)'.",
)
@click.option(
    "--z-scores",
    type=_FILE,
    help="A table of names and their z, in place of --response. FILE is then their correlations.",
)
@click.option("--n", type=click.IntRange(3), help="The number of rows behind --z-scores.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")
@click.option(
    "--coefficients/--no-coefficients",
    default=True,
    help="Whether to average the coefficients too, which may take longer than the search.",
)
@click.option("--save", type=_OUTPUT, help="Write the fit, for `pepjax predict`.")
@click.option(
    "--leave-one-out", type=_OUTPUT, help="Write CSV with each row's log score given the others."
)
@click.option("--report", type=_OUTPUT, help="Write an HTML page of tables and plots.")
@_file_options
@click.pass_obj
def select(invocation: _Invocation, **options: Any) -> None:
    """Find the terms that explain a response, in a data FILE.

    It may be text, Excel, Parquet, or from R, Stata, SPSS or SAS, and it may be compressed.
    """
    outputs = [options[name] for name in ("save", "report", "leave_one_out") if options[name]]
    _require_selection(options, *outputs)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise click.UsageError("--leave-one-out, --save and --report need different names.")
    from pepjax.cli.commands import run_select

    run_select(cache=invocation.cache, **options)


@pepjax.command()
@_selection_options
@click.option(
    "--n-star",
    multiple=True,
    metavar="SIZES",
    help="Such as 20,30 or 17:50, or 20:200:10 in steps. By default, from the least up to n.",
)
@click.option(
    "--prior",
    default="jpep",
    help="jpep (the default), zpep, jepp, ibf or eibf. Arguments go as in Python: 'zpep(a=1)'.",
)
@click.option("--plot", type=_OUTPUT, help="Draw the table too, as .png, .pdf or .svg.")
@_file_options
@click.pass_obj
def sensitivity(invocation: _Invocation, **options: Any) -> None:
    """Write CSV with each term's inclusion probability at each n*, the imaginary sample's size."""
    plot = options["plot"]
    _require_selection(options, plot)
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise click.UsageError("--plot needs a name that ends in .png, .pdf or .svg.")
    from pepjax.cli.commands import run_sensitivity

    run_sensitivity(cache=invocation.cache, **options)


@pepjax.command()
@click.argument("fit", type=_FILE)
@click.argument("file", type=_FILE)
@click.option(
    "--using",
    type=click.Choice(["average", "map", "median", "best"]),
    default="average",
    help="All models (the default), or one.",
)
@click.option("--level", type=float, default=0.95, help="Of the intervals; 0.95 by default.")
@click.option(
    "--kind",
    type=click.Choice(["observation", "mean", "none"]),
    help="What the intervals cover: by default an observation, or a Cox fit's relative hazard. "
    "With none, only the mean is written, which is quicker. A binomial observation is a count of "
    "successes, and its mean a probability.",
)
@click.option(
    "--times",
    type=float,
    multiple=True,
    metavar="TIME",
    help="After a Cox fit, write each row's chance of outliving this time. May be repeated.",
)
@click.option("--weights", metavar="COLUMN", help="The new rows' precisions.")
@click.option("--cluster", metavar="COLUMN", help="The new rows', if not under the fit's own name.")
@click.option("--trials", metavar="COLUMN", help="The new rows', if not under the fit's own name.")
@click.option("--offset", metavar="COLUMN", help="The new rows', if not under the fit's own name.")
@_file_options
@click.pass_obj
def predict(invocation: _Invocation, **options: Any) -> None:
    """Write CSV with the mean, lower and upper of each row of FILE, from a saved FIT."""
    from pepjax.cli.commands import run_predict

    run_predict(cache=invocation.cache, **options)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Results go to standard output, and all else to standard error."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    invocation = _Invocation()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: invocation.tell("warning", message)
            pepjax.main(arguments, "pepjax", standalone_mode=False, obj=invocation)
    except click.exceptions.NoArgsIsHelpError as fault:
        fault.show()
        sys.exit(2)
    except click.ClickException as fault:
        invocation.tell("error", fault.format_message())
        sys.exit(2)
    except click.Abort:
        sys.exit(130)
    except (ValueError, OSError) as fault:
        invocation.tell("error", fault)
        sys.exit(1)
    except Exception as fault:
        invocation.tell("error", f"{type(fault).__name__}: {fault}")
        sys.exit(1)
