"""Sums and moments over disjoint groups of rows, for all groups in the same passes."""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jldme._numerics import matmul
from jldme._record import record
from jldme.linalg._bounds import top_eigenvalue_bound
from jldme.linalg._lanczos import lanczos

SPREAD_FAILURE = 1e-3
_LANCZOS_STEPS = 8
# Up to this many cells, products with an indicator matrix are faster than gathers and scatters.
_FEW_CELLS = 64


def cell_sums(values: Array, labels: Array, cells: int, rows: Array | None = None) -> Array:
    """For each cell, the sum of `values[i]`, or of `values[i] * rows[i]`. Label -1 is no cell."""
    if cells > _FEW_CELLS:
        terms = values if rows is None else values[:, None] * rows
        return jax.ops.segment_sum(terms, labels, cells)
    spread_out = jnp.where(labels[None] == jnp.arange(cells)[:, None], values[None], 0)
    return spread_out.sum(-1) if rows is None else matmul(spread_out, rows)


def cell_products(rows: Array, labels: Array, vectors: Array) -> Array:
    """The inner product of each row with its cell's vector."""
    if len(vectors) > _FEW_CELLS:
        return (rows * vectors[labels]).sum(-1)
    own = labels[:, None] == jnp.arange(len(vectors))[None]
    return jnp.where(own, matmul(rows, vectors.T), 0).sum(-1)


@record
class Moments:
    """The mean and covariance of each of `c` cells.

    Attributes:
        count: The number of rows.
        mean: `(c, d)`.
        radius: The root of the covariance's trace.
        spread: The root of its top eigenvalue, from below.
        bound: The same from above, except with probability `SPREAD_FAILURE`.
        direction: `(c, d)`, the top eigenvector.
    """

    count: Array
    mean: Array
    radius: Array
    spread: Array
    bound: Array
    direction: Array


@functools.partial(jax.jit, static_argnums=3)
def cell_moments(key: Array, rows: Array, labels: Array, cells: int) -> Moments:
    """`rows` must be finite, and each near the origin on the scale of its cell."""
    chex.assert_shape(labels, rows.shape[:1])
    ones = jnp.ones(len(rows), rows.dtype)
    count = cell_sums(ones, labels, cells)
    share = 1 / jnp.maximum(count, 1)
    mean = cell_sums(ones, labels, cells, rows) * share[:, None]
    second = cell_sums(jnp.square(rows).sum(-1), labels, cells) * share
    trace = jnp.maximum(second - jnp.square(mean).sum(-1), 0)

    def covariances(block: Array) -> Array:
        moment = cell_sums(cell_products(rows, labels, block.T), labels, cells, rows)
        return (moment * share[:, None] - mean * (mean * block.T).sum(-1, keepdims=True)).T

    start = jax.random.normal(key, mean.shape, rows.dtype)
    krylov = lanczos(covariances, start.T, _LANCZOS_STEPS)
    variances = jnp.stack(
        [trace, krylov.values[:, -1], top_eigenvalue_bound(krylov, SPREAD_FAILURE)]
    )
    radius, spread, bound = jnp.sqrt(jnp.clip(variances, 0, trace[None]))
    direction = krylov.expand(krylov.vectors[..., -1])
    return Moments(
        count=count, mean=mean, radius=radius, spread=spread, bound=bound, direction=direction
    )
