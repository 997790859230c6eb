"""Rows in pieces of equal size: blocks for a pass over all of them, and tiles of one label each."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme._driver.placement import Rows, fetch, padded_size, padding, place_of
from jldme._internal import loops
from jldme._internal.messages import show_progress
from jldme._internal.records import record
from jldme._rows.sparse import Sparse

T = TypeVar("T")

# The usual number of values in a block, and the most: 16 and 256 MB in float32.
_USUAL, _MOST = 2**22, 2**26
# Float32 sums over more rows than this would lose their last terms.
_MOST_ROWS = 2**18
# A batch of rows fills a cache, and each has about so many working values beside its own. Fewer
# rows would spend their time on waking threads.
_WORKING_VALUES, _FEWEST_IN_A_BATCH = 64, 2048
# Every label leaves one tile partly empty. Tiles are so short that this adds about an eighth.
_SHORTEST, _LONGEST, _FULL_TILES = 4, 128, 8


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Rows cut into equal `lanes`, one for each device that may hold a shard of them.

    Each of the `count` blocks takes the next `length` rows of every lane, so no row has to move.
    """

    lanes: int
    count: int
    length: int

    def padded_size(self, d: int, least: int) -> int:
        rows = self.lanes * self.length
        # Every block pays for the padding.
        return least if rows <= least else padded_size(rows, d * self.count)

    def places(self, n: int) -> Iterator[np.ndarray]:
        """Each block's row numbers, in a single lane."""
        for start in range(0, n, self.length):
            yield np.arange(start, min(start + self.length, n), dtype=np.int32)


def lane_count(X: Any) -> int:
    """The most equal shards that the devices of X may hold its rows in."""
    if not isinstance(X, Array):
        return 1
    mesh = jax.typeof(X).sharding.mesh
    shared = (size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)
    return math.gcd(len(X), math.prod(shared))


