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
    """As `jldme.output_list`. `means` is a tree like X, with the list on every leading axis.

    Its leaves all have the working type, float32 or float64, since a narrower one could round a
    mean by more than the error bound.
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
    """As `jldme.select`. `jax.tree.map(lambda leaf: leaf[index], candidates.means)` is the pick."""
    return _select.select(*_flat(candidates, trusted, "trusted"))


def assign(candidates: Candidates, X: Any, *, config: Config = DEFAULT) -> Array:
    """As `jldme.assign`."""
    return _assign.assign(*_flat(candidates, X, "X"), config=config)
