"""The uniform sample that the search runs on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme._rows._held import fetch, padding


def sample_places(key: Array, n: Array, size: int) -> Array:
    """One row from each of `size` equal stretches of the n rows; or all rows, and then -1.

    Every row is drawn `size / n` times on average and the draws are independent, so Chernoff's
    bound holds for the number of inliers however the adversary orders the rows.
    """
    i = jnp.arange(size, dtype=jnp.int32)
    # Whole and fractional parts are kept apart, since a float32 cannot number 2^24 rows.
    whole, part = n // size, (n % size).astype(jnp.float32) / size
    offset = jax.random.uniform(key, (size,), jnp.float32)
    rest = (i.astype(jnp.float32) + offset) * part + offset * whole.astype(jnp.float32)
    drawn = jnp.minimum(i * whole + rest.astype(jnp.int32), n - 1)
    return jnp.where(n > size, drawn, jnp.where(i < n, i, -1))


def sample_rows(X: Any, places: Array, dtype: Any) -> Array:
    """The rows at those places."""
    spare = len(places) - len(X)
    if isinstance(X, jax.core.Tracer) and spare >= 0:  # This saves a copy of X.
        return jnp.pad(X.astype(dtype), ((0, spare), (0, 0)), constant_values=padding(dtype))
    return fetch(X, places, dtype)
