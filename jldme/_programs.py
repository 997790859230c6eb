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
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}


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
    function: Callable[..., T], settings: tuple, signature: Hashable, direct: bool
) -> Callable[..., T]:
    def program(*arguments: Any) -> T:
        return function(*arguments, **dict(settings))

    program.__name__ = function.__name__
    if not direct or jax.default_backend() != "cpu":
        return jax.jit(program)  # Only an outermost `jit` may have options.
    options = {name: value for name, value in _QUICK_TO_COMPILE.items() if _is_known(name, value)}
    return jax.jit(program, compiler_options=options)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`. Positional arguments are traced, and keyword arguments are static."""

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Hashable) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves))
        return _program(function, tuple(settings.items()), signature, is_direct(leaves))(*arguments)

    return call
