"""A bounded cache of compiled programs.

`jax.jit` keeps every program for as long as the function lives. Each takes hundreds of memory
mappings, and Linux ends a process at 65,530. So every signature gets a function of its own, and
those that have not been used for longest are let go. JAX's own caches are never touched.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax

T = TypeVar("T")

# A decoding uses up to ten programs, which take about 2,500 mappings in all.
MOST_PROGRAMS = 40
# Our programs are many small kernels. These options halve the time that XLA spends on them for a
# CPU, and leave their speed as it is.
_QUICK_TO_COMPILE = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# This one saves the most, but turns a scatter into a loop over its rows.
_WITHOUT_SCATTERS = {"xla_cpu_use_fusion_emitters": False}
# XLA sums by a tree of kernels. One kernel is exact enough for so many terms.
SHORT_SUM = 2**12
_WITH_SHORT_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# Without optimisation a program compiles three times as fast and runs five times as slowly, which
# is a few milliseconds if it goes over so many values only once.
FEW_VALUES = 2**18
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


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


@dataclasses.dataclass(frozen=True)
class Traits:
    """Whether a program `scatters` many rows, has only `short_sums`, or does `slight` work."""

    scatters: bool = False
    short_sums: bool = False
    slight: bool = False

    def cpu_options(self) -> dict[str, Any]:
        return (
            _QUICK_TO_COMPILE
            | ({} if self.scatters else _WITHOUT_SCATTERS)
            | (_WITH_SHORT_SUMS if self.short_sums else {})
            | (_UNOPTIMISED if self.slight else {})
        )


_USUAL = Traits()


@dataclasses.dataclass
class _Program:
    """A `jitted` function of one signature, and the shapes of its `results` once it is rehearsed."""

    jitted: Any
    results: Any = None


@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable, settings: tuple, options: tuple, signature: Hashable) -> _Program:
    def program(*arguments: Any) -> Any:
        return function(*arguments, **dict(settings))

    program.__name__ = function.__name__
    known = {name: value for name, value in options if _is_known(name, value)}
    return _Program(jax.jit(program, compiler_options=known or None))


class compiled(Generic[T]):
    """Like `jax.jit`. Positional arguments are traced, and keyword arguments are static.

    The keyword `traits` is not passed on. It says which shortcuts the compiler may take.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self.function = function

    def program(
        self, arguments: tuple, direct: bool, traits: Traits = _USUAL, **settings: Hashable
    ) -> _Program:
        leaves, structure = jax.tree.flatten(arguments)
        signature, options = (structure, tuple(map(jax.typeof, leaves))), {}
        # Only an outermost `jit` may have options.
        if direct and jax.default_backend() == "cpu":
            options = traits.cpu_options()
        return _program(self.function, tuple(settings.items()), tuple(options.items()), signature)

    def __call__(self, *arguments: Any, **settings: Any) -> T:
        direct = is_direct(arguments)
        if direct:
            # An explicit transfer is allowed under `jax.transfer_guard`.
            arguments = jax.tree.map(
                lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), arguments
            )
        return self.program(arguments, direct, **settings).jitted(*arguments)


@contextlib.contextmanager
def rehearsal() -> Iterator[Callable[..., Any]]:
    """Yields `call(function, ...)`, which returns only shapes, and compiles in the background.

    So the programs of a direct call are compiled side by side, while Python traces the next.
    """
    with concurrent.futures.ThreadPoolExecutor() as threads:

        def call(function: compiled, *arguments: Any, **settings: Any) -> Any:
            program = function.program(arguments, True, **settings)
            if program.results is None:
                program.results = program.jitted.eval_shape(*arguments)
                # If this fails, so will the real call, and raise the error.
                threads.submit(program.jitted.lower(*arguments).compile)
            return program.results

        yield call
