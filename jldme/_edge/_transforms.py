"""How the compiled programs behave under vmap, grad and explicit sharding."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import sequential_vmap
from jax.sharding import AxisType, NamedSharding, PartitionSpec

T = TypeVar("T")


@jax.custom_jvp
def _constant(arguments: Any) -> Any:
    return arguments


@_constant.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "jldme's searches and solvers are not differentiable. Pass jax.lax.stop_gradient(X), and"
        " differentiate a mean over the rows that jldme.assign labels, or a function of the weights."
    )


def run(program: Callable[..., T], *arguments: Any, one_at_a_time: bool = False) -> T:
    """Call a program of data-dependent loops from inside `jax.jit`.

    In lockstep under `vmap`, every member would hold its own centred copy of X and wait for the
    slowest in every loop. `one_at_a_time` avoids both.
    """
    arguments = _constant(arguments)
    if one_at_a_time:
        program = sequential_vmap(program)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None:
        return program(*arguments)
    # Explicit sharding would ask for an annotation on every gather, so the compiler decides.
    replicated = NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(program, out_sharding=replicated)(*arguments)
