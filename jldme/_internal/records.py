"""How states and results are declared. Those that users get print briefly, and can be exported."""

import collections
import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jldme._status import Status

T = TypeVar("T")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen pytree dataclass. Keyword-only, so that fields can be added."""
    frozen = dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def choose(condition: Any, yes: T, no: T) -> T:
    """`jnp.where` over records. The condition's axes are the leading axes of every field."""

    def where(a: jax.Array, b: jax.Array) -> jax.Array:
        padding = (1,) * (jnp.ndim(a) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + padding), a, b)

    return jax.tree.map(where, yes, no)


def take(records: T, index: Any) -> T:
    """Index the leading axis of every field."""
    return jax.tree.map(lambda field: field[index], records)


def put(records: T, index: Any, value: T) -> T:
    """Set one place, which must exist, on the leading axis of every field."""
    update = functools.partial(
        lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(update, records, value)


_NAMES = {code.value: code.name for code in Status}
# The sizes of a longer batch are abridged.
_LONGEST = 8


def _brief(name: str, value: Any) -> str:
    """A scalar's value, a status by name, and only the type of anything larger."""
    leaves = jax.tree.leaves(value)
    if not hasattr(value, "shape"):
        return f"<{type(value).__name__} of {len(leaves)} arrays>" if leaves[1:] else repr(value)
    known = isinstance(value, np.ndarray | np.generic) or (
        isinstance(value, jax.Array)
        and not isinstance(value, jax.core.Tracer)
        and (value.is_fully_addressable or value.is_fully_replicated)
    )
    if known and name == "status":
        counts = collections.Counter(_NAMES.get(x, x) for x in np.ravel(value).tolist())
        return " + ".join(f"{n} {code}" if value.ndim else f"{code}" for code, n in counts.items())
    if known and (name == "size" or not value.ndim):
        return np.array2string(np.asarray(value), precision=4, threshold=_LONGEST)
    return f"{value.dtype}[{','.join(map(str, value.shape))}]"


def _summary(self: Any) -> str:
    """The first array, and all the scalars and records."""
    fields = {name: x for name, x in vars(self).items() if name != "plan"}
    batch = getattr(fields.get("status"), "ndim", 0)
    large = [
        name
        for name, value in fields.items()
        if not isinstance(value, int | float) and getattr(value, "ndim", batch + 1) > batch
    ]
    shown = [f"{name}={_brief(name, x)}" for name, x in fields.items() if name not in large[1:]]
    return f"{type(self).__name__}({', '.join(shown + ['...'] * bool(large[1:]))})"


def _stored_fields(self: Any) -> dict[str, Any]:
    """The state for a pickle. JAX would narrow its own 64-bit arrays if that mode were then off."""

    def kept(x: Any) -> Any:
        concrete = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return np.asarray(x) if concrete and x.dtype in (np.float64, np.int64) else x

    return {name: jax.tree.map(kept, field) for name, field in vars(self).items()}


@dataclass_transform(frozen_default=True, kw_only_default=True)
def public_record(cls: type[T]) -> type[T]:
    """Like `record`. The class's name is written into exported programs, so it must not change."""
    cls = record(cls)
    cls.__repr__ = _summary  # type: ignore[method-assign]
    cls.__getstate__ = _stored_fields  # type: ignore[method-assign]
    if any(field.metadata.get("static") for field in dataclasses.fields(cls)):  # type: ignore[arg-type]
        return cls  # Its settings may hold functions, which cannot be serialised.
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jldme.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
