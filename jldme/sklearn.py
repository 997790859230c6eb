"""A scikit-learn estimator. It needs the `sklearn` extra."""

import math
from typing import Any

import jax
import numpy as np

import jldme
from jldme._internal import inputs
from jldme._internal.containers import missing_as_nan

try:
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jldme.sklearn needs scikit-learn 1.6 or newer. Install the 'sklearn' extra."
    ) from error

__all__ = ["ListDecoder"]


class ListDecoder(ClusterMixin, BaseEstimator):
    """Clustering by `jldme.output_list`: every group of at least `alpha` of the rows gets a centre.

    Args:
        alpha: The smallest fraction of the rows that counts as a group.
        config: A `jldme.Config`, or `None` for the defaults.
        random_state: An integer, a `RandomState` or `None`, as usual in scikit-learn.

    Attributes:
        cluster_centers_: `(clusters, d)`. Those that label a training row come first, and the
            alternatives last; `candidates_.is_group` tells them apart.
        labels_: The label of each training row; -1 if no centre explains it.
        spreads_: `(clusters,)`, each centre's `spread`.
        candidates_: The list itself, in the same order, for `jldme.select`.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> model = jldme.sklearn.ListDecoder(alpha=0.1, random_state=0).fit(data.X)
        >>> len(np.unique(model.predict(data.X[data.inlier])))
        1
    """

    def __init__(
        self, alpha: float = 0.1, *, config: jldme.Config | None = None, random_state: Any = None
    ) -> None:
        self.alpha = alpha
        self.config = config
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _rows(self, X: Any, least: int, reset: bool) -> np.ndarray:
        rows = check_array(
            missing_as_nan(X), ensure_all_finite=False, ensure_min_samples=least, estimator=self
        )
        # The columns' names are read off the original.
        validate_data(self, X, reset=reset, skip_check_array=True)
        return rows

    def fit(self, X: Any, y: Any = None) -> "ListDecoder":
        """Find the centres. `y` is ignored."""
        least = math.ceil((1 - 1e-6) / inputs.as_alpha(self.alpha, None)[1])
        X, config = self._rows(X, least, reset=True), self.config or jldme.Config()
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        found = jldme.output_list(key, X, self.alpha, config=config)
        found, labels = jax.device_get((found, jldme.assign(found, X, config=config)))
        # scikit-learn expects labels without gaps, so entries that label no row go last.
        unused = ~np.isin(np.arange(len(found.valid)), labels)
        order = np.lexsort((~found.is_group, unused))
        self.candidates_ = jax.tree.map(lambda field: field[order] if field.ndim else field, found)
        self.cluster_centers_ = self.candidates_.means[: found.size]
        self.spreads_ = self.candidates_.spread[: found.size]
        self.labels_ = np.where(labels >= 0, np.argsort(order)[labels], -1)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row, or -1."""
        check_is_fitted(self)
        X, config = self._rows(X, 1, reset=False), self.config or jldme.Config()
        return np.array(jldme.assign(self.candidates_, X, config=config), dtype=np.intp)
