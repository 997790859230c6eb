"""A bounded cache of compiled programs.

`jax.jit` keeps every program for as long as the function lives. Each takes hundreds of memory
mappings, and Linux ends a process at 65,530. So every signature gets a function of its own, and
those that have not been used for longest are let go. JAX's own caches are never touched.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# A decoding uses five programs. The largest takes about 1,000 mappings, and the rest as many in all.
MOST_PROGRAMS = 32
# Our programs are many small kernels. These options halve the time that XLA spends on them for a
# CPU, and leave their speed as it is.
_QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# This one saves the most, but turns a scatter into a loop over its rows.
_WITHOUT_SCATTERS = {"xla_cpu_use_fusion_emitters": False}


def is_direct(*arguments: Any) -> bool:
    """Whether the host can run programs on these arguments one by one, and see the results."""
    # Under `jit` even a constant comes back traced, though no argument is.
    leaves = [*jax.tree.leaves(arguments), jax.device_put(0)]
    return jax.sharding.get_abstract_mesh().empty and not any(
        isinstance(leaf, jax.core.Tracer)
        or (isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1)
        for leaf in leaves
    )


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.lru_cache(MOST_PROGRAMS)
def _program(
    function: Callable[..., T], settings: tuple, options: tuple, signature: Hashable
) -> Callable[..., T]:
    def program(*arguments: Any) -> T:
        return function(*arguments, **dict(settings))

    program.__name__ = function.__name__
    known = {name: value for name, value in options if _is_known(name, value)}
    return jax.jit(program, compiler_options=known or None)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`. Positional arguments are traced, and keyword arguments are static.

    The keyword `scatters=True` is not passed on. It says that the program scatters many rows.
    """

    @functools.wraps(function)
    def call(*arguments: Any, scatters: bool = False, **settings: Hashable) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        signature, options = (structure, tuple(map(jax.typeof, leaves))), {}
        # Only an outermost `jit` may have options.
        if is_direct(leaves):
            # An explicit transfer is allowed under `jax.transfer_guard`.
            leaves = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
            if jax.default_backend() == "cpu":
                options = _QUICK_TO_COMPILE | ({} if scatters else _WITHOUT_SCATTERS)
        program = _program(function, tuple(settings.items()), tuple(options.items()), signature)
        return program(*jax.tree.unflatten(structure, leaves))

    return call
