"""Where the rows are held, and how some of them are fetched.

Rows stay where and as the user has them: in NumPy's memory, in a file, or on devices. A direct
call fetches them in pieces of a few fixed sizes, so that a new n compiles nothing heavy. Under a
transformation, and over several devices, all of X goes into one program.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._programs import compiled

Rows: TypeAlias = Array | np.ndarray

# Padding costs less than a compilation. Up to this many numbers it may quadruple the rows, up to
# the second it may double them, and beyond that it adds at most a quarter.
_SMALL, _MEDIUM = 2**20, 2**23
_FEWEST_ROWS = 16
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
        return jax.device_put(np.asarray(X, dtype))


def is_large(n: int, d: int) -> bool:
    """Whether padding these rows to twice their number would cost more than a compilation."""
    return n * d > _MEDIUM


def snug_size(n: int) -> int:
    """The least size that holds `n` rows, of four in each doubling."""
    step = 1 << max(n.bit_length() - 3, 0)
    return -(-n // step) * step


def padded_size(n: int, d: int) -> int:
    """The least of a few sizes that holds `n` rows."""
    size = _FEWEST_ROWS
    while size < n and not is_large(2 * size, d):
        size *= 4 if 4 * size * d <= _SMALL else 2
    return size if size >= n else snug_size(n)


def padding(dtype: Any) -> Any:
    """Fills rows that are not there. It makes them unusable; NaN would upset `debug_nans`."""
    return np.finfo(dtype).max


def fetch(X: Rows | jax.ShapeDtypeStruct, index: Array | np.ndarray, dtype: Any) -> Any:
    """The rows at `index`, in that type. Negative places, which come last, are padding."""
    if isinstance(X, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct((len(index), X.shape[1]), dtype)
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


def padded(X: Rows, dtype: Any, most: int = MOST_ROWS) -> Array:
    """All rows, followed by padding up to no more than `most`."""
    places = np.arange(min(padded_size(*X.shape), most), dtype=np.int32)
    return fetch(X, np.where(places < len(X), places, -1), dtype)
