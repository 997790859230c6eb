"""The type that arrays are computed in, and the device that holds them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._driver.memory import check_rows_fit


def is_wide(dtype: Any) -> bool:
    """Whether float32 has too few digits for this type."""
    return dtype.itemsize >= (4 if jnp.issubdtype(dtype, jnp.integer) else 8)


def working_dtype(dtype: Any) -> np.dtype:
    """Float32, or float64 for wide numbers if JAX allows it."""
    return jax.dtypes.canonicalize_dtype(np.float64 if is_wide(dtype) else np.float32)


def as_working(number: float | Array, X: Any) -> Any:
    """A scalar in the working type of X."""
    dtype = working_dtype(X.dtype)
    return number.astype(dtype) if isinstance(number, Array) else dtype.type(number)


def on_device(array: Any, dtype: Any = None) -> Array:
    """All of an array or a store, in the working type. What that cannot hold becomes infinite."""
    dtype = dtype or working_dtype(array.dtype)
    if isinstance(array, Array):
        return array.astype(dtype)
    check_rows_fit(array.shape, np.dtype(dtype))
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(array[:] if array.ndim else array, dtype))


def out_of_host_memory(array: jax.Array) -> Any:
    """No program takes a JAX array in pinned host memory. It becomes one of NumPy's, or is moved."""
    if isinstance(array, jax.core.Tracer):
        elsewhere = getattr(jax.typeof(array), "memory_space", None) == jax.memory.Space.Host
        return jax.device_put(array, jax.memory.Space.Device) if elsewhere else array
    device: Any = next(iter(array.sharding.addressable_devices))
    usual = device.default_memory().kind
    if array.sharding.memory_kind in (usual, None):
        return array
    if array.sharding.num_devices == 1:
        return jax.device_get(array)
    return jax.device_put(array, array.sharding.with_memory_kind(usual))


def place_of(arrays: Any) -> jax.sharding.Sharding | None:
    """The device of the first array in a pytree that is committed to one."""
    leaves = jax.tree.leaves(arrays)
    return next((x.sharding for x in leaves if getattr(x, "committed", False)), None)
