"""A scikit-learn estimator. It needs the `sklearn` extra."""

import math
from typing import Any

import jax
import numpy as np

import jldme
from jldme._alpha import SLACK
from jldme._driver.padding import cut
from jldme._driver.placement import on_device
from jldme._driver.programs import compiled
from jldme._driver.streamed import dense_rows
from jldme._inputs import checks
from jldme._inputs.containers import missing_as_nan
from jldme._inputs.sparse import Densified, as_csr, checked_sparse, from_sparse, is_sparse
from jldme._inputs.stores import Stored
from jldme._inputs.weights import check_count
from jldme._rows.sparse import Sparse

try:
    from scipy.spatial.distance import cdist
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        TransformerMixin,
    )
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jldme.sklearn needs scikit-learn 1.6 or newer. Install the 'sklearn' extra."
    ) from error

__all__ = ["ListDecoder"]

_distances = compiled(Sparse.distances)
# A table of up to so many values takes no time to copy and to sort.
_SMALL_TABLE = 2**12


def _canonical(X: Any, weights: Any, alpha: float) -> tuple[Any, Any]:
    """A small table with its rows repeated by any whole weights, and sorted. Others are left alone.

    scikit-learn's convention is that such weights give the very fit of the repeated rows, in any order.
    For a large table the two differ as two values of `random_state` do.
    """
    if not isinstance(X, np.ndarray | Stored) or math.prod(X.shape) > _SMALL_TABLE:
        return X, weights
    copies = np.ones(len(X)) if weights is None else weights
    if (copies % 1).any() or not 1 / alpha <= copies.sum() <= _SMALL_TABLE / X.shape[1]:
        return X, weights
    rows = np.repeat(X[:], copies.astype(int), axis=0)
    return rows[np.lexsort(np.float64(rows.T))], None


class ListDecoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """Clustering by `jldme.output_list`: every group of at least `alpha` of the rows gets a centre.

    Args:
        alpha: The smallest fraction of the rows that counts as a group.
        config: A `jldme.Config`, or `None` for the defaults.
        random_state: An integer, a `RandomState` or `None`, as usual in scikit-learn.

    Attributes:
        cluster_centers_: `(clusters, d)`. Those that label a training row come first, and the
            alternatives last; `is_group_` tells them apart.
        labels_: The label of each training row; -1 if no centre explains it.
        spreads_: `(clusters,)`, each centre's `spread`.
        candidates_: The list itself, in the same order.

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
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    @property
    def is_group_(self) -> np.ndarray:
        """`(clusters,)`. Which centres label rows. The others are alternatives."""
        return self.candidates_.is_group[: len(self.cluster_centers_)]

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def _rows(self, X: Any, least: int, reset: bool) -> Any:
        rows = checked_sparse(X, "X", checks.as_alpha(self.alpha, None)[1], queries=not reset)
        # scikit-learn would read a store whole, and does not know JAX's narrow floats or sparse rows.
        if isinstance(rows, Stored) or getattr(getattr(X, "dtype", None), "kind", "") == "V":
            rows = rows if is_sparse(rows) else checks.as_array(rows, "X")
        elif hasattr(rows, "tocsr") or not is_sparse(rows):
            rows = check_array(
                missing_as_nan(rows),
                accept_sparse="csr",
                ensure_all_finite=False,
                ensure_min_samples=least,
                estimator=self,
            )
        # The columns' names are read off the original.
        validate_data(self, X if hasattr(X, "shape") else rows, reset=reset, skip_check_array=True)
        return rows

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "ListDecoder":
        """Find the centres of the `(n, d)` rows X, and return the estimator. `y` is ignored.

        `sample_weight` is the `(n,)` `weights` of `output_list`. Rows of weight 0 still get labels.
        """
        alpha, config = checks.as_alpha(self.alpha, None)[1], self.config or jldme.Config()
        weights = checks.as_weights(sample_weight, "sample_weight")
        X = self._rows(X, math.ceil(SLACK / alpha) if weights is None else 1, reset=True)
        check_count(weights, X.shape[0], "sample_weight")
        X = from_sparse(X, "X", alpha, judged=True, weights=weights)
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        rows, weights = _canonical(X, weights, alpha)
        found = jldme.output_list(key, rows, self.alpha, weights=weights, config=config)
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
        """The `(m,)` labels of the `(m, d)` rows X; -1 where no centre explains a row."""
        check_is_fitted(self)
        X, config = self._rows(X, 1, reset=False), self.config or jldme.Config()
        return np.array(jldme.assign(self.candidates_, X, config=config), dtype=np.intp)

    def transform(self, X: Any) -> np.ndarray:
        """The `(m, clusters)` distances from the `(m, d)` rows X to the centres."""
        check_is_fitted(self)
        given = self._rows(X, 1, reset=False)
        X = from_sparse(given, "X", self.alpha, queries=True)
        if not isinstance(X, Sparse):
            return self._dense_distances(jax.device_get(X))
        distances = np.array(_distances(X, on_device(self.cluster_centers_, X.dtype)), float)
        unusable = np.flatnonzero(~jax.device_get(X.usable))
        if len(unusable):
            rows = as_csr(given)[unusable]
            distances[unusable] = self._dense_distances(Densified(rows, rows.dtype))
        return distances

    def _dense_distances(self, X: Any) -> np.ndarray:
        """On the host, and in float64 whatever JAX's mode."""
        blocks = (X[places].astype(np.float64) for places in cut(dense_rows(X)).places(len(X)))
        return np.vstack([cdist(rows, self.cluster_centers_) for rows in blocks])

    def select(self, trusted: Any) -> int:
        """The index of the centre that the `(m, d)` clean rows `trusted` point to.

        Their columns must have the names and the order that `fit` saw. See `jldme.select`.
        """
        check_is_fitted(self)
        return int(jldme.select(self.candidates_, self._rows(trusted, 1, reset=False)))
