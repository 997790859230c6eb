"""The records that users get: they print briefly, and `jax.export` can serialise them."""

import collections
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jldme._record import record
from jldme._status import Status

T = TypeVar("T")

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
    fields = vars(self)
    batch = getattr(fields.get("status"), "ndim", 0)
    large = [
        name
        for name, value in fields.items()
        if not isinstance(value, int | float) and getattr(value, "ndim", batch + 1) > batch
    ]
    shown = [f"{name}={_brief(name, x)}" for name, x in fields.items() if name not in large[1:]]
    return f"{type(self).__name__}({', '.join(shown + ['...'] * bool(large[1:]))})"


@dataclass_transform(frozen_default=True, kw_only_default=True)
def public_record(cls: type[T]) -> type[T]:
    """Like `record`. The class's name is written into exported programs, so it must not change."""
    cls = record(cls)
    cls.__repr__ = _summary  # type: ignore[method-assign]
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jldme.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
