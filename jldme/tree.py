"""`output_list` and its companions for pytrees, such as the gradients of many workers.

Every leaf has the rows on its leading axis. A row is all the leaves' slices at one place, and
distances are Euclidean over all of its floats.

The other leaves (counters, booleans, keys, `float0`) are bookkeeping. They count in no distance, and
each entry takes them, in their own type, from the row that is nearest to it. No bound covers them. To
make integers count, cast them to floats. Only in a tree without floats do they count as they are.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme import _output_list
from jldme._applications import _assign, _select
from jldme._candidates import Candidates
from jldme._certificate import _api as _certificate
from jldme._certificate._stages import Certificate
from jldme._config import DEFAULT, Config
from jldme._driver.placement import on_device
from jldme._driver.streamed import all_rows
from jldme._driver.transforms import in_one_program
from jldme._inputs import checks
from jldme._inputs.lists import check_candidates, check_single
from jldme._inputs.trees import Layout, flatten, take_rows
from jldme._robust_mean import _api as _robust_mean
from jldme._robust_mean._api import RobustMean
from jldme._rows.interface import DeviceRows

__all__ = ["assign", "certify", "output_list", "robust_mean", "select", "select_mean"]


def output_list(
    key: Array,
    X: Any,
    alpha: float | Array,
    *,
    weights: Any = None,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Candidates:
    """As `jldme.output_list`, for a pytree.

    Args:
        key, alpha, weights, min_alpha, config: As there.
        X: A tree whose leaves have shapes `(n, ...)`.

    Returns:
        `Candidates`, whose `means` is a tree like X with leaves of shapes `(capacity, ...)`. Floats
        have the working type, since a narrower one could round a mean by more than the error bound.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> X = {"w": data.X[:, :12].reshape(-1, 3, 4), "b": data.X[:, 12:]}
        >>> found = jldme.tree.output_list(jax.random.key(0), X, alpha=0.1)
        >>> found.means["w"].shape
        (20, 3, 4)
    """
    rows, layout = flatten(X, "X", alpha=checks.as_alpha(alpha, min_alpha)[1], weights=weights)
    found = _output_list.output_list(
        key, rows, alpha, weights=weights, min_alpha=min_alpha, config=config
    )
    return dataclasses.replace(found, means=_as_tree(found.means, X, rows, layout, weights))


def robust_mean(
    key: Array, X: Any, alpha: float | Array, *, weights: Any = None, config: Config = DEFAULT
) -> RobustMean:
    """As `jldme.robust_mean`, for a pytree.

    Args:
        key, alpha, weights, config: As there.
        X: A tree whose leaves have shapes `(n, ...)`.

    Returns:
        A `RobustMean`, whose `mean` is a tree like one row, with floats in the working type.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.8)
        >>> X = {"w": data.X[:, :12].reshape(-1, 3, 4), "b": data.X[:, 12:]}
        >>> jldme.tree.robust_mean(jax.random.key(0), X, alpha=0.8).mean["w"].shape
        (3, 4)
    """
    rows, layout = flatten(X, "X", alpha=_robust_mean.as_majority(alpha)[1], weights=weights)
    found = _robust_mean.robust_mean(key, rows, alpha, weights=weights, config=config)
    return dataclasses.replace(found, mean=_as_tree(found.mean, X, rows, layout, weights))


def _as_tree(means: Array, X: Any, rows: Any, layout: Layout, weights: Any) -> Any:
    """One mean or several as a tree like X, with the bookkeeping of the nearest of its rows."""
    others = layout.bookkeeping(X)
    if others:
        rows = all_rows(checks.as_data(rows, 1, weights=weights), means.dtype)
        nearest = in_one_program(means, rows, function=_nearest_rows)
        others = [take_rows(leaf, nearest) for leaf in others]
    return layout.unflatten(means, others)


def _nearest_rows(means: Array, X: DeviceRows) -> Array:
    return X.distances(jnp.atleast_2d(means)).argmin(0).reshape(means.shape[:-1])


def _flat(candidates: Candidates, rows: Any, name: str) -> tuple[Candidates, Any]:
    check_candidates(candidates, trees=True)
    check_single(candidates)
    means: Any
    means, layout = flatten(candidates.means, "candidates.means")
    return dataclasses.replace(candidates, means=means), flatten(rows, name, like=layout)[0]


def select(candidates: Candidates, trusted: Any) -> Array:
    """As `jldme.select`, for a pytree.

    Args:
        candidates: A single list from `jldme.tree.output_list`.
        trusted: A tree like its means, whose leaves have shapes `(m, ...)`.

    Returns:
        A scalar index, or -1.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> X = {"w": data.X[:, :12].reshape(-1, 3, 4), "b": data.X[:, 12:]}
        >>> found = jldme.tree.output_list(jax.random.key(0), X, alpha=0.1)
        >>> int(jldme.tree.select(found, jax.tree.map(lambda leaf: leaf[data.inlier], X))) >= 0
        True
    """
    return _select.select(*_flat(candidates, trusted, "trusted"))


def select_mean(candidates: Candidates, trusted: Any) -> Any:
    """As `jldme.select_mean`, for a pytree.

    Args:
        candidates, trusted: As for `select`.

    Returns:
        A tree like one row. Where `select` gives -1, its floats are NaN.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> X = {"w": data.X[:, :12].reshape(-1, 3, 4), "b": data.X[:, 12:]}
        >>> found = jldme.tree.output_list(jax.random.key(0), X, alpha=0.1)
        >>> mean = jldme.tree.select_mean(found, jax.tree.map(lambda x: x[data.inlier][:5], X))
        >>> np.allclose(mean["b"], data.mean[12:], atol=0.1)
        True
    """
    index = select(candidates, trusted)

    def entry(leaf: Any) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return _select.entry_or_nan(on_device(leaf), index)
        return take_rows(leaf, index)

    return jax.tree.map(entry, candidates.means)


def assign(candidates: Candidates, X: Any, *, config: Config = DEFAULT) -> Array:
    """As `jldme.assign`, for a pytree.

    Args:
        candidates: A single list from `jldme.tree.output_list`.
        X: A tree like its means, whose leaves have shapes `(m, ...)`.
        config: As there.

    Returns:
        `(m,)` labels, or -1.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> X = {"w": data.X[:, :12].reshape(-1, 3, 4), "b": data.X[:, 12:]}
        >>> found = jldme.tree.output_list(jax.random.key(0), X, alpha=0.1)
        >>> jldme.tree.assign(found, X).shape
        (2000,)
    """
    return _assign.assign(*_flat(candidates, X, "X"), config=config)


def certify(
    key: Array,
    found: Any,
    X: Any,
    alpha: float | Array,
    sigma: float | Array,
    *,
    weights: Any = None,
    failure: float = _certificate.FAILURE,
    references: int | None = _certificate.REFERENCES,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Certificate:
    """As `jldme.certify`, for a pytree. The claim covers its floats.

    Args:
        key, alpha, sigma, weights, failure, references, min_alpha, config: As there.
        found: `Candidates` from `jldme.tree.output_list`, or a tree with leaves of shapes `(k, ...)`.
        X: A tree like those means, whose leaves have shapes `(n, ...)`.

    Returns:
        A `Certificate`, with a scalar `radius` and the `(n,)` mask of `unaccounted` rows.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> X = {"w": data.X[:, :12].reshape(-1, 3, 4), "b": data.X[:, 12:]}
        >>> found = jldme.tree.output_list(jax.random.key(0), X, alpha=0.1)
        >>> float(jldme.tree.certify(jax.random.key(1), found, X, 0.1, data.sigma).radius) < 3
        True
    """
    if isinstance(found, Candidates):
        found, rows = _flat(found, X, "X")
    else:
        found, layout = flatten(found, "found")
        rows = flatten(X, "X", like=layout)[0]
    return _certificate.certify(
        key,
        found,
        rows,
        alpha,
        sigma,
        weights=weights,
        failure=failure,
        references=references,
        min_alpha=min_alpha,
        config=config,
    )
