"""A pass over all rows, with scratch memory for one block."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme import _loops
from jldme._progress import show_progress
from jldme._rows._held import Rows, fetch, padded_size, padding, snug_size

T = TypeVar("T")

# The usual number of values in a block, and the most: 16 and 256 MB in float32.
_USUAL, _MOST = 2**22, 2**26
# Float32 sums over more rows than this would lose their last terms.
_MOST_ROWS = 2**18
# The rows whose working values fit in a cache.
_BATCH = 2048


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
        if rows <= least:
            return least
        # Every block pays for the padding, so several are worth a program that fits them.
        return snug_size(rows) if self.count > 1 else padded_size(rows, d)

    def places(self, n: int) -> Iterator[np.ndarray]:
        """Each block's row numbers."""
        lane = n // self.lanes
        for start in range(0, lane, self.length):
            within = np.arange(start, min(start + self.length, lane), dtype=np.int32)
            yield (lane * np.arange(self.lanes, dtype=np.int32)[:, None] + within).ravel()


def lane_count(n: int) -> int:
    """The most equal shards that the devices may hold n rows in."""
    return math.gcd(n, jax.device_count())


def map_rows(function: Callable[[Array], Array], X: Array) -> Array:
    """One value for each row, in equal batches. Each takes a run of every lane, so no row moves."""
    lanes, d = lane_count(len(X)), X.shape[1]
    batches = max(i for i in range(1, len(X) // _BATCH + 2) if len(X) // lanes % i == 0)
    runs = X.reshape(lanes, batches, -1, d)
    values = lax.map(lambda i: function(runs[:, i].reshape(-1, d)), jnp.arange(batches))
    return values.reshape(batches, lanes, -1).swapaxes(0, 1).ravel()


def cut(n: int, d: int, wanted: int = 1) -> Blocks:
    """Blocks of even size, with the `wanted` rows in each if memory allows."""
    most = max(min(max(_USUAL // d, wanted), _MOST // d, _MOST_ROWS), 1)
    lanes = lane_count(n)
    length = math.ceil(n // lanes / math.ceil(n / most))
    return Blocks(lanes, math.ceil(n // lanes / length), length)


def stream(
    X: Rows, blocks: Blocks, dtype: Any, least: int = 1, progress: bool = False
) -> Iterator[tuple[np.ndarray, Array]]:
    """For a direct call: each block's row numbers, and its rows padded to at least `least`."""
    size = blocks.padded_size(X.shape[1], least)
    for i, places in enumerate(blocks.places(len(X))):
        index = np.pad(places, (0, size - len(places)), constant_values=-1)
        yield places, fetch(X, index, dtype)
        if progress:
            show_progress((i + 1) / blocks.count, task="pass")


def fold(
    step: Callable[[T, Any, Any], T],
    state: T,
    X: Rows | jax.ShapeDtypeStruct,
    blocks: Blocks,
    dtype: Any,
    least: int,
    progress: bool,
) -> T:
    """Apply `step(state, rows, count)` to every block. The rows beyond `count` are padding."""
    if isinstance(X, jax.ShapeDtypeStruct):
        shape = blocks.padded_size(X.shape[1], least), X.shape[1]
        return step(state, jax.ShapeDtypeStruct(shape, dtype), np.int32(0))
    if not isinstance(X, jax.core.Tracer):
        for places, rows in stream(X, blocks, dtype, least, progress):
            before, state = state, step(state, rows, np.int32(len(places)))
            # Waiting keeps the host from reading far ahead of the device.
            jax.block_until_ready(before)
        return state
    if blocks.count == 1:
        return step(state, X.astype(dtype), np.int32(len(X)))
    lanes = X.reshape(blocks.lanes, -1, X.shape[1])

    def one_block(i: Array, state: T) -> T:
        # The last block starts early, and masks the rows that were seen before.
        start = jnp.minimum(i * blocks.length, lanes.shape[1] - blocks.length)
        new = start + jnp.arange(blocks.length, dtype=jnp.int32) >= i * blocks.length
        rows = lax.dynamic_slice_in_dim(lanes, start, blocks.length, axis=1).astype(dtype)
        rows = jnp.where(new[None, :, None], rows, padding(dtype))
        return step(state, rows.reshape(-1, X.shape[1]), blocks.lanes * new.sum(dtype=jnp.int32))

    return _loops.fori_loop(jnp.int32(0), jnp.int32(blocks.count), one_block, state)
