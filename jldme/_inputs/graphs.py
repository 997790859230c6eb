"""From a graph in any form to its adjacency matrix, in which every edge is a 1."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme._driver.programs import compiled, is_direct
from jldme._inputs import checks
from jldme._inputs.containers import comes_from
from jldme._inputs.sparse import from_sparse
from jldme._numerics import unusable
from jldme._rows.dense import Dense
from jldme._rows.interface import DeviceRows
from jldme._rows.sparse import Sparse


def _from_networkx(graph: Any) -> Any:
    """Vertices keep the graph's order."""
    if not len(graph):
        raise ValueError("adjacency is a graph without vertices. Pass one that has some.")
    return sys.modules["networkx"].to_scipy_sparse_array(graph, weight=None)


def _aligned(frame: Any) -> Any:
    """The table with its columns in the order of its rows. Unrelated labels go by position."""
    # A file's header is read as text, though its first column may be read as numbers.
    rows, columns = frame.index, frame.columns
    if not rows.isin(columns).any():
        rows, columns = rows.map(str), columns.map(str)
    if rows.equals(columns) or not rows.isin(columns).any():
        return frame
    if not (rows.is_unique and columns.is_unique and rows.isin(columns).all()):
        raise ValueError(
            "adjacency has other labels on its columns than on its index, or repeats one. Reindex both"
            " by the same vertices, with fill_value=0; or pass adjacency.to_numpy() to go by position."
        )
    return frame.iloc[:, columns.get_indexer(rows)]


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and shape[0] != shape[1]:
        raise ValueError(f"adjacency must be square, not {shape}. Turn an edge list into a matrix.")


@compiled
def _edges(X: DeviceRows) -> tuple[DeviceRows, Array]:
    """A 1 for each nonzero of a usable row; and whether the graph lay in the weights alone."""
    if isinstance(X, Sparse):
        return X.pattern(), jnp.array(False)
    assert isinstance(X, Dense)
    edges = jnp.where(X.usable[:, None], (X.values != 0).astype(X.dtype), unusable(X.dtype))
    complete = ((X.values != 0) | jnp.eye(len(X), dtype=bool)).all()
    return Dense(values=edges), complete & (X.usable[:, None] & (edges != X.values)).any()


def as_adjacency(graph: Any, alpha: float) -> DeviceRows:
    if isinstance(graph, getattr(sys.modules.get("networkx"), "Graph", ())):
        graph = _from_networkx(graph)
    _check_square(tuple(getattr(graph, "shape", ())))
    if comes_from(graph, "xarray") and getattr(graph, "ndim", None) == 2:
        graph = graph.to_pandas()
    if comes_from(graph, "pandas") and hasattr(graph, "columns"):
        graph = _aligned(graph)
    X = from_sparse(graph, "adjacency", alpha)
    if not isinstance(X, DeviceRows):
        X = X.todense() if hasattr(X, "todense") else X
        X = Dense(values=checks.as_floats(X, "adjacency", ("n", "n")))
    _check_square(X.shape)
    X, only_weights = _edges(X)
    if is_direct(X) and jax.device_get(only_weights):
        raise ValueError(
            "adjacency has no zeros. Every nonzero is an edge, whatever its weight, so this graph is"
            " complete. Pass adjacency > threshold."
        )
    return X
