"""The pilot run, which finds the modes that flips do not cross between, and jumps that do.

Nothing is adapted after it, and none of its draws is used in an estimate. So its constants bear on
how well the chains mix, and not on the law that they sample.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import entr

from pepjax.numerics.arrays import read_bits
from pepjax.search.mc3.chains import MarkovChains
from pepjax.search.mc3.jumps import BETWEEN_JUMPS, Jumps, cluster, crossings

_NEGLIGIBLE = 14.0
"""A mode is left out if its log mass is sure to be this far below another's: a share of 1e-6."""
_FEW_CROSSINGS = 4
"""Flips that cross between two modes as often as this in the pilot need no help."""
_HEAVY_MODES = 4
"""The best modes are all linked directly, since the tree may join them through a light one."""
_LEAST_RATE = 0.15
"""Of a pair's jumps, where those of the pair that crosses most have 1 more."""
_TRIAL_JUMPS = 8
"""Of each chain, for each pair of modes, in each of two rounds."""
_LEAST_FLOW = 1e-5
"""A jump that crosses with a smaller probability would hardly do so in a default run."""
_GAIN = 5
"""A jump must cross this many times as often as the flips between two jumps do."""
_DIGITS = 6
"""Log weights are compared to these, so that no engine's rounding can break a tie."""

_Masks = Bool[np.ndarray, "chains p"]


class Pilot(NamedTuple):
    masks: _Masks
    """Where its chains ended."""
    jumps: Jumps | None
    best: _Masks
    """The best model that each of them met."""


class _Region(NamedTuple):
    """Where each chain has been."""

    last: _Masks
    inclusion: Float[np.ndarray, "chains p"]
    best: _Masks
    peak: Float[np.ndarray, " chains"]
    """The log weight of `best`."""
    log_mass: Float[np.ndarray, " chains"]
    """An upper bound: the mean log weight, plus the entropy that independent terms would have."""


def find_modes(
    chains: MarkovChains, masks: _Masks, length: int, trial_work: float, eager: bool
) -> Pilot:
    """Run settled chains for `length` iterations, and for more if they are in several modes.

    trial_work: the most for each of the two rounds that try jumps.
    eager: try jumps even between modes that flips do cross between, now and then.
    """
    count = len(masks)
    region = _explore(chains, masks, length)
    order = np.argsort(-region.peak.round(_DIGITS), kind="stable")
    may_matter = region.log_mass[order] > region.peak.max() - _NEGLIGIBLE
    order = order[may_matter | (order == order[0])]
    chains.track(region.inclusion[order].mean(0))

    # Group the chains into modes, the best first.
    labels = cluster(region.inclusion[order])
    modes = [order[labels == label] for label in dict.fromkeys(labels)]
    centres = np.array([region.inclusion[members].mean(0) for members in modes])
    tree = Jumps.linking(centres)
    jumps = Jumps.linking(centres, _HEAVY_MODES)
    if tree is None or jumps is None:
        return Pilot(region.last[np.resize(order, count)], None, region.best)

    # Share the chains evenly among the modes, and count how often flips alone cross.
    in_turn = np.stack([np.resize(members, count) for members in modes], 1).ravel()
    masks = region.last[in_turn[:count]]
    parts = []
    for block in chains.blocks(masks, 2 * length):
        masks = np.asarray(block.mask)
        parts.append(read_bits(block.trace.bits, jumps.terms))
    draws = np.concatenate(parts)
    occasions = 2 * length * count / BETWEEN_JUMPS  # on which a jump could have been tried
    few = occasions / (2 * _GAIN) if eager else _FEW_CROSSINGS
    if (crossings(tree.sides(draws)) >= few).all():
        return Pilot(masks, None, region.best)

    # Try jumps between the other pairs, and keep those that do much better than flips.
    crossed = crossings(jumps.sides(draws))
    jumps = jumps.only(crossed < few)
    assert jumps is not None, "they include the tree's"
    masks, _ = _try_jumps(chains, masks, jumps, trial_work)  # this only empties the light modes
    masks, flow = _try_jumps(chains, masks, jumps, trial_work)
    least = np.maximum(_LEAST_FLOW, _GAIN * crossed[crossed < few] / occasions)
    rate = np.round(flow / max(flow.max(), _LEAST_FLOW) + _LEAST_RATE, 2)
    return Pilot(masks, jumps._replace(rate=rate).only(flow > least), region.best)


def _explore(chains: MarkovChains, masks: _Masks, iterations: int) -> _Region:
    count, p = masks.shape
    chain = np.arange(count)
    best = masks.copy()
    peak = np.full(count, -np.inf)
    weight = np.zeros(count)
    inclusion_sum = np.zeros((count, p))
    log_weight_sum = np.zeros(count)
    for block in chains.blocks(masks, iterations):
        masks = np.asarray(block.mask)
        trace = block.trace
        weight += trace.weight.sum(0)
        inclusion_sum += block.inclusion
        log_weight_sum += (trace.weight * trace.log_weight).sum(0)

        draw = trace.log_weight.round(_DIGITS).argmax(0)
        highest = trace.log_weight[draw, chain]
        is_better = highest > peak + 10.0**-_DIGITS
        best[is_better] = trace.masks((draw, chain), p)[is_better]
        peak[is_better] = highest[is_better]

    is_seen = weight > 0  # a chain may have spent all this time at sizes of prior 0
    inclusion = np.where(is_seen[:, None], np.clip(inclusion_sum / weight[:, None], 0, 1), masks)
    entropy = (entr(inclusion) + entr(1 - inclusion)).sum(1)
    log_mass = np.where(is_seen, log_weight_sum / weight + entropy, np.inf)
    return _Region(masks, inclusion, best, peak, log_mass)


def _try_jumps(
    chains: MarkovChains, masks: _Masks, jumps: Jumps, most_work: float
) -> tuple[_Masks, Float[np.ndarray, " pairs"]]:
    """The chains' new models, and by pair the mean probability that a proposal crosses."""
    pairs = len(jumps.ends)
    chain = np.arange(len(masks))
    flow = np.zeros(pairs)
    tries = np.zeros(pairs)
    limit = chains.spent + most_work
    for _ in range(_TRIAL_JUMPS * pairs):
        if chains.spent > limit:
            break
        trace = chains.flip(masks, BETWEEN_JUMPS, check_drift=False).trace
        step = chains.jump(jumps, trace)
        masks = step.masks
        before = jumps.sides(read_bits(trace.bits[-1], jumps.terms))
        after = jumps.sides(step.proposed[:, jumps.terms])
        is_across = (before * after)[chain, step.pair] < 0
        flow += np.bincount(step.pair, step.acceptance * is_across, pairs)
        tries += np.bincount(step.pair, minlength=pairs)
    return masks, flow / np.maximum(tries, 1)
