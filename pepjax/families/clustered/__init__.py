"""The linear model with a random intercept: y ~ N(α + Xβ, σ²Σ), where Σ = I + τ·ZZᵀ.

Z marks the clusters, and the intraclass correlation τ/(1 + τ) has a uniform prior. Given τ, the
whitened data are an ordinary regression, so each Bayes factor is one more integral of ordinary
ones.

    sums.py          the rows, reduced to a few that can be whitened for any τ
    grid.py          the quadrature over τ
    placing.py       where its nodes go
    rule.py          the Bayes factor, for every search
    posterior.py     the coefficients and τ within one model
    averaging.py     their sums over all models
    coefficients.py  predictions for known and new clusters
    regression.py    what joins these to a `Problem`
"""
