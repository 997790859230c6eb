"""A bounded cache of compiled programs.

`jax.jit` keeps every program for as long as the function lives. Each takes hundreds of memory
mappings, and Linux ends a process at 65,530. So every signature gets a function of its own, and
those that have not been used for longest are let go. JAX's own caches are never touched.
"""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jldme._internal import loops

T = TypeVar("T")

# A decoding uses about a dozen programs, which take about 2,500 mappings in all. So this many serve a
# sweep over alpha from 0.02 to 1, and leave the user more than half of the mappings.
MOST_PROGRAMS = 128
# This pass is slow on nested loops, and finds little to move out of ours.
_HOISTING = "while-loop-invariant-code-motion"
# Our programs are many small kernels. These options halve the time that XLA spends on them for a
# CPU, and leave their speed as it is.
_QUICK_TO_COMPILE = {
    "xla_disable_hlo_passes": _HOISTING,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# This one saves the most, but turns a scatter into a loop over its places.
_WITHOUT_LONG_SCATTERS, _LONG_SCATTER = {"xla_cpu_use_fusion_emitters": False}, 2**11
# XLA sums by a tree of kernels, or by a library. One kernel of its own is quicker for so many terms,
# and exact enough.
_LONG_SUM = 2**12
_WITHOUT_LONG_SUMS = {
    "xla_disable_hlo_passes": f"{_HOISTING},tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT",
}
# Without optimisation a program compiles three times as fast and runs five times as slowly, which
# is a few milliseconds if it goes only a few times over so many values.
_UNOPTIMISED, _FEW_VALUES = {"xla_backend_optimization_level": 0}, 2**18
# A program cannot be interrupted. One that goes a few times over so many values takes about a second.
_CHUNK = 2**28


def is_abstract(value: Any) -> bool:
    """Whether any array in a pytree is only a shape, as it is while programs are compiled ahead."""
    return any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(value))


