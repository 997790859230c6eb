"""Blocks and batches of rows, chosen so that no row of a sharded X has to leave its device."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme._internal import loops

T = TypeVar("T")

# Rows are numbered and counted in 32 bits.
MOST_ROWS = 2**31 - 1
# A batch of rows should fit in a cache, where each row has about so many working values beside its own.
_WORKING_VALUES = 64
# With fewer rows in a batch, the time would go to waking threads.
_FEWEST_IN_A_BATCH = 2048
# With fewer columns in a run, a Gram matrix would spend its time on adding up the runs.
_FEWEST_COLUMNS = 1024


@dataclasses.dataclass(frozen=True, kw_only=True)
class Blocks:
    """How a pass goes over the rows.

    Attributes:
        lanes: The rows are split into so many equal runs, one for each device that may hold a shard.
        count: The number of blocks.
        length: Each block takes the next `length` rows of every lane.
        size: The number of rows that a streamed block is padded to.
        progress: Whether a streamed pass draws a progress bar.
    """

    lanes: int
    count: int
    length: int
    size: int
    progress: bool = False

    def places(self, n: int) -> Iterator[np.ndarray]:
        """The row numbers of each block, if there is a single lane."""
        for start in range(0, n, self.length):
            yield np.arange(start, min(start + self.length, n), dtype=np.int32)


def lane_count(X: Any) -> int:
    """The most equal shards that the devices of an array may hold its rows in."""
    mesh = jax.typeof(X).sharding.mesh
    shared = (size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)
    return math.gcd(len(X), math.prod(shared))


def map_rows(function: Callable[..., Array], *arrays: Any) -> Array:
    """`function(*arrays)`, which gives one value for each row, computed in equal batches of rows."""
    (n, d), lanes = arrays[0].shape, lane_count(arrays[0])
    batch = max(2 * loops.CACHE // max(d, _WORKING_VALUES), _FEWEST_IN_A_BATCH)
    batches = max(i for i in range(1, n // batch + 2) if n // lanes % i == 0)

    def batch_of(i: Array, x: Array) -> Array:
        return x.reshape(lanes, batches, -1, *x.shape[1:])[:, i].reshape(-1, *x.shape[1:])

    values = lax.map(
        lambda i: function(*jax.tree.map(lambda x: batch_of(i, x), arrays)), jnp.arange(batches)
    )
    return values.reshape(batches, lanes, -1).swapaxes(0, 1).ravel()


def fold_columns(step: Callable[[T, Array, Array, Array], T], state: T, X: Array) -> T:
    """`step(state, columns, start, new)` for equal runs of the columns of X that fit in a cache.

    The last run starts early, so that it is full. `new` marks the columns that no other has had.
    """
    n, d = X.shape
    runs = -(-d // max(loops.CACHE // (2 * n), _FEWEST_COLUMNS))
    width = -(-d // runs)

    def one_run(i: Array, state: T) -> T:
        start = jnp.minimum(i * width, d - width)
        new = start + jnp.arange(width, dtype=jnp.int32) >= i * width
        return step(state, lax.dynamic_slice_in_dim(X, start, width, axis=1), start, new)

    first = jnp.int32(0)
    return (
        one_run(first, state)
        if runs == 1
        else loops.fori_loop(first, jnp.int32(runs), one_run, state)
    )
