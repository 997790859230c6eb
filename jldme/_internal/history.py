"""Histories of a loop's values, padded with NaN. One that is not asked for is `None`."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def blank(wanted: bool, shape: tuple[int, ...], dtype: Any) -> Array | None:
    return jnp.full(shape, jnp.nan, dtype) if wanted else None


def extended(history: Array | None, until: Array, *values: Array) -> Array | None:
    """With these values in each of the first `until` rows that is still blank."""
    if history is None:
        return None
    due = jnp.arange(len(history), dtype=until.dtype)[:, None] < until
    return jnp.where(due & jnp.isnan(history), jnp.stack(values)[None], history)


def appended(history: Array | None, condition: Array, value: Array) -> Array | None:
    """With this value in the first blank row, if the condition holds."""
    if history is None:
        return None
    length = (~jnp.isnan(history[:, 0])).sum(dtype=jnp.int32)
    return extended(history, length + condition.astype(jnp.int32), value)