def is_direct(*arguments: Any) -> bool:
    """Whether this is a *direct call*, in which the host runs programs one by one and sees the results.

    Any other call must be traced into one program. That is so under `jit`, `vmap` or `shard_map`, and
    for data that spans several devices.
    """
    leaves = jax.tree.leaves(arguments)
    has_tracer = any(isinstance(x, jax.core.Tracer) for x in leaves)
    # A caller's `jit` may close over all of our arguments, so that none is traced. But a new array is.
    under_jit = isinstance(jax.device_put(0), jax.core.Tracer)
    under_mesh = not jax.sharding.get_abstract_mesh().empty
    if has_tracer or under_jit or under_mesh:
        return False
    return all(x.sharding.num_devices == 1 for x in leaves if isinstance(x, jax.Array))


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """XLA's options come and go, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _operations(jaxpr: Any) -> Iterator[Any]:
    for operation in jaxpr.eqns:
        yield operation
        for inner in jax.tree.leaves(list(operation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _operations(inner)


def _cpu_options(jaxpr: Any, brief: bool) -> dict[str, Any]:
    """The shortcuts that the compiler may take with this program."""
    scatter = terms = values = 0
    for operation in _operations(jaxpr):
        name, arguments = operation.primitive.name, [x.aval for x in operation.invars]
        values = max([values, *(getattr(x, "size", 0) for x in arguments)])
        if name.startswith("scatter"):
            scatter = max(scatter, math.prod(arguments[1].shape[:-1]))
        if name == "reduce_sum" and jnp.issubdtype(arguments[0].dtype, jnp.floating):
            terms = max(terms, math.prod(arguments[0].shape[i] for i in operation.params["axes"]))
    options = (
        _QUICK_TO_COMPILE
        | (_WITHOUT_LONG_SCATTERS if scatter <= _LONG_SCATTER else {})
        | (_WITHOUT_LONG_SUMS if terms <= _LONG_SUM else {})
        | (_UNOPTIMISED if brief and scatter <= _LONG_SCATTER and values <= _FEW_VALUES else {})
    )
    if _are_known(*(_QUICK_TO_COMPILE | _WITHOUT_LONG_SCATTERS | _WITHOUT_LONG_SUMS).items()):
        return options
    return {name: value for name, value in options.items() if _are_known((name, value))}


@dataclasses.dataclass
class _Program:
    """A function for one signature.

    Attributes:
        function: Of the traced arguments alone.
        jitted: The same under `jax.jit`, from its first use on.
        results: Their shapes, if it was compiled ahead.
        compiler: The thread that does so.
    """

    function: Callable
    jitted: Any = None
    results: Any = None
    compiler: threading.Thread | None = None


@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable, settings: tuple, signature: Hashable) -> _Program:
    def program(*arguments: Any) -> Any:
        return function(*arguments, **dict(settings))

    program.__name__ = getattr(function, "__name__", "program")
    return _Program(program)


def _compile(lowered: Any) -> None:
    # If this fails, so will the real call, and raise the error.
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        lowered.compile()


class compiled(Generic[T]):
    """Like `jax.jit`. Positional arguments are traced, and keyword arguments are static.

    Given a `jax.ShapeDtypeStruct` among its arguments, it returns only shapes, and compiles ahead in
    the background. So the programs of one call are compiled side by side.
    """

    # Whether the function goes only a few times over its arrays.
    brief = False

    def __init__(self, function: Callable[..., T]) -> None:
        self.function = function

    def __call__(self, *arguments: Any, **settings: Hashable) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        direct = is_direct(leaves)
        signature = direct, structure, tuple(map(jax.typeof, leaves))
        program = _program(self.function, tuple(settings.items()), signature)
        if program.jitted is None:
            jitted = jax.jit(program.function)
            # Only an outermost `jit` may have options. It reuses the trace.
            if direct and jax.default_backend() == "cpu":
                options = _cpu_options(jitted.trace(*arguments).jaxpr, self.brief)
                jitted = jax.jit(program.function, compiler_options=options)
            program.jitted = jitted
        if is_abstract(leaves):
            if program.results is None:
                program.results = program.jitted.eval_shape(*arguments)
                lowered = program.jitted.lower(*arguments)
                program.compiler = threading.Thread(target=_compile, args=(lowered,))
                program.compiler.start()
            return program.results
        if program.compiler:
            program.compiler.join()
        if direct:
            # An explicit transfer is allowed under `jax.transfer_guard`.
            leaves = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
        return program.jitted(*jax.tree.unflatten(structure, leaves))


class compiled_briefly(compiled[T]):
    """The same for a function that goes only a few times over its arrays."""

    brief = True


def compile_ahead(function: Callable[..., Any], *arguments: Any) -> None:
    """Walk through a direct call with shapes alone, which starts to compile all of its programs."""

    def shape_of(x: Any) -> Any:
        return jax.ShapeDtypeStruct(x.shape, x.dtype) if hasattr(x, "shape") else x

    # That would be in vain for arguments that are committed to a device.
    if not any(getattr(x, "committed", False) for x in jax.tree.leaves(arguments)):
        function(*jax.tree.map(shape_of, arguments))


def chunk_length(given: Any, items: int, work: float) -> int:
    """How many of so many items, each of which takes `work` values, go into one program."""
    return math.ceil(items / math.ceil(items * work / _CHUNK)) if is_direct(given) else items


def in_chunks(loop: Callable[[T, Any], T], state: T, rounds: int, work: float) -> T:
    """Run `loop(state, until)` up to that many rounds, each of which goes over `work` values.

    A direct call comes back to Python after each chunk of rounds, so that Ctrl-C ends the work.
    """
    if not is_direct(state) or is_abstract(state):
        return loop(state, np.int32(rounds))
    length = max(int(_CHUNK // work), 1)
    for start in range(0, rounds, length):
        state = jax.block_until_ready(loop(state, np.int32(start + length)))
    return state


def repeat(step: Callable[[T], T], state: T) -> T:
    """Apply a function that is made of programs while the state is `going`."""

    def going(state: Any) -> Any:
        return state.going

    if is_abstract(state):
        return step(state)
    if not is_direct(state):
        return loops.while_loop(going, step, state)
    while jax.device_get(going(state)):
        state = step(state)
    return state