def map_rows(function: Callable[..., Array], *arrays: Any) -> Array:
    """One value for each row, in equal batches. Each takes a run of every lane, so no row moves."""
    (n, d), lanes = arrays[0].shape, lane_count(arrays[0])
    batch = max(2 * loops.CACHE // max(d, _WORKING_VALUES), _FEWEST_IN_A_BATCH)
    batches = max(i for i in range(1, n // batch + 2) if n // lanes % i == 0)

    def run(i: Array, x: Array) -> Array:
        return x.reshape(lanes, batches, -1, *x.shape[1:])[:, i].reshape(-1, *x.shape[1:])

    values = lax.map(
        lambda i: function(*jax.tree.map(lambda x: run(i, x), arrays)), jnp.arange(batches)
    )
    return values.reshape(batches, lanes, -1).swapaxes(0, 1).ravel()


def cut(X: Any, wanted: int = 1) -> Blocks:
    """Blocks of even size, with the `wanted` rows in each if memory allows."""
    (n, d), lanes = X.shape, lane_count(X)
    most = max(min(max(_USUAL // d, wanted), _MOST // d, _MOST_ROWS), 1)
    length = math.ceil(n // lanes / math.ceil(n / most))
    return Blocks(lanes, math.ceil(n // lanes / length), length)


def stream(
    X: Rows, blocks: Blocks, dtype: Any, *, least: int = 1, progress: bool = False
) -> Iterator[tuple[np.ndarray, Array]]:
    """For a direct call: each block's row numbers, and its rows padded to at least `least`."""
    size = blocks.padded_size(X.shape[1], least)
    for i, places in enumerate(blocks.places(len(X))):
        index = np.pad(places, (0, size - len(places)), constant_values=-1)
        yield places, fetch(X, index, dtype)
        if progress:
            show_progress((i + 1) / blocks.count, task="pass")


def fold(
    step: Callable[[T, Any, Any], tuple[T, Any]],
    state: T,
    X: Rows | Sparse | jax.ShapeDtypeStruct,
    blocks: Blocks,
    *,
    dtype: Any,
    least: int,
    progress: bool,
) -> tuple[T, Any]:
    """Apply `step(state, rows, count)` to every block. Only `count` rows are not padding.

    A step returns the next state, and a tree of vectors with a value for each row, which are joined.
    """
    if isinstance(X, Sparse):
        return step(state, X, np.int32(len(X)))
    if isinstance(X, jax.ShapeDtypeStruct):
        shape = blocks.padded_size(X.shape[1], least), X.shape[1]
        state, values = step(state, jax.ShapeDtypeStruct(shape, dtype), np.int32(0))
        return state, jax.tree.map(lambda x: jax.ShapeDtypeStruct(X.shape[:1], x.dtype), values)
    if not isinstance(X, jax.core.Tracer):
        parts = []
        for places, rows in stream(X, blocks, dtype, least=least, progress=progress):
            before, (state, values) = state, step(state, rows, np.int32(len(places)))
            # Waiting keeps the host from reading far ahead of the device.
            jax.block_until_ready(before)
            parts.append(
                jax.tree.map(operator.itemgetter(slice(len(places))), jax.device_get(values))
            )
        return state, jax.device_put(jax.tree.map(lambda *x: np.hstack(x), *parts), place_of(X))
    if blocks.count == 1:
        return step(state, X.astype(dtype), np.int32(len(X)))
    lanes = X.reshape(blocks.lanes, -1, X.shape[1])

    def one_block(state: T, i: Array) -> tuple[T, Any]:
        # The last block starts early, and masks the rows that were seen before.
        start = jnp.minimum(i * blocks.length, lanes.shape[1] - blocks.length)
        new = start + jnp.arange(blocks.length, dtype=jnp.int32) >= i * blocks.length
        rows = lax.dynamic_slice_in_dim(lanes, start, blocks.length, axis=1).astype(dtype)
        rows = jnp.where(new[None, :, None], rows, padding(dtype))
        return step(state, rows.reshape(-1, X.shape[1]), blocks.lanes * new.sum(dtype=jnp.int32))

    def joined(values: Array) -> Array:
        values = values.reshape(blocks.count, blocks.lanes, -1).swapaxes(0, 1)
        seen = blocks.count * blocks.length - lanes.shape[1]
        return jnp.hstack([values[:, :-1].reshape(blocks.lanes, -1), values[:, -1, seen:]]).ravel()

    state, values = loops.scan(one_block, state, jnp.arange(blocks.count, dtype=jnp.int32))
    return state, jax.tree.map(joined, values)


def _sorted(labels: Array, kinds: int) -> tuple[Array, Array]:
    """The labels in order, and their places."""
    n, places = len(labels), jnp.arange(len(labels), dtype=jnp.int32)
    if (kinds + 1) * n >= 2**31:
        labels, places = lax.sort((labels, places))
        return labels, places
    # One array is several times quicker to sort than two.
    codes = lax.sort((labels + 1) * n + places, is_stable=False)
    return lax.div(codes, jnp.int32(n)) - 1, lax.rem(codes, jnp.int32(n))


@record
class Tiling:
    """`(tiles, length, d)` `rows`, each tile's `labels`, which rows are `real`, and their `places`."""

    rows: Array
    labels: Array
    real: Array
    places: Array


def tile(X: Array, labels: Array, kinds: int) -> Tiling:
    """Tiles, in which a product with each label's own vector costs no more than with a single one.

    Rows labelled -1 are left out. Only a tile labelled -1 may hold one.
    """
    # Each device that may hold a shard tiles its own rows.
    lanes = lane_count(X)
    n = len(X) // lanes
    length = min(max(1 << (n // (2 * _FULL_TILES * kinds)).bit_length(), _SHORTEST), _LONGEST)
    tiles, within = (jnp.arange(k, dtype=jnp.int32) for k in (n // length + kinds, length))

    def lane(X: Array, labels: Array, offset: Array | int) -> Tiling:
        labels, order = _sorted(labels, kinds)
        starts = jnp.searchsorted(labels, jnp.arange(kinds + 1, dtype=jnp.int32))
        counts = (jnp.diff(starts) + length - 1) // length
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        label = jnp.searchsorted(ends, tiles, side="right")
        first = (starts[label] + (tiles - (ends - counts)[label]) * length)[:, None]
        real = (first + within[None] < starts[label + 1][:, None]) & (label < kinds)[:, None]
        places = order[jnp.where(real, first + within[None], first)]
        label = jnp.where(label < kinds, label, -1)
        return Tiling(rows=X[places], labels=label, real=real, places=offset + places)

    if lanes == 1:  # A batched gather is slow on a CPU.
        return lane(X, labels, 0)
    offsets = n * jnp.arange(lanes, dtype=jnp.int32)
    parts = jax.vmap(lane)(X.reshape(lanes, n, -1), labels.reshape(lanes, n), offsets)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), parts)
