"""The pilot run, which finds the modes that flips do not cross between, and jumps that do.

Nothing is adapted after it, and none of its draws is used in an estimate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import entr

from pepjax.numerics.arrays import read_bits
from pepjax.search.mc3.jumps import Jumps, cluster, crossings
from pepjax.search.mc3.runner import BETWEEN_JUMPS, Runner

_NEGLIGIBLE = 14.0
"""A mode is left out if its log mass is sure to be this far below another's."""

_FEW_CROSSINGS = 4
_HEAVY_MODES = 4
_LEAST_RATE = 0.15
"""Of a pair's jumps, where those of the pair that crosses most have 1 more."""
_TRIAL_BLOCKS = 8
"""For each pair of modes, in each of two rounds."""
_LEAST_FLOW = 1e-5
_GAIN = 5
"""A jump must cross this many times as often as the flips between two jumps do."""

_Masks = Bool[np.ndarray, "chains p"]


class Pilot(NamedTuple):
    masks: _Masks
    """Where its chains ended."""
    jumps: Jumps | None
    best: _Masks
    """The best model that each of them met."""


def find_modes(runner: Runner, masks: _Masks, period: int, eager: bool = False) -> Pilot:
    """Run settled chains for `period` iterations, and for more if they are in several modes.

    eager: try jumps even between modes that flips do cross between, now and then.
    """
    masks, means, best, peak, log_mass = _look_around(runner, masks, period)
    # The mean log weight plus the entropy of independent terms bounds a mode's log mass from above.
    order = np.argsort(-peak.round(6), kind="stable")
    order = order[(log_mass[order] > peak.max() - _NEGLIGIBLE) | (order == order[0])]
    runner.track(means[order].mean(0))
    labels = cluster(means[order])
    modes = [order[labels == label] for label in dict.fromkeys(labels)]
    centres = np.array([means[chains].mean(0) for chains in modes])
    # In the tree, the way between two heavy modes may lead through a light one.
    tree, jumps = Jumps.linking(centres), Jumps.linking(centres, _HEAVY_MODES)
    if tree is None or jumps is None:
        return Pilot(masks[np.resize(order, len(masks))], None, best)

    even = np.stack([np.resize(chains, len(masks)) for chains in modes], 1).ravel()
    masks, parts = masks[even[: len(masks)]], []
    for block in runner.blocks(masks, 2 * period):
        masks = np.asarray(block.mask)
        parts.append(read_bits(block.trace.bits, jumps.terms))
    draws, stretches = np.concatenate(parts), 2 * period * len(masks) / BETWEEN_JUMPS
    few = stretches / (2 * _GAIN) if eager else _FEW_CROSSINGS
    if (crossings(tree.sides(draws)) >= few).all():
        return Pilot(masks, None, best)
    crossed = crossings(jumps.sides(draws))
    jumps = jumps.only(crossed < few)
    assert jumps is not None, "they include the tree's"
    masks, _ = _try_jumps(runner, masks, jumps)  # the first round only empties the light modes
    masks, flow = _try_jumps(runner, masks, jumps)
    least = np.maximum(_LEAST_FLOW, _GAIN * crossed[crossed < few] / stretches)
    rate = np.round(flow / max(flow.max(), _LEAST_FLOW) + _LEAST_RATE, 2)
    return Pilot(masks, jumps._replace(rate=rate).only(flow > least), best)


def _look_around(runner: Runner, masks: _Masks, iterations: int) -> tuple[np.ndarray, ...]:
    """Each chain's last model, means, best model, best log weight, and its bound on the mass."""
    chain, best, peak = np.arange(len(masks)), masks.copy(), np.full(len(masks), -np.inf)
    sums, weight, level = np.zeros(masks.shape), np.zeros(len(masks)), np.zeros(len(masks))
    for block in runner.blocks(masks, iterations):
        masks, trace = np.asarray(block.mask), block.trace
        sums, weight = sums + block.inclusion, weight + trace.weight.sum(0)
        level += (trace.weight * trace.log_weight).sum(0)
        draw = trace.log_weight.round(6).argmax(0)
        is_better = (found := trace.log_weight[draw, chain]) > peak + 1e-6
        best[is_better] = trace.masks((draw, chain), masks.shape[1])[is_better]
        peak[is_better] = found[is_better]
    is_seen = weight > 0  # a chain may have spent all this time on a bridge
    means = np.where(is_seen[:, None], np.clip(sums / weight[:, None], 0, 1), masks)
    log_mass = np.where(is_seen, level / weight + (entr(means) + entr(1 - means)).sum(1), np.inf)
    return masks, means, best, peak, log_mass


def _try_jumps(
    runner: Runner, masks: _Masks, jumps: Jumps
) -> tuple[_Masks, Float[np.ndarray, " pairs"]]:
    """The chains' new models, and by pair the mean chance that a proposal crosses."""
    pairs, chain = len(jumps.ends), np.arange(len(masks))
    flow, tries = np.zeros(pairs), np.zeros(pairs)
    for _ in range(_TRIAL_BLOCKS * pairs):
        trace = runner.run(masks, BETWEEN_JUMPS, check_drift=False).trace
        masks, pair, chance, proposed = runner.jump(jumps, trace)
        sides = jumps.sides(read_bits(trace.bits[-1], jumps.terms))
        is_across = (sides * jumps.sides(proposed[:, jumps.terms]))[chain, pair] < 0
        flow += np.bincount(pair, chance * is_across, pairs)
        tries += np.bincount(pair, minlength=pairs)
    return masks, flow / np.maximum(tries, 1)
