"""From the containers that users hold data in, to a NumPy array with NaN for what is missing."""

from typing import Any

import jax
import numpy as np

# pandas' marks, known by name so that it need not be imported.
_MISSING = ("NAType", "NaTType")


def missing_as_nan(value: Any) -> Any:
    """Masked entries and pandas' missing values become NaN. Anything else passes unchanged."""
    if isinstance(value, list | tuple):
        masked = any(isinstance(row, np.ma.MaskedArray) for row in value)
        value = np.ma.array(value) if masked else np.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            value = value.data
        elif value.dtype.kind in "biufO":
            value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if hasattr(value, "to_numpy"):
        value = np.asarray(value)
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    missing = np.array([type(x).__name__ in _MISSING for x in value.flat], bool)
    return np.where(missing.reshape(value.shape), np.nan, value)


def not_rectangular(value: Any, name: str, error: Exception) -> ValueError:
    """The error for something that NumPy or JAX could not make an array of."""
    message = f"{name} must be a rectangular array of real numbers: {str(error).rstrip('.')}."
    if name in ("X", "trusted") and not jax.tree_util.all_leaves([value]):
        message += (
            " For a pytree with the rows on every leaf's leading axis, use jldme.tree.output_list,"
            " jldme.tree.select and jldme.tree.assign."
        )
    return ValueError(message)


def host_array(value: Any, name: str) -> np.ndarray:
    """The array, without a copy if it is one. A memory map stays on disk."""
    if hasattr(value, "todense"):
        raise TypeError(f"{name} must be dense, not {type(value).__name__}. Pass {name}.todense().")
    try:
        array = np.asarray(missing_as_nan(value))
        # Data frames with mixed or nullable columns arrive as objects.
        if array.dtype == object and not any(isinstance(x, str | bytes) for x in array.flat):
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise not_rectangular(value, name, error) from None
    return array
