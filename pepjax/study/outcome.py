"""The selections of all cases: in batches where that is accurate and pays, and else one by one."""

import operator
from contextlib import closing

import numpy as np

from pepjax.data.response import Response
from pepjax.errors import AccuracyError, InputError
from pepjax.execution.pytrees import tree_map
from pepjax.execution.runtime import computing
from pepjax.problem.family import Selection
from pepjax.problem.methods import MonteCarlo
from pepjax.problem.scores import UNEVEN_SHARE, uneven_weights
from pepjax.progress import ProgressBar
from pepjax.study.attempts import Attempt, attempts
from pepjax.study.batch import Selected, select_kernel, series_kernel
from pepjax.study.cases import Cases, Indices
from pepjax.study.fitted_batch import select_fitted
from pepjax.study.group import join_group


class Outcome:
    """By case, over the free terms."""

    def __init__(self, cases: Cases, progress: bool | None, unit: str) -> None:
        self.cases = cases
        self.group = join_group(len(cases.seeds))
        self._unit = unit
        shape = len(cases), cases.candidates.space.p
        self.inclusion = np.full(shape, np.nan)
        self.map_model = np.zeros(shape, bool)
        self.log_evidence = np.full(len(cases), np.nan)
        self.failures: dict[int, InputError | AccuracyError] = {}
        self.warnings: dict[int, tuple[str, ...]] = {}
        self.batched: list[tuple[Attempt, Indices]] = []
        """The cases that each batch did."""
        self._is_done = np.zeros(len(cases), bool)
        with computing(), closing(ProgressBar(progress)) as bar:
            if isinstance(integration := cases.template.integration, MonteCarlo):
                integration.require(cases.template.statistics, cases.common_prior)
            for attempt in attempts(cases) if cases.data.family.is_least_squares else ():
                self._together(attempt, bar)
                if self._is_done.all():
                    break
            if not cases.data.family.is_least_squares:
                self._fitted_together(bar)
            for case in np.flatnonzero(self._is_done).tolist():
                y = cases.data.y[case // len(cases.priors)]
                name = cases.data.typical.response_name
                cautions = cases.data.family.response_cautions(Response(y, {}), name, {})
                if cautions:
                    self.warnings[case] = (*cautions, *self.warnings.get(case, ()))
            rest = np.flatnonzero(~self._is_done).tolist()
            for done, case in enumerate(rest, len(cases) - len(rest) + 1):
                self._alone(case)
                bar(done, len(cases), unit)
        self.warnings = dict(sorted(self.warnings.items()))

    def all_inclusion(self) -> np.ndarray:
        """With the terms in `always`, and NaN for a case that failed."""
        template = self.cases.template
        values = np.ones((len(self.cases), len(template.names)))
        values[:, template.is_free] = self.inclusion
        values[list(self.failures)] = np.nan
        return values

    def _together(self, attempt: Attempt, bar: ProgressBar) -> None:
        cases = self.cases
        pending = np.flatnonzero(~self._is_done)
        sets, kinds = divmod(pending, len(cases.priors))
        chosen = pending[np.isin(kinds, attempt.kinds) & cases.data.is_plain(sets)]
        kernel = series_kernel if attempt.sums_every_model else select_kernel
        planned = chosen.size and attempt.batches(kernel, chosen.size, group=self.group)
        if not planned:
            return
        batches, shared = planned
        before = len(cases) - pending.size
        found: Selected = batches.run(
            kernel,
            shared,
            attempt.inputs,
            chosen,
            lambda done: bar(before + done, len(cases), self._unit),
        )
        is_good = found.is_accurate
        self.batched.append((attempt, self._keep(chosen, found)))
        for place in np.flatnonzero(is_good & (found.may_caution | (found.uneven > UNEVEN_SHARE))):
            one = tree_map(operator.itemgetter(place), found)
            cautions = shared.prior.cautions(one.reference, float(one.rss))
            if one.uneven > UNEVEN_SHARE:
                cautions.append(uneven_weights(f"{one.uneven:.0%} of the models, by probability"))
            if cautions:
                self.warnings[int(chosen[place])] = tuple(cautions)

    def _fitted_together(self, bar: ProgressBar) -> None:
        count = len(self.cases)
        found = select_fitted(self.cases, self.group, lambda done: bar(done, count, self._unit))
        if found is not None:
            self._keep(*found)

    def _keep(self, chosen: Indices, found: Selected | Selection) -> Indices:
        """Enter the accurate results, and say whose they are."""
        is_good = np.asarray(found.is_accurate)
        good = chosen[is_good]
        self._is_done[good] = True
        self.inclusion[good] = found.inclusion[is_good]
        self.map_model[good] = found.map_model[is_good]
        self.log_evidence[good] = found.log_evidence[is_good]
        return good

    def _alone(self, case: int) -> None:
        try:
            fit = self.cases.fit(case)
        except (InputError, AccuracyError) as fault:
            self.failures[case] = fault.with_traceback(None)
            return
        kept = self.cases.places(fit)[self.cases.template.is_free]
        self.inclusion[case] = 0.0
        self.inclusion[case, kept] = fit._findings.inclusion
        self.map_model[case, kept] = fit._findings.best.mask[:, 0]
        self.log_evidence[case] = fit.log_evidence
        if fit.warnings:
            self.warnings[case] = fit.warnings
