"""Rows that a direct call reads in blocks, from wherever the user holds them.

Every block is padded to one of a few sizes, so that no heavy program depends on n.
"""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from jldme._driver.memory import check_rows_fit
from jldme._driver.padding import padded_size
from jldme._driver.placement import on_device, place_of
from jldme._driver.programs import compiled, is_abstract, is_direct
from jldme._internal.messages import show_progress
from jldme._internal.records import record
from jldme._numerics import unusable
from jldme._rows.blocks import Blocks
from jldme._rows.dense import Dense, gather
from jldme._rows.interface import Rows, Step, T
from jldme._rows.sparse import Sparse

_gather = compiled(gather)


@compiled
def loaded(X: Dense) -> Dense:
    return X.load(X.dtype)


@record
class Streamed(Rows):
    """`values` is an `(n, d)` array, a memory map, a store with slices, or only the shape of one.

    In a direct call the `weights` are on the host.
    """

    values: Any
    weights: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def load(self, dtype: Any) -> Dense:
        return Dense(values=on_device(self.values, dtype), weights=self.weights)

    def sample(self, places: Any, dtype: Any) -> Dense:
        values = self._read(places, dtype)
        if self.weights is None:
            return Dense(values=values)
        weights: Any = jax.ShapeDtypeStruct((len(places),), dtype)
        if not is_abstract(self.weights):
            weights = np.where(np.asarray(places) >= 0, self.weights[np.asarray(places)], 0)
        return loaded(Dense(values=values, weights=weights))

    def _read(self, places: Any, dtype: Any) -> Any:
        X, shape = self.values, (len(places), self.shape[1])
        check_rows_fit(shape, np.dtype(dtype))
        if is_abstract(X):
            return jax.ShapeDtypeStruct(shape, dtype)
        if isinstance(X, Array):
            return _gather(X, places, dtype=dtype)
        real = np.asarray(places)[np.asarray(places) >= 0]
        consecutive = len(real) and (np.diff(real) == 1).all()
        chosen = X[real[0] : real[-1] + 1] if consecutive else X[real]
        if len(real) == len(places):
            return on_device(chosen, dtype)
        rows = np.empty(shape, dtype)
        with np.errstate(over="ignore"):
            rows[: len(real)], rows[len(real) :] = chosen, unusable(dtype)
        return jax.device_put(rows)

    def fold(self, step: Step[T], state: T, blocks: Blocks, dtype: Any) -> tuple[T, Any]:
        if is_abstract(self.values):
            state, values = step(state, self.sample(range(blocks.size), dtype), np.int32(0))
            return state, jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((len(self),), x.dtype), values
            )
        parts = []
        for i, places in enumerate(blocks.places(len(self))):
            block = self.sample(
                np.pad(places, (0, blocks.size - len(places)), constant_values=-1), dtype
            )
            before, (state, values) = state, step(state, block, np.int32(len(places)))
            # Waiting keeps the host from reading far ahead of the device.
            jax.block_until_ready(before)
            first = operator.itemgetter(slice(len(places)))
            parts.append(jax.tree.map(first, jax.device_get(values)))
            if blocks.progress:
                show_progress((i + 1) / blocks.count, task="pass")
        joined = jax.tree.map(lambda *vectors: np.hstack(vectors), *parts)
        return state, jax.device_put(joined, place_of(values))


def dense_rows(array: Any) -> Rows:
    """The rows of an array, which stay where they are."""
    return Dense(values=array) if isinstance(array, Array) else Streamed(values=array)


def streamed(X: Rows) -> Rows:
    """X as the driver reads it. A direct call streams an array on the device too."""
    if not (isinstance(X, Dense | Streamed) and is_direct(X)):
        return X
    return Streamed(
        values=X.values, weights=X.weights if is_abstract(X) else jax.device_get(X.weights)
    )


def with_weights(X: Any, weights: Any) -> Rows:
    """The same rows with these weights, if any."""
    if weights is None:
        return X
    if X.matrix_free:
        return compiled(Sparse.weighted)(X, weights)
    return dataclasses.replace(X, weights=weights)


def padded_weights(X: Rows) -> Any:
    """The weights. A direct call adds zeros up to the usual number."""
    weights, size = streamed(X).weights, padded_size(len(X), 1)
    if is_abstract(weights):
        return jax.ShapeDtypeStruct((size,), weights.dtype)
    return np.pad(weights, (0, size - len(X))) if is_direct(X) else weights


def all_rows(X: Rows, dtype: Any, size: int | None = None) -> Any:
    """X on the device. In a direct call it is padded, to `size` rows or else to the usual number."""
    if X.matrix_free or not is_direct(X):
        return X.load(dtype)
    places = np.arange(size or padded_size(*X.shape), dtype=np.int32)
    return streamed(X).sample(np.where(places < len(X), places, -1), dtype)


def first_rows(rows: Array, n: int) -> Rows:
    """Undo the padding of `all_rows`. A direct call does that on the host, which compiles nothing."""
    if is_abstract(rows):
        return Streamed(values=jax.ShapeDtypeStruct((n, rows.shape[1]), rows.dtype))
    if not is_direct(rows):
        return Dense(values=rows[:n])
    first, place = jax.device_get(rows)[:n], place_of(rows)
    return dense_rows(jax.device_put(first, place) if place else first)
