"""The best models, and the evidence, after chains that never computed a marginal likelihood.

The most promising of the visited models are scored by importance sampling. One half of the chains
found some of them, and the other half tells what share of the posterior those have. The evidence
is their weight over that share.
"""

import numpy as np

from pepjax.execution import work
from pepjax.execution.batches import take_models
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.rough import FEWEST_DRAWS, RoughRule
from pepjax.numerics.streams import stream
from pepjax.search.base import Models, Task
from pepjax.search.correction import LEADERS, draws_for_leaders
from pepjax.search.mc3.chains import Ranking
from pepjax.search.mc3.tally import Tally
from pepjax.search.mc3.visited import Visits

_ENOUGH_SCORED = 256
"""For the evidence, however few models are to be listed."""
_MOST_WORK = 0.4 * work.SECOND
_FEWEST_SCORED = 32
"""Where models are costly, so many are scored as that work buys, and at least these."""
_MOST_DRAWN = 16
"""These are scored too, in case the chains' rough weights underrate them."""
_BEST_DRAWS = 2**10
"""The model that was drawn r-th most often gets 1/r of this at first, or the fewest."""
_LEADER_DRAWS = 256
"""With fewer, a standard error is itself in doubt."""


def ranking(task: Task, rule: RoughRule, tally: Tally, keep: int) -> Ranking:
    space = task.space
    (typical,) = tally.vocabulary.unpack(tally.visited.best(1).bits)
    sampling = rule.sampling_work(np.asarray(space.columns(typical)))
    affordable = max(int(_MOST_WORK / sampling.of(FEWEST_DRAWS)), _FEWEST_SCORED)
    promising = tally.visited.best(min(max(keep, _ENOUGH_SCORED), affordable))
    frequent = tally.visited.most_drawn(_MOST_DRAWN)
    is_new = ~(frequent.bits[:, None] == promising.bits).all(2).any(1)
    models = Visits._make(
        np.concatenate([first, second[is_new]])
        for first, second in zip(promising, frequent, strict=True)
    )
    masks = tally.vocabulary.unpack(models.bits)
    columns = np.asarray(space.columns(masks.T))
    log_prior = np.asarray(space.log_prior(masks))

    rank = 1 + np.argsort(np.argsort(-models.sampled.sum(1).round(6), kind="stable"))
    draws = np.maximum(_BEST_DRAWS // rank, FEWEST_DRAWS)
    random = stream(task.seed, "correction")
    estimates = np.array(rule.estimate(columns, draws, random))
    while True:
        leaders = np.argsort(-(log_prior + estimates[0]), kind="stable")[: 2 * LEADERS]
        so_far = MonteCarloEstimate(*estimates[:, leaders])
        wanted = draws_for_leaders(so_far, np.maximum(draws[leaders], _LEADER_DRAWS), sampling)
        short = leaders[wanted > draws[leaders]]
        if not short.size:
            break
        draws[leaders] = wanted
        estimates[:, short] = rule.estimate(columns[:, short], draws[short], random)
    found = MonteCarloEstimate(*estimates)
    log_weight = log_prior + found.value

    # A model that is scored because it was drawn often would overstate its own share.
    count = len(promising.bits)
    recaptured = tally.visited.only(promising._replace(log_weight=log_weight[:count]))
    scored = tally.visited.only(models._replace(log_weight=log_weight))
    share = np.exp(log_weight[:count] - recaptured.log_total())
    order = np.argsort(-log_weight, kind="stable")[:keep]
    return Ranking(
        best=take_models(
            Models(masks.T, np.asarray(found.value), np.ones(len(masks)), log_weight), order
        ),
        visited=scored,
        recaptured=recaptured,
        estimates=take_models(found, order),
        scoring_error=float(np.linalg.norm(share * found.standard_error[:count])),
    )
