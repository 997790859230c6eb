"""JAX's loops, made fit for `shard_map`.

There a loop's state must start out varying over every mesh axis that it will come to vary over.
Ours start from constants, so they are cast first. Elsewhere these are the loops of `jax.lax`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def _axes(types: Any) -> frozenset:
    """The mesh axes that any of these types varies over. JAX 0.10 renamed the attribute."""
    each = (t.manual_axis_type.varying if hasattr(t, "manual_axis_type") else t.vma for t in types)
    return frozenset().union(*each)


def _varying(state: T, axes: frozenset) -> T:
    def cast(leaf: Any) -> Array:
        missing = tuple(sorted(axes - _axes([jax.typeof(leaf)])))
        if hasattr(lax, "pcast"):
            return lax.pcast(jnp.asarray(leaf), missing, to="varying")
        return lax.pvary(jnp.asarray(leaf), missing)  # type: ignore[attr-defined]  # Before JAX 0.8.2.

    return jax.tree.map(cast, state)


def _prepared(step: Callable[..., Any], state: T, trial: Callable[..., Any]) -> tuple[Any, T]:
    """The step and state to loop with. `trial(step, state)` computes all that a turn does."""
    manual = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not manual or not _axes([jax.typeof(_varying(0, manual))]):
        return step, state
    axes = _axes(map(jax.typeof, jax.tree.leaves(state)))
    if axes != manual:
        step = jax.jit(step)  # If the trial changes no type, the loop reuses its trace.
        axes |= _axes(jax.make_jaxpr(lambda s: trial(step, s))(_varying(state, axes)).out_avals)
    return step, _varying(state, axes)


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    step, state = _prepared(step, state, lambda step, s: (going(s), step(s)))
    return lax.while_loop(going, step, state)


def fori_loop(start: Any, stop: Any, step: Callable[[Any, T], T], state: T) -> T:
    step, state = _prepared(step, state, lambda step, s: (stop, step(start, s)))
    return lax.fori_loop(start, stop, step, state)


def scan(
    step: Callable[[T, Array], tuple[T, Any]], state: T, items: Array, unroll: bool = False
) -> tuple[T, Any]:
    step, state = _prepared(step, state, lambda step, s: step(s, items[0]))
    return lax.scan(step, state, items, unroll=unroll)
