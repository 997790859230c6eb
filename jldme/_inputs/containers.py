"""From the containers that users hold data in, to arrays, with NaN for what is missing."""

import contextlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# pandas' marks, known by name so that it need not be imported.
_MISSING = ("NAType", "NaTType", "NoneType")


def _columns(value: Any) -> Iterable[tuple[Any, Any]] | None:
    """The named columns of a table from pandas, polars or Arrow, unless it is one block already."""
    if hasattr(value, "iloc") and value.ndim == 2:
        kinds = set(value.dtypes)
        plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)
        return None if plain and len(kinds) <= 1 else value.items()
    if hasattr(value, "get_columns"):
        return zip(value.columns, value.get_columns(), strict=True)
    if hasattr(value, "column_names") and hasattr(value, "columns"):
        return zip(value.column_names, value.columns, strict=True)
    return None


def _as_column(name: Any, column: Any) -> np.ndarray:
    if (
        hasattr(column, "iloc")
        and not isinstance(column.dtype, np.dtype)
        and column.dtype.kind in "biuf"
    ):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    array = missing_as_nan(np.asarray(column))
    with contextlib.suppress(TypeError, ValueError):
        array = _without_objects(array)
    if array.dtype.kind not in "biuf":
        raise NotNumbers(
            f"the column {name!r} holds {getattr(column, 'dtype', array.dtype)}. Drop it, or encode"
            " it as numbers on the scale of the others"
        )
    return array


class NotNumbers(TypeError):
    """A table has a column of dates, text or the like."""


def _without_objects(array: np.ndarray) -> np.ndarray:
    others = str | bytes | np.datetime64 | np.timedelta64
    if array.dtype == object and not any(isinstance(x, others) for x in array.flat):
        return array.astype(np.float64)
    return array


def missing_as_nan(value: Any) -> Any:
    """Tables and columns of vectors become arrays, with NaN for what is masked or missing.

    Anything else passes unchanged.
    """
    if isinstance(value, list | tuple):
        masked = any(isinstance(row, np.ma.MaskedArray) for row in value)
        value = np.ma.array(value) if masked else np.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            value = value.data
        elif value.dtype.kind in "biufO":
            value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if columns := [_as_column(*named) for named in _columns(value) or ()]:
        # NumPy copies whole columns fastest.
        return np.vstack([column.T for column in columns]).T
    if hasattr(value, "to_numpy"):
        value = np.asarray(value)
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    missing = np.array([type(x).__name__ in _MISSING for x in value.flat], bool)
    value = np.where(missing.reshape(value.shape), np.nan, value)
    vector = next((x for x in value if np.ndim(x)), None) if value.ndim == 1 else None
    if vector is None:
        return value
    return np.stack(
        [x if np.ndim(x) or x == x else np.full(len(vector), np.nan, "f4") for x in value]
    )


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
        raise TypeError(
            f"{name} must be dense here, not {type(value).__name__}. Pass {name}.todense()."
        )
    try:
        return _without_objects(np.asarray(missing_as_nan(value)))
    except NotNumbers as error:
        raise TypeError(f"{name} must hold real numbers, but {error}.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise not_rectangular(value, name, error) from None


def check_real(dtype: Any, name: str) -> None:
    kinds = jnp.floating, jnp.integer, jnp.bool_
    if getattr(dtype, "kind", "") == "m" or not any(jnp.issubdtype(dtype, kind) for kind in kinds):
        raise TypeError(
            f"{name} must hold real numbers, not {dtype}. Encode text and dates as numbers,"
            " and put the real and imaginary parts of complex data in separate columns."
        )
