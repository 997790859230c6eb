"""A subspace of `O(1 / alpha)` dimensions that comes near the honest mean, from products alone.

A projection raises no variance, so the search can run in any such subspace. The top `k = 4 / alpha`
directions of the weighted rows will do once the k-th has a variance of about `sigma^2`. Until then, a
filter caps the rows' leverage in those directions, which lowers that variance and spares the honest
rows. These are steps 1 to 4 of "Sparse rows" in `docs/guarantees.md`.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jldme._filter import Filter, start_filter
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import HORIZON, as_scale, divide, matmul, norm, unusable
from jldme._rows.interface import DeviceRows
from jldme._rows.sparse import Sparse
from jldme._search.plan import Plan
from jldme.linalg._factor import orthonormal, triangular, triangular_solve
from jldme.linalg._operator import deflated, gaussian_block, project_out, second_moment
from jldme.linalg._power import power_steps

# Their common mean gives honest rows a leverage of about `1 / alpha`. The cap is this multiple of that.
_CAP = 2.0
# While the variance is high, more than this part of the honest rows have never been capped.
_SPARED = 0.25
# Coordinates below so many roundings of the rows are noise, and give no leverage.
_NOISE = 8.0


@record
class Findings:
    """Which weighted rows were `spared` by every cap so far, and the last `(d, k)` `top` directions."""

    spared: Array
    top: Array


def begin(X: Sparse, plan: Plan) -> Filter[Findings]:
    """The weights are on the rows over their sizes, and at first give every row the length 1.

    So no magnitude can hide the other rows.
    """
    weights = divide(1, X.over(X.sizes).squares())
    # Leverages average k. With k twice the cap of `2 / alpha`, capping at least halves their total.
    top = jnp.zeros((plan.dim, 2 * plan.units), X.dtype)
    return start_filter(weights, Findings(spared=weights > 0, top=top))


def with_new_directions(
    key: Array, X: Sparse, state: Filter[Findings], known: Array
) -> Filter[Findings]:
    """The state with the top directions of its present weights, unless the filter has ended.

    They are orthogonal to the `known` columns, which are orthonormal or zero, and lie in every subspace.
    """
    moment = deflated(second_moment(X.over(X.sizes), X.weigh(state.weights), dense=False), known)
    # With a power that grows as the logarithm of the rank, the variance errs by a constant factor.
    steps = 1 + math.ceil(math.log(min(X.shape)) / 6)

    def renewed(key: Array, top: Array) -> Array:
        # The noise mixes in directions that tie with the last ones.
        start = top + project_out(top, gaussian_block(key, top, top.shape[1])) / math.sqrt(len(top))
        return power_steps(moment, start, steps, orthonormal)

    top = loops.update_if(state.going, renewed, state.findings.top, key)
    return dataclasses.replace(state, findings=dataclasses.replace(state.findings, top=top))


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


def leverages(X: DeviceRows, weights: Array, rows: Array) -> Array:
    """`w_i y_i^T C^-1 y_i` for `(n, k)` coordinates y, where C is the average of `w_i y_i y_i^T`.

    A row of X with a weight of its own counts so many times in C, and has the leverage of one copy.
    """
    (n, k), rows = rows.shape, jnp.sqrt(weights)[:, None] * rows
    copies = jnp.sqrt(X.weigh(X.usable))[:, None]
    rows = divide(rows, norm((copies * rows).ravel()))
    noise = _NOISE * jnp.finfo(rows.dtype).eps * jnp.eye(k, dtype=rows.dtype)
    whitened = triangular_solve(triangular(jnp.vstack([copies * rows, noise])), rows)
    return jnp.minimum(n * jnp.square(whitened).sum(-1), HORIZON**2)


def cap_leverage(
    X: Sparse, alpha: Array, state: Filter[Findings], leverage: Array
) -> tuple[Array, Findings, Array]:
    """The filter's rule: lower each weight until its leverage is at most `2 / alpha`."""
    top, spared = state.findings.top, state.findings.spared & (alpha * leverage <= _CAP)
    # Leverages average the number of directions that are more than noise. If that is below k, the
    # directions span all rows.
    spanned = X.weigh(leverage).mean() < top.shape[1] - 0.5
    # So few rows are spared only after the variance has been low.
    was_low = X.weight_of(spared).astype(leverage.dtype) < _SPARED * alpha * len(leverage)
    weights = state.weights * (_CAP / jnp.maximum(alpha * leverage, _CAP))
    return weights, Findings(spared=spared, top=top), ~(spanned | was_low)
