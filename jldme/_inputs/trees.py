"""From a pytree with rows on every leading axis to a matrix, and back."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jldme._driver.placement import is_wide, on_device, working_dtype
from jldme._driver.programs import compiled
from jldme._driver.transforms import in_one_program
from jldme._inputs import checks
from jldme._inputs.resolution import check_resolution
from jldme._inputs.sparse import is_sparse
from jldme._internal.messages import warn

# A list of so many trees that are all alike is taken for one tree from each client.
_MANY_CLIENTS = 10
_STACK = "stack them with jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)"


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a tree's rows make a matrix.

    Attributes:
        name: The tree's, for messages.
        structure: The tree's.
        paths: Its leaves'.
        shapes: Theirs, without the leading axis.
        is_data: Which of them are in the matrix. The others are bookkeeping.
    """

    name: str
    structure: Any
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_data: tuple[bool, ...]

    def unflatten(self, rows: Array, others: Iterable[Any] = ()) -> Any:
        """The tree of these rows, or of this one, with those bookkeeping leaves."""
        data = iter(_split(rows, shapes=tuple(itertools.compress(self.shapes, self.is_data))))
        others = iter(others)
        return jax.tree.unflatten(
            self.structure, [next(data if x else others) for x in self.is_data]
        )

    def data(self, tree: Any) -> list[Any]:
        return list(itertools.compress(jax.tree.leaves(tree), self.is_data))

    def bookkeeping(self, tree: Any) -> list[Any]:
        return [x for x, used in zip(jax.tree.leaves(tree), self.is_data, strict=True) if not used]


def take_rows(leaf: Any, index: Array) -> Any:
    """Some rows of a bookkeeping leaf, in its own type."""
    if getattr(leaf, "dtype", None) == jax.dtypes.float0:
        return np.zeros(index.shape + leaf.shape[1:], leaf.dtype)
    if isinstance(leaf, Array) or checks.is_traced(index):
        return in_one_program(
            leaf if isinstance(leaf, Array) else np.asarray(leaf), index, function=operator.getitem
        )
    return np.asarray(leaf)[jax.device_get(index)]


