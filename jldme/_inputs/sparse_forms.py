"""From the other ways of holding a sparse matrix to SciPy's, without a dense copy."""

import importlib
from typing import Any

import numpy as np

from jldme._inputs.containers import comes_from, host_array
from jldme._inputs.stores import StoredSparse


def _scipy() -> Any:
    """JAX depends on SciPy, but this part of it is slow to import."""
    return importlib.import_module("scipy.sparse")


def _leaves_out_missing(dtype: Any) -> bool:
    return str(dtype.fill_value).lower() in ("nan", "<na>")


def _is_sparse_column(dtype: Any) -> bool:
    """Whether pandas leaves out its zeros or its missing values."""
    if type(dtype).__name__ != "SparseDtype" or dtype.subtype.kind not in "biuf":
        return False
    return _leaves_out_missing(dtype) or dtype.fill_value == 0


def _is_sparse_frame(value: Any) -> bool:
    return (
        comes_from(value, "pandas")
        and hasattr(value, "columns")
        and any(map(_is_sparse_column, value.dtypes))
    )


def _is_list_of_rows(value: Any) -> bool:
    sequence = isinstance(value, list | tuple) or (
        getattr(value, "ndim", None) == 1 and getattr(value, "dtype", None) == np.dtype(object)
    )
    return sequence and len(value) > 0 and all(hasattr(row, "tocsr") for row in value)


def _from_frame(frame: Any, name: str) -> Any:
    """A row that lacks a value is an outlier. One NaN in it says so."""
    n, stored, needed = len(frame), np.zeros(len(frame), int), 0
    parts: list[tuple] = []
    for j, dtype in enumerate(frame.dtypes):
        if _is_sparse_column(dtype):
            column = frame.iloc[:, j].array
            rows, values = column.sp_index.to_int_index().indices, column.sp_values
            if _leaves_out_missing(dtype):
                stored[rows], needed = stored[rows] + 1, needed + 1
        else:
            column = host_array(frame.iloc[:, [j]], name)[:, 0]
            rows, values = np.flatnonzero(column), column[column != 0]
        parts.append((rows, np.full(len(rows), j, np.int32), values))
    lacking = np.flatnonzero(stored < needed)
    if 0 < n == len(lacking):
        raise ValueError(
            f"{name} is a sparse table whose fill value is NaN, so every row has a missing value. If"
            f" those are zeros, pass {name}.fillna(0)."
        )
    if len(lacking):
        parts.append((lacking, 0 * lacking, np.full(len(lacking), np.nan, np.float32)))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    values = values.astype(np.result_type(values.dtype, np.float32))
    return _scipy().coo_array((values, (rows, columns)), frame.shape)


def _from_list(rows: Any, name: str) -> Any:
    blocks = [as_scipy(row.reshape((1, -1)) if row.ndim == 1 else row, name) for row in rows]
    if len({block.shape[1:] for block in blocks}) > 1:
        raise ValueError(f"{name} is a list of sparse rows of different widths. Make them equal.")
    return _scipy().vstack(blocks)


def _from_pydata(value: Any, name: str) -> Any:
    if value.fill_value != 0:
        raise ValueError(
            f"{name} is sparse with the fill value {value.fill_value}. Subtract that. If it is NaN and"
            f" stands for zero, pass sparse.where(np.isnan({name}), 0, {name})."
        )
    value = value.asformat("coo")
    return _scipy().coo_array((value.data, tuple(value.coords)), value.shape)


def as_scipy(value: Any, name: str) -> Any:
    """The matrix that a store, a table, a list or an array of pydata's holds sparsely, or the value."""
    if isinstance(value, StoredSparse):
        return as_scipy(value.read(), name)
    if _is_sparse_frame(value):
        return _from_frame(value, name)
    if _is_list_of_rows(value):
        return _from_list(value, name)
    of_pydata = hasattr(value, "fill_value") and hasattr(value, "asformat")
    return _from_pydata(value, name) if of_pydata and value.ndim == 2 else value
