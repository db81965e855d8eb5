"""The result of `select`."""

import functools
import os
from contextlib import closing
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from jaxtyping import Float

from pepjax.data.names import listing
from pepjax.data.new_data import NewData, read_new_data
from pepjax.data.response import Response
from pepjax.data.tables import is_missing, read_vector
from pepjax.errors import (
    InputError,
    flag,
    one_of,
    probability,
    require_extra,
    require_memory,
    warn,
    whole_number,
)
from pepjax.execution.runtime import computing
from pepjax.messages import Option
from pepjax.posterior.curves import read_times, require_known_strata, typical_rows
from pepjax.posterior.probabilities import ModelProbabilities
from pepjax.posterior.summary import COLLINEAR, CORRELATED, Report, as_html, as_text
from pepjax.posterior.using import Using
from pepjax.problem.family import Coefficients
from pepjax.problem.problem import Problem
from pepjax.problem.rank_cautions import collinear_groups, new_row_cautions
from pepjax.problem.task import Candidates
from pepjax.progress import ProgressBar
from pepjax.search.findings import PROMPT_WORK, Findings
from pepjax.search.models import places
from pepjax.storage.saved_fit import SavedFit

_MOST_COLLINEAR_SETS = 20
"""A summary shows the most probable ones. Genotypes may have hundreds."""


