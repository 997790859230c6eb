"""Mixtures: label each row with the entry that explains it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._applications._checks import rows_for
from jldme._candidates import Candidates
from jldme._transforms import run
from jldme.stages._nearest import nearest_entry, residuals


def assign(candidates: Candidates, X: Any) -> Array:
    """For each row of X, the index of the nearest entry whose `reach` it is in, else -1.

    Rows that are not finite get -1. X need not be the data that the list came from.
    """
    return _assign(candidates, rows_for(candidates, X, "X"))


def _labels(candidates: Candidates, X: Array) -> Array:
    labels = nearest_entry(
        X,
        candidates.means,
        candidates.reach,
        candidates.radius,
        candidates.spread,
        candidates.valid,
    )
    _, distance = residuals(X, labels, candidates.means, candidates.reach)
    return jnp.where(distance <= 1, labels, -1)


@jax.jit
def _assign(candidates: Candidates, X: Array) -> Array:
    return run(_labels, *lax.stop_gradient((candidates, X)), one_at_a_time=True)
