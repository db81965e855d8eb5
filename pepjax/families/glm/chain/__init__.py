"""The sampler under `LPEP`: an exact Markov chain on the model and its coefficients together.

It needs no fit, no Laplace approximation and no correction. A move costs one pass over the rows.

    density.py     the joint posterior, which judges every move
    quadratic.py   a normal approximation to it, which proposes them
    sweeps.py      that approximation's linear algebra
    moves.py       flips, swaps, jumps, and new coefficients
    kernel.py      a block of moves, and the estimator of the inclusion probabilities
    tuning.py      the settings of the proposals
    chains.py      all this as MC³ runs it
    runner.py      the engine and the batches
    reach.py       the posteriors that are left to the chains on models
    ranking.py     the best models and the evidence, which the draws alone do not give
"""
