"""The checks of row weights. Only their ratios matter, so they are scaled to an average of 1."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._driver.placement import working_dtype
from jldme._driver.programs import compiled
from jldme._status import Status, first_failure


def is_on_host(weights: Any) -> bool:
    return isinstance(weights, np.ndarray)


def checked(weights: Any, name: str) -> Any:
    """`(n,)` real weights. Those that the host can read are checked, and come back in float64."""
    if isinstance(weights, jax.core.Tracer) or not getattr(weights, "is_fully_addressable", True):
        return weights
    weights = np.asarray(jax.device_get(weights), np.float64)
    wrong = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if len(wrong):
        raise ValueError(
            f"{name} must be finite and non-negative, but {name}[{wrong[0]}] is {weights[wrong[0]]:g}."
            " Give a row the weight 0 to leave it out."
        )
    if not weights.any():
        raise ValueError(f"{name} is zero for all rows. Give at least one row a positive weight.")
    return weights


def check_count(weights: Any, n: int, name: str = "weights") -> None:
    if weights is not None and len(weights) != n:
        raise ValueError(f"{name} has {len(weights)} entries for {n} rows. Pass one for each row.")


def normalised(weights: Any, dtype: Any) -> Any:
    """In the working type, with an average of 1. Traced ones that are wrong all become 0."""
    if not is_on_host(weights):
        return _normalised(weights, dtype=dtype)
    weights = weights / weights.max()
    weights /= weights.mean()
    return np.where(weights >= np.finfo(dtype).tiny, weights, 0).astype(dtype)


@compiled
def _normalised(weights: Array, *, dtype: Any) -> Array:
    weights = jax.lax.stop_gradient(weights).astype(
        np.promote_types(working_dtype(weights.dtype), dtype)
    )
    valid = (jnp.isfinite(weights) & (weights >= 0)).all() & (weights > 0).any()
    # The reciprocal of a weight near the largest float would be flushed to zero.
    weights = jnp.ldexp(jnp.where(valid, weights, 1), -jnp.frexp(weights.max())[1])
    return jnp.where(valid, weights / weights.mean(), 0).astype(dtype)


def with_status(result: Any, weights: Any) -> Any:
    """With no weight at all a result is empty already. This gives it the status that says why."""
    if weights is None or is_on_host(weights):
        return result
    return dataclasses.replace(result, status=_status(result.status, weights))


@compiled
def _status(status: Array, weights: Array) -> Array:
    return first_failure((~(weights > 0).any(), Status.BAD_WEIGHTS), (True, status))
