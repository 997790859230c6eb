"""Rows that are read from a file by slices. What a store says of itself is checked against those."""

from typing import Any

import numpy as np

from jldme._driver.placement import is_wide
from jldme._inputs.containers import check_holds_numbers, computed, is_store, missing_as_nan

# Rows of a store are read together if so few bytes lie between them, and up to so many at once.
_GAP, _WINDOW = 2**16, 2**24


class Stored:
    """Rows in HDF5, Zarr or any other store that has a shape and slices, which are of this type."""

    ndim = 2

    def __init__(self, store: Any, dtype: Any, name: str = "X") -> None:
        self.store, self.shape, self.name = store, tuple(map(int, store.shape)), name
        self.dtype = dtype.newbyteorder("=")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        """The rows of a slice, or at some places in any order."""
        if isinstance(index, slice):
            return self._read(*index.indices(len(self))[:2])
        places, back = np.unique(index, return_inverse=True)
        offsets = places.astype(np.int64) * self.shape[1] * self.dtype.itemsize
        apart = (np.diff(places) > 1) & (np.diff(offsets) > _GAP)
        breaks = apart | (np.diff(offsets // _WINDOW) > 0)
        runs = np.split(places, np.flatnonzero(breaks) + 1)
        return np.vstack([self[run[0] : run[-1] + 1][run - run[0]] for run in runs])[back]

    def _read(self, start: int, stop: int) -> np.ndarray:
        rows = np.asarray(missing_as_nan(self.store[start:stop]))
        check_slice(rows, start, stop, self.shape[1], self.name)
        if rows.dtype.kind not in "biuf" or is_wide(rows.dtype) > is_wide(self.dtype):
            raise TypeError(
                f"{self.name}[{start}:{stop}] holds {rows.dtype}, but its first row holds {self.dtype}."
                " Cast the store to one type."
            )
        return rows


def check_slice(rows: Any, start: int, stop: int, columns: int, name: str) -> None:
    if tuple(rows.shape) != (stop - start, columns):
        raise ValueError(
            f"{name}[{start}:{stop}] has shape {tuple(rows.shape)}, not {(stop - start, columns)}."
            f" Check that {name}.shape is right, and that the file is complete."
        )


def opened(value: Any, name: str) -> Any:
    """A matrix that is read by slices, as a `Stored` or a `StoredSparse`; or else the value."""
    check_holds_numbers(value, name)
    if isinstance(value, Stored) or not is_store(value) or len(value.shape) != 2:
        return value
    if not all(size == size and size is not None for size in value.shape):
        raise ValueError(
            f"{name} has the unknown shape {value.shape}. For dask, pass {name}.compute_chunk_sizes()."
        )
    first = computed(value[0 : min(value.shape[0], 1)])
    if hasattr(first, "todense"):
        return StoredSparse(value, first.dtype, name)
    # A packed variable names the type that it has on disk, and its slices are floats.
    return Stored(value, np.asarray(first).dtype, name)


class StoredSparse:
    """A store whose slices are sparse. Its nonzeros are read all at once."""

    def __init__(self, store: Any, dtype: Any, name: str) -> None:
        self.store, self.shape, self.dtype, self.name = (
            store,
            tuple(map(int, store.shape)),
            dtype,
            name,
        )

    def read(self) -> Any:
        rows = computed(self.store[0 : self.shape[0]])
        check_slice(rows, 0, self.shape[0], self.shape[1], self.name)
        return rows
