"""Survival curves after a Cox regression: S(t | x) = exp(−Λ₀(t)·e^η), averaged over the posterior.

In each draw of the coefficients, Λ₀ is Breslow's estimate Σ 1/S over the events up to t, with the
denominators S of Efron's rule. An interval must hold the doubt about Λ₀ too. There each 1 is
replaced by an exponential variable, which is the posterior under a vague gamma process.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from pepjax.data.new_data import NewData
from pepjax.execution.batches import blocks
from pepjax.execution.memory import NUMBER, how_many
from pepjax.execution.runtime import computing
from pepjax.families.fitted.coefficients import DrawnCoefficients, quantiles, tails
from pepjax.numerics.streams import stream
from pepjax.problem.family import Cautioned, ModelAverage

if TYPE_CHECKING:
    from pepjax.families.cox import CoxRegression

_CURVES = 4096
"""Draws. A mean is then good to under 2% of its sd, and an interval's end to about 4%."""
_FEWEST_CURVES = 512
_CELLS = 2**24
"""Each draw is a pass over the rows. So past this many in all there are fewer, down to that."""


class SurvivalCoefficients(DrawnCoefficients):
    def __init__(self, regression: "CoxRegression", average: ModelAverage) -> None:
        super().__init__(regression, average)
        self._cox = regression

    @computing()
    def survival(self, new: NewData, times: Float[np.ndarray, " times"], level: float) -> Cautioned:
        cox = self._cox
        design = self.problem.design
        of_rows = design.beside("strata")
        strata = new.beside["strata"] * (of_rows is not None)
        of_rows = np.zeros(design.n) if of_rows is None else of_rows
        random = stream(self.problem.seed, "survival")
        ids, beta = self._even_draws(random)
        offset = new.beside["offset"] - cox.offset_level
        Z = cox.standardised(new.X)[ids]
        found = np.empty((3, len(new.X), times.size))
        is_late = np.zeros(found.shape[1:], bool)
        distinct = np.unique(strata)
        for some in blocks(distinct.size, how_many(2 * NUMBER * len(beta) * times.size)):
            baselines = self._baselines(ids, beta, of_rows, distinct[some], times, random)
            for stratum, (estimate, drawn) in zip(distinct[some], baselines, strict=True):
                is_late[strata == stratum] = times > design.y[of_rows == stratum].max()
                for row in np.flatnonzero(strata == stratum):
                    eta = (beta @ Z[:, row] + offset[row])[:, None]
                    found[0, row] = np.exp(-np.exp(estimate + eta)).mean(0)
                    found[1:, row] = np.quantile(np.exp(-np.exp(drawn + eta)), tails(level), 0)
        if not is_late.any():
            return found, []
        return found, [
            f"No row was followed as far as the time {times[is_late.any(0)].min():g}"
            f"{'' if design.beside('strata') is None else ' in some of these strata'}, so the data "
            "say nothing of it. A curve is kept level past its last time, and is too high there."
        ]

    def _baselines(
        self,
        ids: Int[np.ndarray, " held"],
        beta: Float[np.ndarray, "draws held"],
        of_rows: np.ndarray,
        strata: np.ndarray,
        times: np.ndarray,
        random: np.random.Generator,
    ) -> Float[np.ndarray, "strata 2 draws times"]:
        """log Λ₀: Breslow's estimate, and a draw about it."""
        cox = self._cox
        design = self.problem.design
        Z = cox.standardised(design.X[cox.order])[ids]
        event_rows = cox.order[cox.sets.last]
        is_needed = design.y[event_rows] <= times.max()
        found = np.empty((strata.size, 2, len(beta), times.size))
        for draws in blocks(len(beta), how_many(4 * NUMBER * design.n)):
            log_totals = cox.sets.log_totals(beta[draws] @ Z + cox.observations.offset)
            for place, stratum in enumerate(strata):
                terms = np.flatnonzero(is_needed & (of_rows[event_rows] == stratum))[::-1]
                counts = np.broadcast_to(cox.sets.count[terms], (len(log_totals), terms.size))
                steps = np.log([counts, random.gamma(counts)]) - log_totals[:, terms]
                sums = np.logaddexp.accumulate(np.insert(steps, 0, -np.inf, 2), 2)
                passed = design.y[event_rows[terms]].searchsorted(times, "right")
                found[place, :, draws] = sums[..., passed]
        return found

    def _even_draws(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `standardised` that any model holds, and draws of equal weight on them."""
        ids = np.unique(np.concatenate([drawn.ids.ravel() for drawn in self._draws]))
        order = random.permutation(self.weight.size)
        count = int(np.clip(_CELLS // self.problem.design.n, _FEWEST_CURVES, _CURVES))
        even = (np.arange(count) + random.random()) / count
        picks = quantiles(order, self.weight[order], even)
        beta = np.zeros((count, ids.size))
        start = 0
        for drawn in self._draws:
            own = np.flatnonzero((picks >= start) & (picks < start + drawn.weight.size))
            model, draw = np.divmod(picks[own] - start, drawn.weight.shape[1])
            beta[own[:, None], ids.searchsorted(drawn.ids[model])] = drawn.beta[model, draw]
            start += drawn.weight.size
        return ids, beta