class Fit(ModelProbabilities):
    """A posterior over models and their coefficients. `select` makes it; print it for a summary.

    `using` is "average" (over all models), "map", "median", "best" (the kept model whose fitted
    values are closest to the average's), a row number of `top`, or a list of terms.

    New rows take their `trials` and `offset` from those arguments; or else from the columns that
    the fit's came from; or else from the fit, if it had one number. Failing all three, they have
    one trial and an offset of 0, with a warning. A row with a gap in a column that the prediction
    uses gets NaN, with a warning.

    With a random intercept, new rows find their `cluster` in the first two of those ways. A row of
    a known cluster gets that cluster's intercept. Any other is in a new cluster, whose intercept
    is a fresh draw.
    """

    def __init__(
        self,
        problem: Problem,
        candidates: Candidates,
        findings: Findings,
        warnings: tuple[str, ...],
    ) -> None:
        super().__init__(problem, candidates, findings)
        self.warnings = warnings
        """What `select` warned of."""

    def coef(
        self,
        using: Using = "average",
        *,
        level: float = 0.95,
        conditional: bool = False,
        signs: bool = False,
        errors: bool = False,
    ) -> pd.DataFrame:
        """By column, "Intercept" first: the posterior `mean`, `sd`, `lower` and `upper`.

        The interval has equal tails, and counts a coefficient as 0 in the models without it. It
        is 0 too where R's `lm` gives NA: in a model whose earlier columns determine its own. A
        negative binomial fit has a last row, "dispersion".

        conditional: average each row over only the models that hold its term. It changes nothing
            for one model.
        signs: add the probabilities `positive` and `negative`. The rest is that of 0.
        errors: add `error`, the Monte-Carlo standard error of `mean` after sampling.
        """
        level = probability("level", level)
        conditional = flag("conditional", conditional)
        signs = flag("signs", signs)
        if flag("errors", errors) and conditional:
            raise InputError("errors=True is for the plain average. Leave conditional off.")
        values, cautions = self._posteriors(using).summary(level, conditional)
        is_aliased = self._problem.is_aliased
        columns = ["mean", "sd", "lower", "upper", "positive", "negative"]
        values = np.hstack([values, self._posteriors(using).parameter_summary(level)])
        names = [*self._coefficients(), *self._problem.family.reported]
        table = pd.DataFrame(values.T, pd.Index(names, name="column"), columns)
        if errors:
            table["error"] = self._posteriors(using).standard_errors()
        table.iloc[int(self._problem.family.has_intercept) + np.flatnonzero(is_aliased)] = 0.0
        absent = table.index[table["mean"].isna()]
        if absent.size:
            cautions.append(
                f"No model that counts holds {listing(absent)}, so the conditional posterior is "
                "NaN. Name a model with it in using."
            )
        warn(cautions)
        return table if signs else table.drop(columns=["positive", "negative"])

    @overload
    def predict(
        self,
        new: Any = None,
        using: Using = "average",
        *,
        errors: Literal[False] = False,
        offset: Any = None,
        cluster: Any = None,
    ) -> Float[np.ndarray, " rows"]: ...

    @overload
    def predict(
        self,
        new: Any = None,
        using: Using = "average",
        *,
        errors: Literal[True],
        offset: Any = None,
        cluster: Any = None,
    ) -> pd.DataFrame: ...

    def predict(
        self,
        new: Any = None,
        using: Using = "average",
        *,
        errors: bool = False,
        offset: Any = None,
        cluster: Any = None,
    ) -> Any:
        """The posterior mean for new rows, or by default for the data's own.

        That is a probability for a binary response, a rate times its exposure for counts, and for
        survival times the hazard relative to that at the means of the columns. A
        frame's columns are matched by name, and an array's by position.

        errors: give a frame of `mean` and `error`, its Monte-Carlo standard error after sampling.
        """
        law = self._posteriors(using)
        rows = self._new_data(law, new, offset=offset, cluster=cluster)
        error = law.standard_errors(rows) if flag("errors", errors) else None
        mean, cautions = law.predict(rows)
        warn(rows.cautions + cautions)
        if error is None:
            return rows.spread(mean)
        return _by_row(new, rows.spread(np.stack([mean, error])), ["mean", "error"])

    def predict_interval(
        self,
        new: Any = None,
        level: float = 0.95,
        kind: str = "observation",
        using: Using = "average",
        *,
        weights: Any = None,
        trials: Any = None,
        offset: Any = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of a new "observation", or of its "mean".

        The interval of a count holds at least `level`. Its mean is a probability or a rate.

        weights: the new rows' precisions, on the scale of those fitted. By default, their average.
        """
        level = probability("level", level)
        is_observation = one_of("kind", kind, ("observation", "mean")) == "observation"
        law = self._posteriors(using)
        given = {"weights": weights, "trials": trials, "offset": offset}
        if not is_observation:  # a mean is that of one trial, whatever its weight
            given = {
                role: each for role, each in given.items() if each is not None or role == "offset"
            }
        rows = self._new_data(law, new, cluster=cluster, **given)
        values, cautions = law.interval(rows, level, is_observation)
        warn(rows.cautions + cautions)
        return _by_row(new, rows.spread(values), ["mean", "lower", "upper"])

    def log_predictive(
        self,
        new: Any,
        y: Any,
        using: Using = "average",
        *,
        weights: Any = None,
        trials: Any = None,
        offset: Any = None,
        cluster: Any = None,
    ) -> Float[np.ndarray, " rows"]:
        """Each new row's log predictive density. Their sum over held-out rows scores a prior.

        y: the new responses, on the scale of `predict`. After "log(y) ~ ...", give their logs. For
            the other families they are counts, or the fit's two labels.
        weights: as for `predict_interval`.
        """
        law = self._posteriors(using)
        rows = self._new_data(
            law, new, weights=weights, trials=trials, offset=offset, cluster=cluster
        )
        values, cautions = law.log_predictive(rows, self._new_responses(y, new, rows))
        warn(rows.cautions + cautions)
        return rows.spread(values)

    def survival(
        self,
        new: Any = None,
        times: Any = None,
        level: float = 0.95,
        using: Using = "average",
        *,
        offset: Any = None,
    ) -> pd.DataFrame:
        """After a Cox regression, the chance of outliving each time: `mean`, `lower` and `upper`.

        The index is the row and the time. The intervals hold the doubt about the baseline too.

        new: by default, one row at the means of the columns for each stratum.
        times: by default those of the events, or 256 of them.
        """
        problem = self._problem
        if not problem.family.is_survival:
            raise InputError(
                "Only survival times have curves. Use " + Option("family", "cox") + "."
            )
        level = probability("level", level)
        law = self._posteriors(using)
        times = read_times(problem.design, times)
        labels: Any
        if new is None:
            rows, labels = typical_rows(problem.design, offset)
        else:
            rows = self._new_data(law, new, offset=offset, strata=None)
            require_known_strata(problem.design, rows)
            labels = new.index if isinstance(new, pd.DataFrame) else range(rows.is_complete.size)
        values, cautions = law.survival(rows, times, level)
        warn(rows.cautions + cautions)
        values = rows.spread(values.swapaxes(1, 2)).T.reshape(-1, 3)
        index = pd.MultiIndex.from_product([labels, times], names=["row", "time"])
        return pd.DataFrame(values, index, ["mean", "lower", "upper"])

    def leave_one_out(self, using: Using = "average") -> pd.DataFrame:
        """Each row of a Gaussian fit, against what the other rows predict of it.

        The models are weighed afresh without the row, and the prior is held fixed. The rows are
        those that were fitted, numbered from 0.

        log_score: log p(yᵢ | the others). Their sum scores a prior.
        pit: the probability transform P(Y ≤ yᵢ | the others), uniform if the model is right.
        z: its normal quantile, which keeps the digits of both tails.
        error: the standard error of `log_score`, where it rests on a sample of the posterior.
        """
        self._problem.design.require_rows("Leaving one out")
        law = self._posteriors(using)
        own = self._new_data(law, None, **dict.fromkeys(self._problem.family.roles))
        values, cautions = law.leave_one_out(own)
        warn(cautions)
        return pd.DataFrame(values.T, columns=["log_score", "pit", "z", "error"]).rename_axis("row")

    def sample(self, draws: int = 1000, seed: int = 0, using: Using = "average") -> pd.DataFrame:
        """Independent posterior draws of the coefficients, and of any others such as "sigma2"."""
        draws = whole_number("draws", draws, 1)
        law = self._posteriors(using)
        require_memory("draws", draws, 16 * (len(self._coefficients()) + 2))
        random = np.random.default_rng(whole_number("seed", seed, 0))
        values = law.sample(law.average.models().pick(random.random(draws)), random)
        return pd.DataFrame(
            values, columns=[*self._coefficients(), *self._problem.regression.parameters]
        )

    def to_arviz(self, draws: int = 500, seed: int = 0) -> Any:
        """`coefficients`, `sigma2` and `included` for ArviZ, with `draws` in each chain.

        After sampling the chains are the search's own, evenly thinned by weight. After
        enumeration there are four, of independent draws.
        """
        arviz = require_extra("arviz", "arviz")
        draws = whole_number("draws", draws, 1)
        law = self._posteriors("average")
        chains = self._findings.chains
        count = 4 if chains is None else chains.weight.shape[1]
        require_memory("draws", draws, 16 * count * (len(self._coefficients()) + 2))
        random = np.random.default_rng(whole_number("seed", seed, 0))
        if chains is None:
            masks = law.average.models().pick(random.random(4 * draws))
        else:
            even = (np.arange(draws) + random.random()) / draws
            each = zip(chains.bits.swapaxes(0, 1), chains.weight.T, strict=True)
            picked = np.vstack([bits[places(weight, even)] for bits, weight in each])
            masks = chains.unpack(picked, law.average.kept)
        values = law.sample(masks, random).reshape(count, draws, -1)
        columns = len(self._coefficients())
        included = np.tile(1 - self._problem.is_free, (*values.shape[:2], 1))
        included[..., np.flatnonzero(self._problem.is_free)[law.average.kept]] = masks.T.reshape(
            *values.shape[:2], -1
        )
        groups = {
            "posterior": {
                "coefficients": values[..., :columns],
                **{
                    name: values[..., columns + j]
                    for j, name in enumerate(self._problem.regression.parameters)
                },
                "included": included,
            }
        }
        labels = {
            "coords": {"column": self._coefficients(), "term": list(self._problem.names)},
            "dims": {"coefficients": ["column"], "included": ["term"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that `pepjax.load` reads."""
        SavedFit(self._problem, self._candidates, self._findings, self.warnings).write(path)

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def _coefficients(self) -> list[str]:
        intercept = ["Intercept"] if self._problem.family.has_intercept else []
        return [*intercept, *self._problem.design.recipe.columns()]

    def _new_data(self, law: Coefficients, new: Any, **given: Any) -> NewData:
        problem = self._problem
        terms = problem.is_always.copy()
        terms[problem.is_free] = law.average.inclusion > 0
        rows = read_new_data(problem.design, problem.family, new, terms, given)
        undetermined = new_row_cautions(problem, law.average.inclusion, rows)
        return rows._replace(cautions=rows.cautions + undetermined)

    def _new_responses(self, y: Any, new: Any, rows: NewData) -> np.ndarray:
        """Those of the complete rows."""
        problem = self._problem
        y = read_vector([y] if np.isscalar(y) else y, "y", new, rows.is_complete.size)
        y = y[rows.is_complete]
        if is_missing(y).any():
            raise InputError("The response y has missing (NaN) values. Drop those rows.")
        design = problem.design
        fitted = Response(design.any_rows[1], {}) if design.rows is None else design.response
        return problem.family.read_new(y, fitted, rows.beside)

    def _report(self) -> Report:
        problem = self._problem
        design = self._problem.design
        chains = self._findings.chains
        prior = problem.prior.describe(problem.statistics.reference)
        facts = {
            "Data": f"{design.n:,} {'' if design.beside('weights') is None else 'weighted '}rows, "
            f"{len(problem.names):,} candidate terms for {design.response_name}",
            **problem.regression.facts(),
            **problem.regression.posterior_facts(lambda: self._posteriors("average")),
            "Prior": prior + problem.integration.describe(),
            "Model prior": self._candidates.description,
            "Search": self._findings.description,
        }
        if chains is not None:
            facts["Chains"] = (
                f"R-hat at most {chains.r_hat.max():.3f}, "
                f"effective sample size at least {chains.ess.min():,.0f}"
            )
            facts["Log evidence"] = (
                f"about {self.log_evidence:.2f}, a lower bound if the chains missed a mode; the "
                f"visited models alone give {chains.log_visited:.2f}"
            )
        if always := problem.terms(np.zeros(len(problem.widths), bool)):
            facts["Always in"] = ", ".join(always)
        terms = pd.concat([self.prior_inclusion, self.inclusion, self.inclusion_error], axis=1)
        shown = {names for names, _ in self._collinear_sets}
        sets = [each for each in self._summary_sets if len(each[0]) > 1 and each[0] not in shown]
        sections = {COLLINEAR: self._collinear_sets, CORRELATED: sets}
        sections = {title: each for title, each in sections.items() if each}
        return Report(facts, terms, sections, self.top(5), self.median_model, self.warnings)

    @functools.cached_property
    def _collinear_sets(self) -> list[tuple[tuple[str, ...], float]]:
        """Each with a lower bound on the probability that one of its terms is in."""
        problem = self._problem
        task = self._posteriors.task
        groups = zip(collinear_groups(problem), problem.dependencies.groups(), strict=True)
        with computing(), closing(ProgressBar(False)) as bar:
            sets = [
                (names, self._findings.any_of(task, terms, bar, PROMPT_WORK))
                for names, terms in groups
                if len(names) > 1
            ]
        return sorted(sets, key=lambda each: -each[1])[:_MOST_COLLINEAR_SETS]

    @functools.cached_property
    def _summary_sets(self) -> list[tuple[tuple[str, ...], float]]:
        """A summary must be prompt, so it makes do with a bound where enumerating would not be."""
        return self._credible_sets(0.95, PROMPT_WORK)


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. No code in the file is ever run."""
    return Fit(*SavedFit.read(path))


def _by_row(new: Any, values: np.ndarray, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values.T, new.index if isinstance(new, pd.DataFrame) else None, names)
