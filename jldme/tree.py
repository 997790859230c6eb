"""`output_list`, `select` and `assign` for pytrees, such as the gradients of many workers.

Every leaf has the rows on its leading axis. A row is all the leaves' slices at one place, and
distances are Euclidean over all of its numbers.
"""

import dataclasses
from typing import Any

from jax import Array

from jldme import _output_list
from jldme._applications import _assign, _select
from jldme._applications._checks import check_candidates, check_single
from jldme._candidates import Candidates
from jldme._config import DEFAULT, Config
from jldme._internal.rows import on_device
from jldme._internal.trees import flatten

__all__ = ["assign", "output_list", "select"]


def output_list(
    key: Array,
    X: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Candidates:
    """As `jldme.output_list`, for a pytree.

    Args:
        key, alpha, min_alpha, config: As there.
        X: A tree whose leaves have shapes `(n, ...)`.

    Returns:
        `Candidates`, whose `means` is a tree like X with leaves of shapes `(capacity, ...)`. They
        have the working type, since a narrower one could round a mean by more than the error bound.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> X = {"w": data.X[:, :12].reshape(-1, 3, 4), "b": data.X[:, 12:]}
        >>> found = jldme.tree.output_list(jax.random.key(0), X, alpha=0.1)
        >>> found.means["w"].shape
        (20, 3, 4)
    """
    rows, layout = flatten(X, "X")
    found = _output_list.output_list(key, rows, alpha, min_alpha=min_alpha, config=config)
    return dataclasses.replace(found, means=layout.unflatten(found.means))


def _flat(candidates: Candidates, rows: Any, name: str) -> tuple[Candidates, Any]:
    check_candidates(candidates, trees=True)
    check_single(candidates)
    means, layout = flatten(candidates.means, "candidates.means")
    return dataclasses.replace(candidates, means=on_device(means)), flatten(
        rows, name, like=layout
    )[0]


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
        >>> pick = jldme.tree.select(found, jax.tree.map(lambda leaf: leaf[data.inlier][:5], X))
        >>> np.allclose(found.means["b"][pick], data.mean[12:], atol=0.1)
        True
    """
    return _select.select(*_flat(candidates, trusted, "trusted"))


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
