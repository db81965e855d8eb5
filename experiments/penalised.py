"""LASSO and SCAD, with the penalty chosen by 10-fold cross-validation."""

import numpy as np
from skglm.datafits import Quadratic
from skglm.penalties import SCAD
from skglm.solvers import AndersonCD
from sklearn.linear_model import lasso_path
from sklearn.model_selection import KFold


def path(
    method: str, X: np.ndarray, y: np.ndarray, penalties: np.ndarray, tolerance: float = 1e-5
) -> np.ndarray:
    """The intercept and slopes for each of the falling penalties, which act on standard columns."""
    mean, sd = X.mean(0), X.std(0)
    standard, centred = np.asfortranarray((X - mean) / sd), y - y.mean()
    if method == "LASSO":
        slopes = lasso_path(standard, centred, alphas=penalties, tol=tolerance, max_iter=10**5)[1]
    else:
        solver = AndersonCD(tol=tolerance, fit_intercept=False, p0=X.shape[1])
        slopes = solver.path(standard, centred, Quadratic(), SCAD(penalties[0], 3.7), penalties)[1]
    slopes = slopes.T / sd
    return np.column_stack([y.mean() - slopes @ mean, slopes])


def cross_validated(method: str, X: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """The intercept and slopes at the penalty of least squared error."""
    largest = abs((y - y.mean()) @ X / X.std(0)).max() / len(y)
    penalties, loss = np.geomspace(largest, largest / 100, 50), np.zeros(50)
    for fitting, held_out in KFold(10, shuffle=True, random_state=seed % 2**32).split(X):
        fits = path(method, X[fitting], y[fitting], penalties)
        loss += ((fits[:, :1] + fits[:, 1:] @ X[held_out].T - y[held_out]) ** 2).sum(1)
    return path(method, X, y, penalties[: loss.argmin() + 1])[-1]
