"""From the containers that users hold data in, to arrays, with NaN for what is missing."""

import contextlib
import io
import os
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# pandas' marks, known by name so that it need not be imported.
_MISSING = ("NAType", "NaTType", "NoneType")


def comes_from(value: Any, library: str) -> bool:
    """Whether its class, or one that it inherits from, is that library's. Nothing is imported."""
    return any(str(kind.__module__).split(".")[0] == library for kind in type(value).__mro__)


def is_store(value: Any) -> bool:
    """Whether it is a dense array that is read by slices, as in HDF5, netCDF, Zarr or dask."""
    return (
        not isinstance(value, np.ndarray | np.generic | jax.Array)
        and isinstance(getattr(value, "dtype", None), np.dtype)
        and value.dtype.kind in "biuf"
        and bool(getattr(value, "shape", None))
        and hasattr(value, "__getitem__")
        and not hasattr(value, "todense")
    )


def computed(value: Any) -> Any:
    """What a lazy array or table of dask stands for. NumPy's own conversion would drop a mask."""
    return value.compute() if comes_from(value, "dask") else value


def check_holds_numbers(value: Any, name: str) -> None:
    """Refuse the objects that are most often passed in place of their numbers."""
    # A table has keys too, and a tree of arrays gets a message of its own.
    named = hasattr(value, "keys") or comes_from(value, "netCDF4")
    if isinstance(value, str | bytes | os.PathLike | io.IOBase):
        kind, remedy = (
            "a path, a text or a file",
            (
                "Load or open it first, as by np.load(path, mmap_mode='r') or h5py.File(path)['name']."
            ),
        )
    elif comes_from(value, "networkx") or comes_from(value, "igraph"):
        kind, remedy = "a graph", "Use jldme.planted_partition, or pass its adjacency matrix."
    elif comes_from(value, "anndata") and hasattr(value, "obs"):
        kind, remedy = "an AnnData object", f"Pass {name}.X, or one of its layers."
    elif named and not hasattr(value, "shape") and jax.tree_util.all_leaves([value]):
        kind, remedy = (
            f"a {type(value).__name__} of arrays",
            f"Pass one of them, as {name}['name'].",
        )
    else:
        return
    raise TypeError(f"{name} must hold real numbers, but it is {kind}. {remedy}")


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
    value = computed(value)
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
    check_holds_numbers(value, name)
    # A store may unpack and mask its values only when it is sliced.
    value = computed(value[:] if is_store(value) else value)
    if hasattr(value, "todense"):
        raise TypeError(
            f"{name} must be dense here, not {type(value).__name__}. Pass {name}.todense()."
        )
    if isinstance(value, list | tuple) and any(hasattr(row, "todense") for row in value):
        raise TypeError(f"{name} is a list with sparse rows. Stack them, or make each one dense.")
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
