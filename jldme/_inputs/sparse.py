"""From the sparse matrices of SciPy and JAX to rows."""

import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme._driver.memory import check_memory
from jldme._driver.padding import padded_size
from jldme._driver.placement import is_wide, on_device, working_dtype
from jldme._driver.programs import compiled
from jldme._inputs.containers import check_real
from jldme._inputs.resolution import check_resolution
from jldme._inputs.sparse_forms import as_scipy
from jldme._inputs.stores import Stored, StoredSparse, opened
from jldme._internal import loops
from jldme._rows.runs import RUN, Nonzeros, Runs
from jldme._rows.sparse import Sparse

# Each row and column gets so many values of work for each 1 / alpha. No array may have more than the
# second, which also keeps places within 32 bits.
_WIDTH, MOST_VALUES = 8, 2**31
# As measured, a decoding holds about so many arrays of that size, so many other values for each row and
# column, and so many bytes for each nonzero. The last number is the values of one mean or a certificate.
_ARRAYS, _OTHER_VALUES, _BYTES_OF_A_NONZERO, _VALUES_OF_A_FILTER = 3, 64, 40, 256
# With their runs' padding, so many nonzeros still have places within 32 bits.
MOST_NONZEROS = 2**30
# Rows are read as dense ones if that takes at most so many values for each nonzero...
_FILL = 8
# ...or twice that work, or if there are so few columns.
_FEW_COLUMNS = 64
# Whether float32 resolves the rows is judged by this many of the fullest columns.
_JUDGED = 256


def _is_of_jax(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.JAXSparse)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr") or _is_of_jax(value)


class Densified(Stored):
    """A matrix in CSR format, of which some rows at a time are made dense."""

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.store[index].toarray()


class _Fullest(Stored):
    """The same for its fullest columns, and each row's largest magnitude."""

    def __init__(self, store: Any) -> None:
        super().__init__(store, store.dtype)
        self.columns = np.argsort(-np.bincount(store.indices))[:_JUDGED]
        self.shape = len(self), len(self.columns) + 1

    def __getitem__(self, index: Any) -> np.ndarray:
        rows = self.store[index]
        sizes = abs(rows).max(axis=1).toarray().reshape(-1, 1)
        return np.hstack([rows[:, self.columns].toarray(), sizes])


