"""The one way that states and results are declared."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jldme import _loops

T = TypeVar("T")

# The values that a processor's cache holds.
CACHE = 2**19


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


@record
class _Turn:
    """Whether the turn is still `due`, and the `result` if it is not."""

    due: jax.Array
    result: Any


def when(condition: jax.Array, compute: Callable[[Any], T], operand: Any, otherwise: T) -> T:
    """`compute(operand)` if the condition holds, as a loop of at most one turn.

    Unlike `lax.cond` it does not copy `otherwise`, and under `vmap` it is skipped if no member needs it.
    XLA hoists out of the loop whatever does not depend on the operand, which should be small.
    """

    def turn(state: _Turn) -> _Turn:
        argument = choose(state.due, operand, jax.tree.map(jnp.zeros_like, operand))
        return _Turn(due=~state.due, result=compute(argument))

    start = _Turn(due=condition, result=otherwise)
    return _loops.while_loop(lambda state: state.due, turn, start).result


def _unspent(leaf: jax.Array) -> jax.Array:
    """JAX's check for reuse takes a barrier for a use of any key that passes it."""
    return jax.random.clone(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def update_if(condition: jax.Array, update: Callable[..., T], state: T, *given: Any) -> T:
    """`update(*given, state)` likewise. Nothing that depends on these arguments is hoisted."""

    def turn(last: _Turn) -> _Turn:
        arguments = jax.tree.map(_unspent, (*given, last.result))
        _, arguments = jax.lax.optimization_barrier((last.due, arguments))
        return _Turn(due=~last.due, result=update(*arguments))

    return _loops.while_loop(lambda last: last.due, turn, _Turn(due=condition, result=state)).result


def take(records: T, index: Any) -> T:
    """Index the leading axis of every field."""
    return jax.tree.map(lambda field: field[index], records)


def put(records: T, index: Any, value: T) -> T:
    """Set one place on the leading axis of every field."""
    return jax.tree.map(lambda field, new: field.at[index].set(new), records, value)


def map_in_batches(function: Callable[[Any], T], items: Any, size: int) -> T:
    """`lax.map` of a function that handles `size` values, in batches that fit in a cache.

    The batches are equal, so that the function is compiled only once.
    """
    count = len(jax.tree.leaves(items)[0])
    batches = math.ceil(count / max(CACHE // size, 1))
    if batches == 1:
        return jax.vmap(function)(items)
    batch = math.ceil(count / batches)
    index = jnp.arange(batches * batch).reshape(batches, batch) % count
    results = jax.lax.map(lambda places: jax.vmap(function)(take(items, places)), index)
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:count], results)


def zeros_like_result(function: Any, *args: Any) -> Any:
    """A placeholder for `function(*args)`, so that a loop compiles the function only once."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))
