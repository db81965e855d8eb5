"""The paper's reduced ozone space and its best models, in our reconstruction of the design."""

import pepjax as pj

PRIORS = {"J-PEP": pj.JPEP(), "Z-PEP": pj.ZPEP(), "EIBF": pj.EIBF()}


def _terms(*numbers: int) -> list[str]:
    return [f"X{number}" for number in sorted(numbers)]


_COMMON = 1, 2, 8, 9, 10, 15, 16, 18, 43
_USUAL = 7, 12, 13, 20

REDUCED = _terms(*_COMMON, *_USUAL, 5, 23, 26, 30, 36, 39, 42, 48, 51)

_BEST: dict[str, dict[float, tuple[int, ...]]] = {
    "J-PEP": {1.00: (), 1.29: _USUAL, 1.46: (7, 13, 20), 1.87: (12, 20), 2.08: (12,)},
    "Z-PEP": {
        1.00: _USUAL,
        1.19: (*_USUAL, 5),
        1.77: (*_USUAL, 5, 42),
        1.94: (*_USUAL, 42),
        2.30: (7, 12, 13),
    },
    "EIBF": {
        1.00: (*_USUAL, 42),
        1.17: (*_USUAL, 5, 26, 42),
        1.30: (*_USUAL, 5, 42),
        1.44: (*_USUAL, 39, 42),
        1.58: _USUAL,
    },
}

BEST = {
    prior: {odds: _terms(*_COMMON, *more) for odds, more in models.items()}
    for prior, models in _BEST.items()
}
"""By prior, the paper's five best models, under the odds of the first against each."""
