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

# The largest programs take about 1,200 mappings, and a decoding uses up to four small ones.
MOST_PROGRAMS = 32


@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable[..., T], settings: tuple, signature: Hashable) -> Callable[..., T]:
    def program(*arguments: Any) -> T:
        return function(*arguments, **dict(settings))

    program.__name__ = function.__name__
    return jax.jit(program)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`. Positional arguments are traced, and keyword arguments are static."""

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Hashable) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves))
        return _program(function, tuple(settings.items()), signature)(*arguments)

    return call
