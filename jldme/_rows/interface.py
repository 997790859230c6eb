"""What can be asked of the rows of X, however they are held.

| class | the rows are | implements |
| --- | --- | --- |
| `_driver.streamed.Streamed` | in host memory or in a file, and read block by block | `Rows` |
| `dense.Dense` | an array on the device | `DeviceRows` |
| `sparse.Sparse` | nonzeros on the device | `DeviceRows` |

The driver reads X through `Rows`. Algorithms get samples and blocks of it, as `DeviceRows`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jldme._candidates import Candidates
from jldme._numerics import ImplicitMatrix, Matrix
from jldme._rows.blocks import Blocks

T = TypeVar("T")

# `step(state, block, count)`, where only `count` rows of the block are rows of X. It returns the next
# state, and a pytree of vectors with one value for each row of the block.
Step = Callable[[T, Any, Any], tuple[T, Any]]


class Rows(abc.ABC):
    """An `(n, d)` matrix of data.

    Attributes:
        weights: `(n,)`, the number of copies that each row stands for, or `None` for one each. They
            average 1, so n is also the total weight. A row of weight 0 is not usable.
    """

    weights: Any

    # Whether the rows are too large to write out. Then a sample or a block is all of them, and an
    # algorithm that needs dense rows must first reduce them to a subspace.
    matrix_free: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> Any: ...

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def lanes(self) -> int:
        """The number of equal shards that the rows may be held in. See `Blocks`."""
        return 1

    @abc.abstractmethod
    def load(self, dtype: Any) -> "DeviceRows":
        """All rows, on the device and in that type."""

    @abc.abstractmethod
    def sample(self, places: Any, dtype: Any) -> "DeviceRows":
        """The rows at these places. A negative place gives an unusable row, and such places come last.

        If there are n places or more, they must name all rows in their order.
        """

    @abc.abstractmethod
    def fold(self, step: Step[T], state: T, blocks: Blocks, dtype: Any) -> tuple[T, Any]:
        """Apply the step to every block. Returns the last state, and the `(n,)` values of all rows."""


class DeviceRows(Rows, ImplicitMatrix):
    """Rows that a program can compute with."""

    @property
    @abc.abstractmethod
    def usable(self) -> Array:
        """`(n,)`, which rows are finite and no larger than `largest_usable`."""

    def weigh(self, shares: Array) -> Array:
        """Each row's weight times these `(n,)` or `(k, n)` shares, which may be a mask."""
        shares = shares.astype(self.dtype)
        return (
            shares
            if self.weights is None
            else shares * jnp.broadcast_to(self.weights, shares.shape)
        )

    def weight_of(self, mask: Array) -> Array:
        """The total weight of some rows. Without weights they are counted, in an integer."""
        return mask.sum(dtype=jnp.int32) if self.weights is None else self.weigh(mask).sum()

    @abc.abstractmethod
    def take(self, index: Array) -> Array:
        """`(k, d)`, a few usable rows as a dense array."""

    @abc.abstractmethod
    def distances(self, points: Array) -> Array:
        """`(n, k)` distances from `(k, d)` points, without cancellation. Infinite if not usable."""

    def within(self, point: Array, scale: Array, radius: Array) -> Array:
        """`(n,)`, which usable rows have `|x - point| / scale <= radius`."""
        return self.distances(point[None])[:, 0] / scale <= radius

    @abc.abstractmethod
    def about(self, origin: Array, scale: Array, kept: Array) -> Matrix:
        """The rows `(x - origin) / scale` where `kept`, and zero elsewhere. They must be moderate."""

    @abc.abstractmethod
    def only(self, kept: Array) -> "DeviceRows":
        """The rows where `kept`, and zero elsewhere."""

    @abc.abstractmethod
    def normalised(self) -> "DeviceRows":
        """Each row over its length. Zero rows stay zero, and unusable rows stay unusable."""

    @abc.abstractmethod
    def labels(self, found: Candidates) -> Array:
        """`(n,)`, the nearest group of the list that has each row within its reach, or -1."""
