"""Rows about their entries, and what each entry's cell holds."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._entries import Entries
from jldme._internal.records import record
from jldme._numerics import HORIZON, matmul, usable_rows
from jldme._rows.dense import Dense
from jldme._rows.nearest import nearest_entry
from jldme._rows.tiles import Tiles, cell_sums, tile
from jldme.linalg._bounds import top_eigenvalue_bound
from jldme.linalg._lanczos import lanczos

# After so many steps the bound on a flat spectrum is within about a third of the truth.
_LANCZOS_STEPS = 16
# The isolations at which a row's weight falls to 0. Each gives a bound of its own.
THRESHOLDS = np.array([2, 4, 16, 1024])


@record
class Centres:
    """The list: `(k, d)` finite `means`, which of them are `valid`, and the `scale` of each."""

    means: Array
    valid: Array
    scale: Array

    def offsets(self, rows: Array, labels: Array) -> Array:
        """Usable rows relative to their entries, over the scale."""
        offsets = (rows - self.means[labels]) * (1 / self.scale)[labels][..., None]
        return jnp.clip(offsets, -HORIZON, HORIZON)


def label(X: Array, centres: Centres) -> Array:
    """Each usable row's entry, or -1. The nearest is best, but any would keep the claim true."""
    scale, none = centres.scale, jnp.zeros_like(centres.scale)
    entries = Entries(
        means=centres.means,
        weight=none,
        count=none,
        radius=scale,
        spread=none,
        bound=none,
        reach=HORIZON * scale,
    )
    labels = nearest_entry(X, entries, centres.valid)
    labels = jnp.where(labels >= 0, labels, centres.valid.argmax().astype(labels.dtype))
    return jnp.where(usable_rows(X), labels, -1)


def share_out(X: Dense, centres: Centres) -> Tiles:
    tiles = tile(X.values, label(X.values, centres), len(centres.valid), X.weights)
    rows = jnp.where(tiles.real[..., None], centres.offsets(tiles.rows, tiles.labels[:, None]), 0)
    return dataclasses.replace(tiles, rows=rows)


def _totals(cells: Tiles, values: Array, count: int) -> Array:
    """`(count, c)` sums over each cell's rows, of `(tiles, length, c)` values."""
    ones = jnp.ones_like(cells.labels, values.dtype)
    return cell_sums(ones, cells.labels, count, values.sum(1))


def scatter_bounds(
    start: Array, scatters: Callable[[Array, Array], Array], trace: Array, failure: Array
) -> Array:
    """Upper bounds on the top eigenvalue of `sum_i w_i z_i z_i^T` in each cell, for c weightings.

    `start` is Gaussian, of shape `(k, c, d)`, and `scatters(vectors, scale)` multiplies such vectors
    by those matrices over a `(k, c)` scale. Each of the `(k, c)` bounds fails with that chance.
    """
    # At this scale no square overflows, and whatever underflows is far below sigma.
    d, scale = start.shape[-1], jnp.maximum(trace, 1)

    def products(block: Array) -> Array:
        return scatters(block.T.reshape(start.shape), scale).reshape(-1, d).T

    krylov = lanczos(products, start.reshape(-1, d).T, _LANCZOS_STEPS)
    return jnp.fmin(scale * top_eigenvalue_bound(krylov, failure).reshape(trace.shape), trace)


def _scatters_in_tiles(start: Array, cells: Tiles, weights: Array, failure: Array) -> Array:
    count, z, labels = len(start), cells.rows, cells.labels

    def scatters(vectors: Array, scale: Array) -> Array:
        along = (weights / scale[labels][:, None]).mT * matmul(vectors[labels], z.mT)
        products = matmul(along, z).reshape(len(z), -1)
        return cell_sums(jnp.ones_like(labels, z.dtype), labels, count, products)

    trace = _totals(cells, weights * jnp.square(z).sum(-1)[..., None], count)
    bound = scatter_bounds(start, scatters, trace, failure)
    clipped = (jnp.abs(z) >= HORIZON).any(-1)[..., None]
    return jnp.where(_totals(cells, jnp.where(clipped, weights, 0), count) > 0, jnp.inf, bound)


def soft_weights(isolation: Array, threshold: Array | float) -> Array:
    """Weights in [0, 1] that average at least `1 - 1 / threshold` over a plausible set."""
    return jnp.maximum(1 - isolation / threshold, 0)


@record
class Holdings:
    """For each cell and threshold: the weights' `mass`, and the top eigenvalue of their `scatter`.

    Those of several blocks add up, since a sum's top eigenvalue is at most the sum of the terms'.
    """

    mass: Array
    scatter: Array


def holdings(start: Array, cells: Tiles, isolation: Array, failure: Array) -> Holdings:
    """What the cells hold, from above. All bounds together fail with that chance."""
    weights = soft_weights(isolation[..., None], jnp.asarray(THRESHOLDS, start.dtype)[None, None])
    weights *= cells.weights[..., None]
    each = failure / (len(start) * len(THRESHOLDS))
    return Holdings(
        mass=_totals(cells, weights, len(start)),
        scatter=_scatters_in_tiles(start, cells, weights, each),
    )
