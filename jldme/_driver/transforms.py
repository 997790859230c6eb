"""How programs are called: directly, or under jit, vmap, grad and explicit sharding."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jldme._driver.placement import working_dtype
from jldme._driver.programs import compile_ahead, compiled, is_direct
from jldme._driver.streamed import Streamed

T = TypeVar("T")


@jax.custom_jvp
def _constant(argument: Array) -> Array:
    return argument


@_constant.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "jldme's searches and solvers are not differentiable. Pass jax.lax.stop_gradient(X), and"
        " differentiate a mean over the rows that jldme.assign labels, or under a result's weights."
    )


def _is_floating(argument: Any) -> bool:
    return jnp.issubdtype(jax.typeof(argument).dtype, jnp.floating)


def _batched_by_platform(program: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap`, members go one by one on a CPU, and in lockstep elsewhere."""
    program = jax.jit(program)  # So that it is traced once.
    batchable = custom_vmap(program)

    @batchable.def_vmap
    def rule(size: int, batched: list, *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        one_by_one, lockstep = (jax.vmap(f, axes) for f in (sequential_vmap(program), program))
        result = lax.platform_dependent(*arguments, cpu=one_by_one, default=lockstep)
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def _run(program: Callable[..., T], *arguments: Any, lockstep: bool | None = True) -> T:
    """Call a program of data-dependent loops from inside `jax.jit`.

    In `lockstep` under `vmap` the members share their launches, but each holds its own scratch
    memory and waits for the slowest in every loop. `None` leaves that choice to the platform.
    """
    arguments = jax.tree.map(lambda x: _constant(x) if _is_floating(x) else x, arguments)
    if not lockstep:
        program = _batched_by_platform(program) if lockstep is None else sequential_vmap(program)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None:
        return program(*arguments)
    # Explicit sharding would ask for an annotation on every gather, so the compiler decides.
    replicated = NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(program, out_sharding=replicated)(*arguments)


@compiled
def in_one_program(
    *arguments: Any, function: Callable[..., T], lockstep: bool | None = True, **settings: Any
) -> T:
    """`function(*arguments, **settings)`, compiled as a whole."""
    return _run(functools.partial(function, **settings), *arguments, lockstep=lockstep)


def launch(
    function: Callable[..., T], *arguments: Any, lockstep: bool | None, **settings: Any
) -> T:
    """Call a function that is made of programs: one by one if the call is direct, or else as one."""
    if is_direct(arguments):
        compile_ahead(functools.partial(function, **settings), *arguments)
        return function(*arguments, **settings)
    arguments = tuple(
        x.load(working_dtype(x.dtype)) if isinstance(x, Streamed) else x for x in arguments
    )
    return in_one_program(*arguments, function=function, lockstep=lockstep, **settings)
