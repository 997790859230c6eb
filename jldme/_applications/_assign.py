"""Mixtures: label each row with the entry that explains it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._applications._checks import rows_for
from jldme._candidates import Candidates
from jldme._edge._transforms import run
from jldme._numerics import norm
from jldme.stages._listing._nearest import nearest_entry, residuals


def assign(candidates: Candidates, X: Any) -> Array:
    """For each row of X, the index of the nearest entry whose `reach` it is in, else -1.

    Rows that are not finite get -1. X need not be the data that the list came from.
    """
    return _assign(candidates, rows_for(candidates, X, "X"))


def _labels(candidates: Candidates, X: Array) -> Array:
    means, spread, valid = candidates.means, candidates.spread, candidates.valid

    def overshadowed(j: Array) -> Array:
        stronger = valid & (spread < spread[j] / 2) & (candidates.weight > candidates.weight[j])
        return (stronger & (norm(means - means[j][None]) < 2 * spread[j])).any()

    # A wide, light entry on top of a tight one gets only the rows that the tight one cannot reach.
    size = jnp.where(lax.map(overshadowed, jnp.arange(len(means))), candidates.reach, spread)
    labels = nearest_entry(X, means, candidates.reach, candidates.radius, size, valid)
    _, distance = residuals(X, labels, candidates.means, candidates.reach)
    return jnp.where(distance <= 1, labels, -1)


@jax.jit
def _assign(candidates: Candidates, X: Array) -> Array:
    return run(_labels, *lax.stop_gradient((candidates, X)), one_at_a_time=True)
