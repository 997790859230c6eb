"""From a pytree with rows on every leading axis to a matrix, and back."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jldme._internal import inputs
from jldme._internal.programs import compiled
from jldme._internal.rows import Rows, is_wide, on_device, working_dtype


@dataclasses.dataclass(frozen=True)
class Layout:
    """A tree's `structure`, and its leaves' `paths` and `shapes` without the leading axis."""

    structure: Any
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, rows: Array) -> Any:
        return jax.tree.unflatten(self.structure, _split(rows, shapes=self.shapes))


@compiled
def _split(rows: Array, *, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    pieces = jnp.split(rows, list(itertools.accumulate(map(math.prod, shapes)))[:-1], axis=1)
    return [piece.reshape(len(rows), *shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _check_rows(leaves: list[Rows], names: list[str]) -> None:
    counts = [len(leaf) for leaf in leaves if leaf.ndim]
    usual = max(counts, key=counts.count, default=None)
    for leaf, name in zip(leaves, names, strict=True):
        if not leaf.ndim:
            raise ValueError(
                f"{name} is a scalar. Every leaf needs the rows on its leading axis: stack single"
                " trees with jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)."
            )
        if len(leaf) != usual:
            other = next(o for o, x in zip(names, leaves, strict=True) if x.shape[:1] == (usual,))
            raise ValueError(
                f"{name} has {len(leaf)} rows, but {other} has {usual}. Every leaf needs the same"
                " rows on its leading axis."
            )


def _check_layout(layout: Layout, like: Layout, name: str) -> None:
    if layout.structure != like.structure:
        faults = [f"{name}{path} is missing" for path in like.paths if path not in layout.paths]
        faults += [f"{name}{path} is extra" for path in layout.paths if path not in like.paths]
        fault = ", ".join(faults) or f"it is {layout.structure}, not {like.structure}"
        raise ValueError(f"{name} must be a tree like candidates.means, but {fault}.")
    for path, shape, wanted in zip(layout.paths, layout.shapes, like.shapes, strict=True):
        if shape != wanted:
            raise ValueError(
                f"The rows of {name}{path} have shape {shape}, but those of candidates.means{path}"
                f" have {wanted}. They must match. For a single row, add a leading axis."
            )


def _by_rows(leaves: list[Array]) -> NamedSharding | None:
    """A sharding of the rows alone, on the leaves' mesh. `None` leaves it to the compiler."""
    shardings: list[Any] = [
        jax.typeof(leaf).sharding if inputs.is_traced(leaf) else leaf.sharding for leaf in leaves
    ]
    meshed = [s for s in shardings if isinstance(s, NamedSharding) and not s.mesh.empty]
    if any(map(inputs.is_traced, leaves)):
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


def flatten(tree: Any, name: str, like: Layout | None = None) -> tuple[Rows, Layout]:
    """The `(n, d)` matrix of the tree's rows, and its layout, which must be `like` if given."""
    located, structure = jax.tree.flatten_with_path(tree)
    if not located:
        raise ValueError(f"{name} has no leaves. Pass a tree of arrays.")
    paths = tuple(jax.tree_util.keystr(path) for path, _ in located)
    names = [name + path for path in paths]
    leaves = [inputs.as_numbers(x, own) for (_, x), own in zip(located, names, strict=True)]
    layout = Layout(structure, paths, tuple(leaf.shape[1:] for leaf in leaves))
    if like is not None:
        _check_layout(layout, like, name)
    _check_rows(leaves, names)
    if not any(isinstance(leaf, Array) for leaf in leaves):
        # They keep their precision, so that the cast to the working type can be checked.
        common = np.float64 if any(is_wide(leaf.dtype) for leaf in leaves) else np.float32
        return np.hstack(_as_matrices(leaves), dtype=common, casting="unsafe"), layout
    dtype = functools.reduce(np.promote_types, (working_dtype(leaf.dtype) for leaf in leaves))
    arrays = [on_device(leaf, dtype) for leaf in leaves]
    sharding = _by_rows(arrays)
    if sharding is None:
        return _join(arrays), layout
    if not any(map(inputs.is_traced, arrays)):
        return _join(jax.device_put(arrays, sharding)), layout
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        return _join(jax.sharding.reshard(arrays, sharding)), layout
