"""Rows that are read from a file by slices."""

from typing import Any

import jax
import numpy as np

from jldme._inputs.containers import missing_as_nan

# Rows of a store are read together if so few bytes lie between them, and up to so many at once.
_GAP, _WINDOW = 2**16, 2**24


class Stored:
    """Rows in HDF5, Zarr or any other store that has a shape, a dtype and slices."""

    ndim = 2

    def __init__(self, store: Any) -> None:
        self.store, self.shape = store, tuple(map(int, store.shape))
        self.dtype = store.dtype.newbyteorder("=")

    @staticmethod
    def fits(value: Any) -> bool:
        return (
            not isinstance(value, np.ndarray | jax.Array | Stored)
            and isinstance(getattr(value, "dtype", None), np.dtype)
            and value.dtype.kind in "biuf"
            and len(getattr(value, "shape", None) or ()) == 2
            and hasattr(value, "__getitem__")
            and not hasattr(value, "todense")
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        """The rows of a slice, or at some places in any order."""
        if isinstance(index, slice):
            start, stop, _ = index.indices(len(self))
            return np.asarray(missing_as_nan(self.store[start:stop]))
        places, back = np.unique(index, return_inverse=True)
        offsets = places.astype(np.int64) * self.shape[1] * self.dtype.itemsize
        apart = (np.diff(places) > 1) & (np.diff(offsets) > _GAP)
        breaks = apart | (np.diff(offsets // _WINDOW) > 0)
        runs = np.split(places, np.flatnonzero(breaks) + 1)
        return np.vstack([self[run[0] : run[-1] + 1][run - run[0]] for run in runs])[back]