def _check(value: Any, name: str, alpha: float) -> None:
    shape = tuple(map(int, value.shape))
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"{name} must have shape (rows, columns), with at least one of each, not {shape}."
            " Reshape it, or use jax.vmap for a batch."
        )
    check_real(value.dtype, name)
    most = min(math.floor(MOST_VALUES * alpha / _WIDTH), MOST_NONZEROS // RUN)
    if max(shape) > most:
        raise ValueError(
            f"{name} is sparse with shape {shape}, and at this alpha the limit is {most:,} rows or"
            " columns. Drop empty columns, pass a part of the rows, or raise alpha."
        )


def _is_as_good_as_dense(shape: tuple[int, int], count: int, name: str, alpha: float) -> bool:
    if count > MOST_NONZEROS:
        raise ValueError(
            f"{name} has {count:,} nonzeros, and the limit is {MOST_NONZEROS:,}. Pass fewer rows."
        )
    return math.prod(shape) <= _FILL * count or shape[1] <= max(2 * _WIDTH / alpha, _FEW_COLUMNS)


def _check_fits(X: Any, name: str, values: float, nonzeros: int) -> None:
    """For work that takes so many `values` for each row and each column."""
    lines = sum(map(int, X.shape))
    check_memory(
        lines * values * working_dtype(X.dtype).itemsize + nonzeros * _BYTES_OF_A_NONZERO,
        f"{name} is sparse with shape {tuple(X.shape)}. Even an empty row or column takes room, so it",
        "Drop the empty columns, pass a part of the rows, or raise alpha.",
    )


def check_filter_fits(X: Any) -> None:
    """One mean and a certificate hold blocks of vectors, whatever alpha is."""
    if isinstance(X, Sparse):
        _check_fits(X, "X", _VALUES_OF_A_FILTER, 0)


def checked_sparse(value: Any, name: str, alpha: float, queries: bool = False) -> Any:
    """A sparse matrix in any form as SciPy's or JAX's, once it is seen to be within the limits.

    A dense store is opened. Anything else passes unchanged.
    """
    value = opened(value, name)
    if isinstance(value, StoredSparse):
        _check(value, name, alpha)
    value = as_scipy(value, name)
    if is_sparse(value):
        _check(value, name, alpha)
        count = value.data.size if _is_of_jax(value) else value.nnz
        # Queries need only the `2 / alpha` entries, and their distances from those.
        values = 2 / alpha if queries else _ARRAYS * _WIDTH / alpha + _OTHER_VALUES
        if not _is_as_good_as_dense(value.shape, count, name, alpha):
            _check_fits(value, name, values, count)
    return value


def as_csr(matrix: Any) -> Any:
    """A concrete sparse matrix of SciPy or JAX, in SciPy's CSR format."""
    if not _is_of_jax(matrix):
        return matrix.tocsr()
    places, values = jax.device_get((_as_bcoo(matrix).indices, _as_bcoo(matrix).data))
    places = np.where(places < 0, places + matrix.shape, places)
    inside = ((places >= 0) & (places < matrix.shape)).all(1)
    nonzeros = np.float64(values[inside]), tuple(places[inside].T)
    return sys.modules["scipy.sparse"].csr_array(nonzeros, matrix.shape)


def _nonzeros(matrix: Any) -> Nonzeros:
    """Of CSR, or of the transpose of CSC. They are padded, so that few counts need compiling."""
    lines, count = len(matrix.indptr) - 1, matrix.indptr[-1]
    spare = padded_size(int(count), 1) - count
    rows = np.repeat(np.arange(lines + 1, dtype=np.int32), np.r_[np.diff(matrix.indptr), spare])
    return Nonzeros(
        rows=jax.device_put(rows),
        columns=jax.device_put(np.pad(matrix.indices[:count].astype(np.int32), (0, spare))),
        values=on_device(np.pad(matrix.data[:count], (0, spare))),
    )


@compiled
def _runs(nonzeros: Nonzeros, *, n: int) -> Runs:
    return Runs.of(nonzeros, n)


@compiled
def _sparse(nonzeros: Runs, transpose: Runs | None, *, shape: tuple[int, int]) -> Sparse:
    return Sparse.of(nonzeros, transpose, shape)


def _from_scipy(
    value: Any, name: str, alpha: float, *, judged: bool, queries: bool, weights: Any
) -> Stored | Sparse:
    matrix = value.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if _is_as_good_as_dense(matrix.shape, matrix.nnz, name, alpha):
        return Densified(matrix, matrix.dtype)
    if judged and is_wide(matrix.dtype) and working_dtype(matrix.dtype) == np.float32:
        check_resolution(_Fullest(matrix), name, alpha, weights)  # type: ignore[arg-type]
    n, d = map(int, matrix.shape)
    transpose = None if queries else _runs(_nonzeros(matrix.tocsc()), n=d)
    return _sparse(_runs(_nonzeros(matrix), n=n), transpose, shape=(n, d))


def _without_repeats(x: Nonzeros) -> Nonzeros:
    """In order, with the values of each place added up in the first of its entries."""
    rows, columns, values = lax.sort((x.rows, x.columns, x.values), num_keys=2)
    new = (rows != jnp.roll(rows, 1)) | (columns != jnp.roll(columns, 1))
    first = lax.cummax(jnp.where(new, jnp.arange(len(rows), dtype=jnp.int32), 0))
    places = jnp.zeros_like(values).at[first]
    values = places.max(values) if values.dtype == bool else places.add(values)
    return Nonzeros(rows=rows, columns=columns, values=values)


def _as_bcoo(matrix: Any) -> Any:
    formats = sys.modules["jax.experimental.sparse"]
    if isinstance(matrix, formats.CSC):
        return _as_bcoo(matrix.T).T
    if isinstance(matrix, formats.COO):
        return formats.BCOO(
            (matrix.data, jnp.stack([matrix.row, matrix.col], -1)), shape=matrix.shape
        )
    if isinstance(matrix, formats.CSR):
        matrix = formats.BCSR((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    matrix = matrix.to_bcoo() if isinstance(matrix, formats.BCSR) else matrix
    return matrix.update_layout(n_batch=0, n_dense=0)


@compiled
def _from_jax(matrix: Any, *, queries: bool) -> Sparse:
    matrix = _as_bcoo(matrix)
    n, d = matrix.shape
    rows, columns = (
        jnp.where(x < 0, x + length, x)
        for x, length in zip(matrix.indices.astype(jnp.int32).T, (n, d), strict=True)
    )
    # JAX pads with places beyond the shape.
    inside = (rows >= 0) & (rows < n) & (columns >= 0) & (columns < d)
    # One more place of that kind keeps the arrays from being empty.
    x = Nonzeros(
        rows=jnp.append(jnp.where(inside, rows, n), jnp.int32(n)),
        columns=jnp.append(jnp.where(inside, columns, d), jnp.int32(d)),
        values=jnp.pad(matrix.data, (0, 1)),
    )
    down, across = jnp.diff(x.rows), jnp.diff(x.columns)
    in_order = ((down > 0) | ((down == 0) & (across > 0)) | (x.rows[1:] == n)).all()
    x = loops.update_if(~in_order, _without_repeats, x)
    x = Nonzeros(rows=x.rows, columns=x.columns, values=on_device(x.values))
    if queries:
        return Sparse.of(Runs.of(x, n), None, (n, d))
    columns, rows, values = lax.sort((x.columns, x.rows, x.values), is_stable=False)
    transpose = Nonzeros(rows=columns, columns=rows, values=values)
    return Sparse.of(Runs.of(x, n), Runs.of(transpose, d), (n, d))


@compiled
def _dense(matrix: Any) -> Array:
    return matrix.todense()


def from_sparse(
    value: Any,
    name: str,
    alpha: float,
    *,
    judged: bool = False,
    queries: bool = False,
    weights: Any = None,
) -> Any:
    """A sparse matrix as rows, for work at that alpha. A store is opened, and anything else passes.

    If the rows are `judged`, a fraction alpha of their `weights` must survive the working type.
    `queries` are only compared with a list, and need no transpose.
    """
    value = checked_sparse(value, name, alpha, queries)
    if not is_sparse(value):
        return value
    if not _is_of_jax(value):
        return _from_scipy(value, name, alpha, judged=judged, queries=queries, weights=weights)
    dense = _is_as_good_as_dense(value.shape, value.data.size, name, alpha)
    return _dense(value) if dense else _from_jax(value, queries=queries)