@compiled
def _split(rows: Array, *, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    pieces = jnp.split(rows, list(itertools.accumulate(map(math.prod, shapes)))[:-1], axis=-1)
    return [
        piece.reshape((*rows.shape[:-1], *shape))
        for piece, shape in zip(pieces, shapes, strict=True)
    ]


def _check_rows(leaves: list[Any], names: list[str]) -> None:
    counts = [len(leaf) for leaf in leaves if leaf.ndim]
    usual = max(counts, key=counts.count, default=None)
    for leaf, name in zip(leaves, names, strict=True):
        if not leaf.ndim:
            raise ValueError(
                f"{name} is a scalar. Every leaf needs the rows on its leading axis. If you have"
                f" one tree for each row, {_STACK}."
            )
        if len(leaf) != usual:
            other = next(o for o, x in zip(names, leaves, strict=True) if x.shape[:1] == (usual,))
            raise ValueError(
                f"{name} has {len(leaf)} rows, but {other} has {usual}. Every leaf needs the same"
                f" rows on its leading axis. If you have one tree for each row, {_STACK}."
            )


def _check_not_a_list_of_rows(tree: Any, rows: int, alpha: float) -> None:
    """Trees that are all alike may be the layers of a model, or one from each client."""
    if not isinstance(tree, list) or len(tree) * alpha < 1 or len(tree) < 2:
        return
    forms = [(jax.tree.structure(x), [np.shape(leaf) for leaf in jax.tree.leaves(x)]) for x in tree]
    if any(form != forms[0] for form in forms):
        return
    message = (
        f"X is a list of {len(tree)} trees that are all alike, and its {rows} rows would be taken from"
        f" the leading axes of their leaves. If that is meant, pass tuple(X)."
        f" If each tree is a row, {_STACK}."
    )
    if len(tree) >= min(rows, _MANY_CLIENTS):
        raise ValueError(message)
    warn(message)


def _as_leaf(leaf: Any, name: str) -> Any:
    dtype = getattr(leaf, "dtype", None)
    opaque = dtype == jax.dtypes.float0 or (
        isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    )
    return leaf if opaque else checks.as_numbers(leaf, name)


def _which_are_data(leaves: list[Any], name: str) -> tuple[bool, ...]:
    """The floats; or in a tree without any, the integers and booleans."""
    for kinds in ((jnp.floating,), (jnp.integer, jnp.bool_)):
        chosen = tuple(any(jnp.issubdtype(x.dtype, kind) for kind in kinds) for x in leaves)
        if any(chosen):
            return chosen
    raise ValueError(
        f"{name} has no leaf of numbers, only keys or float0. Pass a tree with floats."
    )


def _check_resolution(leaves: list[Any], names: list[str], alpha: float, weights: Any) -> None:
    """Wide leaves are checked before the cast, beside all others that the host can read."""
    narrowed = [name for leaf, name in zip(leaves, names, strict=True) if checks.is_narrowed(leaf)]
    if narrowed:
        seen = [
            x
            for x in leaves
            if not checks.is_traced(x) and getattr(x, "is_fully_addressable", True)
        ]
        rows = np.hstack(_as_matrices(jax.device_get(seen)), dtype=np.float64, casting="unsafe")
        check_resolution(rows, " and ".join(narrowed), alpha, checks.as_weights(weights))


def _check_layout(layout: Layout, like: Layout, name: str) -> None:
    if layout.structure != like.structure:
        faults = [f"{name}{path} is missing" for path in like.paths if path not in layout.paths]
        faults += [f"{name}{path} is extra" for path in layout.paths if path not in like.paths]
        fault = ", ".join(faults) or f"it is {layout.structure}, not {like.structure}"
        raise ValueError(
            f"{name} must be a tree like {like.name}, but {fault}."
            f" If you have one tree for each row, {_STACK}."
        )
    for path, shape, wanted in zip(layout.paths, layout.shapes, like.shapes, strict=True):
        if shape != wanted:
            raise ValueError(
                f"The rows of {name}{path} have shape {shape}, but those of {like.name}{path}"
                f" have {wanted}. They must match. For a single row, add a leading axis."
            )


def _by_rows(leaves: list[Array]) -> NamedSharding | None:
    """A sharding of the rows alone, on the leaves' mesh. `None` leaves it to the compiler."""
    shardings: list[Any] = [
        jax.typeof(leaf).sharding if checks.is_traced(leaf) else leaf.sharding for leaf in leaves
    ]
    meshed = [s for s in shardings if isinstance(s, NamedSharding) and not s.mesh.empty]
    if any(map(checks.is_traced, leaves)):
        meshed = [s for s in meshed if AxisType.Explicit in s.mesh.axis_types]
    if not meshed:
        return None
    best = max(meshed, key=lambda s: (s.mesh.size, any(s.spec[:1])))
    return NamedSharding(best.mesh, PartitionSpec(*best.spec[:1]))


def _as_matrices(leaves: list) -> list:
    return [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves]


@compiled
def _join(leaves: list[Array]) -> Array:
    return jnp.hstack(_as_matrices(leaves))


def flatten(
    tree: Any,
    name: str,
    *,
    like: Layout | None = None,
    alpha: float | None = None,
    weights: Any = None,
) -> tuple[Any, Layout]:
    """The `(n, d)` matrix of the tree's rows, and its layout, which must be `like` if given.

    With an `alpha` the rows are to be decoded, and that part of their `weights` must survive the
    working type.
    """
    located, structure = jax.tree.flatten_with_path(tree, is_leaf=is_sparse)
    if not located:
        raise ValueError(f"{name} has no leaves. Pass a tree of arrays.")
    paths = tuple(jax.tree_util.keystr(path) for path, _ in located)
    names = [name + path for path in paths]
    leaves = [_as_leaf(x, own) for (_, x), own in zip(located, names, strict=True)]
    is_data = like.is_data if like else _which_are_data(leaves, name)
    layout = Layout(name, structure, paths, tuple(leaf.shape[1:] for leaf in leaves), is_data)
    if like is not None:
        _check_layout(layout, like, name)
    _check_rows(leaves, names)
    names = list(itertools.compress(names, is_data))
    leaves = list(map(checks.as_numbers, itertools.compress(leaves, is_data), names))
    if alpha is not None:
        _check_not_a_list_of_rows(tree, len(leaves[0]), alpha)
        _check_resolution(leaves, names, alpha, weights)
    if not any(isinstance(leaf, Array) for leaf in leaves):
        common: Any = np.float64 if any(is_wide(leaf.dtype) for leaf in leaves) else np.float32
        # Rows to be decoded have been checked. A list keeps its precision, so that it can be.
        common = common if alpha is None else working_dtype(np.dtype(common))
        with np.errstate(over="ignore"):
            return np.hstack(_as_matrices(leaves), dtype=common, casting="unsafe"), layout
    dtype = functools.reduce(np.promote_types, (working_dtype(leaf.dtype) for leaf in leaves))
    arrays = [on_device(leaf, dtype) for leaf in leaves]
    sharding = _by_rows(arrays)
    if sharding is None:
        return _join(arrays), layout
    if not any(map(checks.is_traced, arrays)):
        return _join(jax.device_put(arrays, sharding)), layout
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        return _join(jax.sharding.reshard(arrays, sharding)), layout
