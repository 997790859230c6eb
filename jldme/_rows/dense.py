"""Rows that are an array on the device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import divide, matmul, norm, unusable, usable_rows
from jldme._rows.blocks import Blocks, lane_count
from jldme._rows.interface import DeviceRows, Step, T
from jldme._rows.nearest import nearest_entry, residuals


def gather(values: Array, places: Array, *, dtype: Any) -> Array:
    """The rows at these places, and an unusable row for each negative one."""
    return jnp.where(places[:, None] >= 0, values[places].astype(dtype), unusable(dtype))


@record
class Dense(DeviceRows):
    """The `(n, d)` array `values`. See the interface for what each method returns."""

    values: Array
    weights: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def lanes(self) -> int:
        return lane_count(self.values)

    def load(self, dtype: Any) -> "Dense":
        values = self.values.astype(dtype)
        if self.weights is None:
            return Dense(values=values)
        values = jnp.where(self.weights[:, None] > 0, values, unusable(dtype))
        return Dense(values=values, weights=self.weights.astype(dtype))

    def sample(self, places: Any, dtype: Any) -> "Dense":
        weights = None if self.weights is None else jnp.where(places >= 0, self.weights[places], 0)
        if len(places) < len(self):
            return Dense(values=gather(self.values, places, dtype=dtype), weights=weights).load(
                dtype
            )
        # All rows are wanted in their order, and this saves a copy of them.
        spare, values = ((0, len(places) - len(self)), (0, 0)), self.values.astype(dtype)
        values = jnp.pad(values, spare, constant_values=unusable(dtype))
        return Dense(values=values, weights=weights).load(dtype)

    def fold(self, step: Step[T], state: T, blocks: Blocks, dtype: Any) -> tuple[T, Any]:
        if blocks.count == 1:
            return step(state, self.load(dtype), np.int32(len(self)))
        lanes = jax.tree.map(lambda x: x.reshape(blocks.lanes, -1, *x.shape[1:]), self)
        length = len(self) // blocks.lanes

        def one_block(state: T, i: Array) -> tuple[T, Any]:
            # The last block starts early, so that it is full, and masks the rows that were seen before.
            start = jnp.minimum(i * blocks.length, length - blocks.length)
            new = start + jnp.arange(blocks.length, dtype=jnp.int32) >= i * blocks.length

            def of_block(x: Array, absent: Any) -> Array:
                x = lax.dynamic_slice_in_dim(x, start, blocks.length, axis=1).astype(dtype)
                mask = new.reshape(1, -1, *(1,) * (x.ndim - 2))
                return jnp.where(mask, x, absent).reshape(-1, *x.shape[2:])

            weights = None if lanes.weights is None else of_block(lanes.weights, 0)
            block = Dense(values=of_block(lanes.values, unusable(dtype)), weights=weights)
            return step(state, block.load(dtype), blocks.lanes * new.sum(dtype=jnp.int32))

        def in_row_order(values: Array) -> Array:
            values = values.reshape(blocks.count, blocks.lanes, -1).swapaxes(0, 1)
            seen = blocks.count * blocks.length - length
            first, last = values[:, :-1].reshape(blocks.lanes, -1), values[:, -1, seen:]
            return jnp.hstack([first, last]).ravel()

        state, values = loops.scan(one_block, state, jnp.arange(blocks.count, dtype=jnp.int32))
        return state, jax.tree.map(in_row_order, values)

    @property
    def usable(self) -> Array:
        return usable_rows(self.values)

    def matmul(self, block: Array) -> Array:
        return matmul(self.values, block)

    def rmatmul(self, weights: Array) -> Array:
        return matmul(weights, self.values)

    def take(self, index: Array) -> Array:
        return self.values[index]

    def distances(self, points: Array) -> Array:
        lengths = lax.map(lambda point: norm(self.values - point[None]), points).T
        return jnp.where(self.usable[:, None], lengths, jnp.inf)

    def within(self, point: Array, scale: Array, radius: Array) -> Array:
        # With a scale given, the rows are read once, where `norm` reads them twice.
        squares = jnp.square((self.values - point[None]) * (1 / scale)).sum(-1)
        return self.usable & (squares <= radius**2)

    def about(self, origin: Array, scale: Array, kept: Array) -> Array:
        return jnp.where(kept[:, None], (self.values - origin[None]) * (1 / scale), 0)

    def only(self, kept: Array) -> "Dense":
        return Dense(values=jnp.where(kept[:, None], self.values, 0), weights=self.weights)

    def normalised(self) -> "Dense":
        unit = divide(self.values, norm(self.values)[:, None])
        unit = jnp.where(self.usable[:, None], unit, unusable(self.dtype))
        return Dense(values=unit, weights=self.weights)

    def labels(self, found: Candidates) -> Array:
        labels = jnp.where(self.usable, nearest_entry(self.values, found, found.is_group), -1)
        return residuals(self.values, labels, found)[2]
