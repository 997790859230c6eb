"""Loops. Those of `jax.lax` are made fit for `shard_map`.

There a loop's state must start out varying over every mesh axis that it will come to vary over.
Ours start from constants, so they are cast first.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal.records import put, record, take

T = TypeVar("T")

# The values that a processor's cache holds.
CACHE = 2**19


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
    """The step and state to loop with. `trial(step, state)` computes all that an iteration does."""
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


def scan(step: Callable[[T, Array], tuple[T, Any]], state: T, items: Array) -> tuple[T, Any]:
    step, state = _prepared(step, state, lambda step, s: step(s, items[0]))
    return lax.scan(step, state, items)


def key_at(keys: Array, step: Any) -> Array:
    """The key of one step. JAX's check for reuse cannot see that the steps differ."""
    return jax.random.clone(keys)[step]


@record
class _Update:
    """Whether the update is still `due`, and the `state`."""

    due: Array
    state: Any


def update_if(condition: Array, update: Callable[..., T], state: T, *given: Any) -> T:
    """`update(*given, state)` if the condition holds, as a loop of at most one iteration.

    Unlike `lax.cond` it does not copy the state, and under `vmap` it is skipped if no member needs
    it. XLA hoists out of the loop whatever does not depend on these arguments.
    """

    def unspent(leaf: Array) -> Array:
        # JAX's check for reuse takes a barrier for a use of any key that passes it.
        return jax.random.clone(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf

    def once(last: _Update) -> _Update:
        arguments = jax.tree.map(unspent, (*given, last.state))
        _, arguments = lax.optimization_barrier((last.due, arguments))
        return _Update(due=~last.due, state=update(*jax.tree.map(unspent, arguments)))

    return while_loop(lambda last: last.due, once, _Update(due=condition, state=state)).state


def map_in_batches(
    function: Callable[[Any], T], items: Any, size: int, used: Array | None = None
) -> T:
    """`lax.map` of a function that handles `size` values, in batches that fit in a cache.

    The batches are equal, so that the function is compiled only once. Items beyond the first `used`
    may be given zeros for a result.
    """
    count = len(jax.tree.leaves(items)[0])
    batches = math.ceil(count / max(CACHE // size, 1))
    if batches == 1:
        return jax.vmap(function)(items)
    batch = math.ceil(count / batches)
    index = jnp.arange(batches * batch).reshape(batches, batch) % count

    @jax.jit
    def run(places: Array) -> T:
        return jax.vmap(function)(take(items, places))

    blank = zeros_like_result(run, index[0])
    results = jax.tree.map(lambda x: jnp.broadcast_to(x, (batches, *x.shape)), blank)
    needed = batches if used is None else -(-used // batch)
    results = fori_loop(0, needed, lambda i, done: put(done, i, run(index[i])), results)
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:count], results)


def zeros_like_result(function: Any, *args: Any) -> Any:
    """A placeholder for `function(*args)`, so that a loop compiles the function only once."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))
