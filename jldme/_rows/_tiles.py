"""Labelled rows in equal tiles of one label each, so that a product with every label's own vector
costs no more than one with a single vector.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._rows._blocks import lane_count

# Every label leaves one tile partly empty. Tiles are so short that this adds about an eighth.
_SHORTEST, _LONGEST, _FULL_TILES = 4, 128, 8


def _sorted(labels: Array, kinds: int) -> tuple[Array, Array]:
    """The labels in order, and their places."""
    n, places = len(labels), jnp.arange(len(labels), dtype=jnp.int32)
    if (kinds + 1) * n >= 2**31:
        labels, places = lax.sort((labels, places))
        return labels, places
    # One array is several times quicker to sort than two.
    codes = lax.sort((labels + 1) * n + places, is_stable=False)
    return lax.div(codes, jnp.int32(n)) - 1, lax.rem(codes, jnp.int32(n))


def tile(X: Array, labels: Array, kinds: int) -> tuple[Array, Array, Array]:
    """The `(tiles, length, d)` rows, each tile's label, and the mask of the rows that count.

    Rows labelled -1 are left out. Only a tile labelled -1 may hold one.
    """
    # Each device that may hold a shard tiles its own rows.
    lanes = lane_count(len(X))
    n = len(X) // lanes
    length = min(max(1 << (n // (2 * _FULL_TILES * kinds)).bit_length(), _SHORTEST), _LONGEST)
    tiles, within = (jnp.arange(k, dtype=jnp.int32) for k in (n // length + kinds, length))

    def lane(X: Array, labels: Array) -> tuple[Array, Array, Array]:
        labels, order = _sorted(labels, kinds)
        starts = jnp.searchsorted(labels, jnp.arange(kinds + 1, dtype=jnp.int32))
        counts = (jnp.diff(starts) + length - 1) // length
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        label = jnp.searchsorted(ends, tiles, side="right")
        first = (starts[label] + (tiles - (ends - counts)[label]) * length)[:, None]
        real = (first + within[None] < starts[label + 1][:, None]) & (label < kinds)[:, None]
        places = order[jnp.where(real, first + within[None], first)]
        return X[places], jnp.where(label < kinds, label, -1), real

    if lanes == 1:  # A batched gather is slow on a CPU.
        return lane(X, labels)
    parts = jax.vmap(lane)(X.reshape(lanes, n, -1), labels.reshape(lanes, n))
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), parts)
