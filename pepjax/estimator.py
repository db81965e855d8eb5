"""pepjax for scikit-learn: a regressor, a classifier, and a selector of features."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd

from pepjax.errors import ExactFit, InputError, PepjaxWarning, probability, require_extra, warn
from pepjax.families.catalogue import find_family
from pepjax.messages import message_of
from pepjax.selection import select

require_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets, type_of_target  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

_JITTER = 1e-6


class _Selecting(BaseEstimator):
    """Runs `select`. A constant or collinear feature or an exact fit, as a fold may have, warns."""

    prior: Any
    model_prior: Any
    search: Any
    always: Any
    max_size: int | None
    seed: int

    def _select(self, X: Any, y: Any, family: str = "gaussian") -> None:
        kind = find_family(family)
        is_numeric = not kind.takes_labels
        X, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=is_numeric, ensure_min_samples=3
        )
        y = y if is_numeric else self._events(y)
        default = [f"X{j + 1}" for j in range(X.shape[1])]
        frame = pd.DataFrame(X, columns=getattr(self, "feature_names_in_", default))
        options = {
            name: getattr(self, name)
            for name in ("prior", "model_prior", "search", "always", "seed")
        }
        options["max_size"] = self.max_size
        # With any max_size, only the models that matter need have a Bayes factor. Wide data of the
        # other families need the default cap instead, since large models separate their responses.
        if self.max_size is None and (kind.is_least_squares or X.shape[1] <= len(X) - 2):
            options["max_size"] = len(X) - 2
        y = np.asarray(y, float)
        try:
            with warnings.catch_warnings(action="ignore", category=PepjaxWarning):
                self.fit_ = select(frame, y, family=family, progress=False, **options)
            # The choice of a regressor has settled the family.
            warn(
                each
                for each in self.fit_.warnings
                if not (kind.is_least_squares and message_of(each).offers("family"))
            )
        except ExactFit:
            warn([f"y is an exact function of the features. Noise of {_JITTER:g} sd was added."])
            noise = _JITTER * y.std() * np.random.default_rng(self.seed).standard_normal(len(y))
            self.fit_ = select(frame, y + noise, progress=False, **options)
        self.inclusion_ = self._by_feature(self.fit_.inclusion.to_numpy())

    def _events(self, y: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        if (kind := type_of_target(y)) != "binary":
            raise InputError(f"Only binary classification is supported, and y is {kind}.")
        self.classes_, events = np.unique(y, return_inverse=True)
        if self.classes_.size < 2:
            raise InputError("y has only one class.")
        return events

    def _by_feature(self, values: np.ndarray) -> np.ndarray:
        """With 0 for the constant features."""
        is_kept = self.fit_._problem.design.is_kept
        spread = np.zeros(is_kept.size)
        spread[is_kept] = values
        return spread


class _Predicting(_Selecting):
    def __init__(
        self,
        prior: Any = None,
        *,
        model_prior: Any = None,
        search: Any = None,
        always: Any = None,
        max_size: int | None = None,
        using: Any = "average",
        seed: int = 0,
    ) -> None:
        self.prior = prior
        self.model_prior = model_prior
        self.search = search
        self.always = always
        self.max_size = max_size
        self.using = using
        self.seed = seed


class PEPRegressor(RegressorMixin, _Predicting):
    """Predicts with the posterior mean. The arguments are those of `select` and `Fit.predict`.

    After fitting it has `coef_`, `intercept_`, `inclusion_`, and the whole `Fit` as `fit_`.
    """

    def fit(self, X: Any, y: Any) -> Self:
        self._select(X, y)
        means = self.fit_._posteriors(self.using).mean()
        self.intercept_, self.coef_ = float(means[0]), self._by_feature(means[1:])
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.intercept_ + validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_


class PEPClassifier(ClassifierMixin, _Predicting):
    """Logistic regression for two classes, whose probabilities are averaged over the models.

    Its arguments and attributes are `PEPRegressor`'s, with `classes_`.
    """

    def fit(self, X: Any, y: Any) -> Self:
        self._select(X, y, "binomial")
        means = self.fit_._posteriors(self.using).mean()
        self.intercept_, self.coef_ = means[:1], self._by_feature(means[1:])[None]
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        event = self.fit_.predict(X, self.using)
        return np.column_stack([1 - event, event])

    def predict(self, X: Any) -> np.ndarray:
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class PEPSelector(SelectorMixin, _Selecting):
    """Keeps the features whose inclusion probability is at least `threshold`.

    The other arguments are those of `select`. After fitting it has `inclusion_` and `fit_`.
    """

    def __init__(
        self,
        prior: Any = None,
        *,
        threshold: float = 0.5,
        family: str = "gaussian",
        model_prior: Any = None,
        search: Any = None,
        always: Any = None,
        max_size: int | None = None,
        seed: int = 0,
    ) -> None:
        self.prior = prior
        self.threshold = threshold
        self.model_prior = model_prior
        self.search = search
        self.always = always
        self.max_size = max_size
        self.seed = seed
        self.family = family

    def fit(self, X: Any, y: Any) -> Self:
        probability("threshold", self.threshold)
        self._select(X, y, self.family)
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.inclusion_ >= self.threshold

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
