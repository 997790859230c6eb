"""Where the rows are, and how some of them are fetched.

Rows stay where and as the user has them: in NumPy's memory, in a file, or on devices. A direct
call fetches them in pieces of a few fixed sizes, so that a new n compiles nothing heavy. Under a
transformation, and over several devices, all of X goes into one program.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._driver.programs import compiled, is_direct
from jldme._inputs.stores import Stored

Rows: TypeAlias = Array | np.ndarray | Stored

# Arrays this small are so quick to work on that a smaller program is not worth compiling.
_FEWEST_ROWS, _FEWEST_VALUES = 16, 2**14
# Beyond this many values, doubling an array would cost more than a compilation.
_MANY_VALUES = 2**23
# Rows are numbered and counted in 32 bits.
MOST_ROWS = 2**31 - 1


def is_wide(dtype: Any) -> bool:
    """Whether float32 has too few digits for this type."""
    return dtype.itemsize >= (4 if jnp.issubdtype(dtype, jnp.integer) else 8)


def working_dtype(dtype: Any) -> np.dtype:
    """Float32, or float64 for wide numbers if JAX allows it."""
    return jax.dtypes.canonicalize_dtype(np.float64 if is_wide(dtype) else np.float32)


def on_device(X: Rows, dtype: Any = None) -> Array:
    """All of X in the working type. What that type cannot hold becomes infinite."""
    dtype = dtype or working_dtype(X.dtype)
    if isinstance(X, Array):
        return X.astype(dtype)
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(X[:] if isinstance(X, Stored) else X, dtype))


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


def padded_size(n: int, values: int) -> int:
    """The size that n rows are padded to, if each stands for so many values of work.

    That is the next power of two, or for much work the next of four sizes in each doubling.
    """
    n = max(n, _FEWEST_ROWS, _FEWEST_VALUES // values)
    power = 1 << (n - 1).bit_length()
    step = power if power * values <= _MANY_VALUES else power // 8
    return -(-n // step) * step


def padding(dtype: Any) -> Any:
    """Fills rows that are not there. It makes them unusable; NaN would upset `debug_nans`."""
    return np.finfo(dtype).max


def fetch(X: Rows | jax.ShapeDtypeStruct, index: Array | np.ndarray, dtype: Any) -> Any:
    """The rows at `index`, in that type. Negative places, which come last, are padding.

    An index that has room for all rows must name them in their order.
    """
    if isinstance(X, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct((len(index), X.shape[1]), dtype)
    if isinstance(X, jax.core.Tracer) and len(index) >= len(X):
        # All rows are wanted, in their order, and this saves a copy of them.
        spare = (0, len(index) - len(X)), (0, 0)
        return jnp.pad(X.astype(dtype), spare, constant_values=padding(dtype))
    if isinstance(X, Array):
        return _gather(X, index, dtype=dtype)
    real = np.asarray(index)[np.asarray(index) >= 0]
    in_a_run = len(real) and (np.diff(real) == 1).all()
    chosen = X[real[0] : real[-1] + 1] if in_a_run else X[real]
    if len(real) == len(index):
        return on_device(chosen, dtype)
    rows = np.empty((len(index), X.shape[1]), dtype)
    with np.errstate(over="ignore"):
        rows[: len(real)], rows[len(real) :] = chosen, padding(dtype)
    return jax.device_put(rows)


@compiled
def _gather(X: Array, index: Array, *, dtype: Any) -> Array:
    return jnp.where(index[:, None] >= 0, X[index].astype(dtype), padding(dtype))


def all_rows(X: Rows, dtype: Any, size: int | None = None) -> Array:
    """X on the device. In a direct call it is padded, up to `size` or else to the usual one."""
    if not is_direct(X):
        return on_device(X, dtype)
    places = np.arange(size or padded_size(*X.shape), dtype=np.int32)
    return fetch(X, np.where(places < len(X), places, -1), dtype)


def place_of(*arrays: Any) -> jax.sharding.Sharding | None:
    """The device of the first array that is committed to one."""
    return next((x.sharding for x in arrays if getattr(x, "committed", False)), None)


def first_rows(rows: Array, n: int) -> Rows:
    """The way back. On the host that compiles nothing, but rows must stay on their own device."""
    if not is_direct(rows):
        return rows[:n]
    first, place = jax.device_get(rows)[:n], place_of(rows)
    return jax.device_put(first, place) if place else first


def as_working(number: float | Array, X: Any) -> Any:
    """A scalar in the working type of X."""
    dtype = working_dtype(X.dtype)
    return number.astype(dtype) if isinstance(number, Array) else dtype.type(number)
