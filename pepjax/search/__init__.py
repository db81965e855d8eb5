"""The space of models, and the searches through it: enumeration, MC³, and their correction.

The error budget. A numerical error is a bound. A standard error is a Monte-Carlo one, and reported.

    numerical error of                    held to   by
    a log Bayes factor, in all            1e-6      the promise, of which the next two take a part
      its integral or table               2e-7      `integration.scorer.TOLERANCE`
      rounding in Gram matrices           1e-7      `numerics.tree.GRAM_TOLERANCE`
    one that only steers a chain          1e-4      `neighbours.STEERING_TOLERANCE`

    probability that is left out          held to   by
    in the chunks that are skipped        1e-11     `models.NEGLIGIBLE`
    the same, if each model is fitted     2 × 5e-9  `enumeration.pruning.FITTED_NEGLIGIBLE`
    of a priority sample                  1e-8      `enumeration.sums._UNSEEN`
    of the models that are corrected      1e-5      `correction._UNLISTED`

    standard error of an inclusion        aim       by
    from the chains                       0.005     `base.DEFAULT_STANDARD_ERROR`
    the same, under rough scores          0.004     `mc3.plan._ROUGH_SHARE` of that
    from the correction                   0.001     `correction.STANDARD_ERROR_AIM`, or a third of
                                                    the chains' own
"""
