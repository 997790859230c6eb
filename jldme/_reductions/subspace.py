"""A subspace of `O(1 / alpha)` dimensions that comes near the honest mean, from products alone.

A projection raises no variance, so the search can run there. The top directions of the weighted rows
will do once the last of them has a variance of about sigma^2. Until then, capping the rows' leverage in
them lowers that variance and spares the honest rows. `docs/guarantees.md` has the argument.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, divide, matmul, norm, unusable
from jldme._rows.sparse import Sparse
from jldme._search.plan import Plan
from jldme.linalg._factor import orthonormal, triangular, triangular_solve
from jldme.linalg._operator import deflated, gaussian_block, project_out, second_moment
from jldme.linalg._power import power_steps

# The honest mean gives a row a leverage of about 1 / alpha. It is capped at this multiple.
_CAP = 2.0
# There are so many directions for each unit of that cap, so that capping halves their variance.
_DIRECTIONS = 2
# While the variance is high, more than this part of the honest rows have never been capped.
_SPARED = 0.25
# Coordinates are noise below so many roundings of the rows.
_NOISE = 8.0


@record
class Filter:
    """The filter between two turns.

    Attributes:
        weights: `(n,)`, on the rows over their sizes.
        spared: Which of those that have weight were never capped.
        top: `(d, k)` orthonormal directions, from the last turn.
        ended: Whether some turn so far has had directions that will do.
    """

    weights: Array
    spared: Array
    top: Array
    ended: Array


def begin(X: Sparse, plan: Plan) -> Filter:
    """Every row starts at length 1, so that no magnitude can hide the others."""
    weights = divide(1, X.over(X.sizes).squares())
    top = jnp.zeros((plan.dim, _DIRECTIONS * plan.units), X.dtype)
    return Filter(weights=weights, spared=weights > 0, top=top, ended=jnp.array(False))


def with_new_directions(key: Array, X: Sparse, state: Filter, known: Array) -> Filter:
    """Power steps, unless the filter has ended. A noisy start mixes directions that tie.

    They stay outside the `known` columns, which are orthonormal or zero, and in every subspace.
    """
    moment, top = second_moment(X.over(X.sizes), state.weights, dense=False), state.top
    # With a power that grows as the logarithm of the rank, the variance errs by a constant factor.
    steps = 1 + math.ceil(math.log(min(X.shape)) / 6)

    def renewed(key: Array, top: Array) -> Array:
        start = top + project_out(top, gaussian_block(key, top, top.shape[1])) / math.sqrt(len(top))
        return power_steps(deflated(moment, known), start, steps, orthonormal)

    return dataclasses.replace(state, top=loops.update_if(~state.ended, renewed, top, key))


def basis_of(*vectors: Array) -> Array:
    """`(d, m)` orthonormal columns that span these `(k, d)` vectors, of any sizes, in their order."""
    rows = jnp.vstack(vectors)
    return orthonormal((rows / as_scale(jnp.abs(rows).max(-1, keepdims=True))).T)


def scaled_coordinates(X: Sparse, basis: Array) -> Array:
    """`(n, m)`, of the rows over their sizes. Those of a tiny row itself would underflow."""
    return matmul(X.over(X.sizes), basis)


def coordinates(X: Sparse, scaled: Array) -> Array:
    """The rows' own, from those. Rows that are not usable stay so."""
    return jnp.where(X.usable[:, None], as_scale(X.sizes)[:, None] * scaled, unusable(X.dtype))


def capped(state: Filter, rows: Array, alpha: Array) -> Filter:
    """The filter after a turn. `rows` are the `scaled_coordinates` along its directions."""
    n, k = rows.shape
    rows = jnp.sqrt(state.weights)[:, None] * rows
    rows = divide(rows, norm(rows.ravel()))
    noise = _NOISE * jnp.finfo(rows.dtype).eps * jnp.eye(k, dtype=rows.dtype)
    whitened = triangular_solve(triangular(jnp.vstack([rows, noise])), rows)
    leverage = n * jnp.square(whitened).sum(-1)
    kept = _CAP / jnp.maximum(alpha * leverage, _CAP)
    spared = state.spared & (alpha * leverage <= _CAP)
    # The leverages average the number of directions that are more than noise.
    spanned = leverage.mean() < k - 0.5
    passed = spared.sum().astype(rows.dtype) < _SPARED * alpha * n
    return Filter(
        weights=state.weights * kept,
        spared=spared,
        top=state.top,
        ended=state.ended | spanned | passed,
    )
