"""Factorisations, made safe for accelerators and for calls from several threads.

LAPACK scales its input and ends on NaN. A TPU's routines do neither, and its QR breaks down without
full rank. So off a CPU they see only finite values of size at most 1, and NaN is put back afterwards.

On a CPU, JAX hands a batch of matrices to XLA's thread pool, and waits for them on a thread of that
same pool. A few calls at once can then leave no thread to do the work. So there a batch is a loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, matmul

# A loop's counter would double the operations of each small factorisation, so a batch of up to this
# many is written out.
_FEW_MATRICES = 8


def _one_by_one(plain: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which under `vmap` takes one member at a time."""
    batchable = custom_vmap(plain)

    @batchable.def_vmap
    def rule(size: int, batched: list[bool], *matrices: Array) -> tuple[Any, Any]:
        def member(_: None, i: Array) -> tuple[None, Any]:
            pairs = zip(matrices, batched, strict=True)
            return None, batchable(*(x[i] if has_axis else x for x, has_axis in pairs))

        _, results = lax.scan(member, None, jnp.arange(size), unroll=size <= _FEW_MATRICES)
        return results, jax.tree.map(lambda _: True, results)

    # A custom batching rule has no derivative in reverse mode.
    differentiable = jax.custom_jvp(batchable)
    differentiable.defjvp(functools.partial(jax.jvp, plain))
    return differentiable


def _by_platform(plain: Callable[..., Any], guarded: Callable[..., Any], *matrices: Array) -> Any:
    return lax.platform_dependent(*matrices, cpu=_one_by_one(plain), default=guarded)


def _tamed(matrix: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """The matrix over its largest entries along these axes, and those; NaN if any is not finite."""
    finite = jnp.isfinite(matrix).all((-2, -1), keepdims=True)
    matrix = jnp.where(finite, matrix, 0)
    scale = as_scale(jnp.abs(matrix).max(axes, keepdims=True))
    return matrix / scale, jnp.where(finite, scale, jnp.nan)


def _nudged(matrix: Array) -> Array:
    """Dependent columns become independent, by a change of the size of their rounding."""
    return matrix + 4 * jnp.finfo(matrix.dtype).eps * jnp.eye(
        len(matrix), matrix.shape[1], dtype=matrix.dtype
    )


def eigh(matrix: Array, symmetrize: bool = False) -> tuple[Array, Array]:
    """Ascending eigenvalues, and their vectors."""

    def plain(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=symmetrize)
        return values, vectors

    def guarded(matrix: Array) -> tuple[Array, Array]:
        tame, scale = _tamed(matrix, (-2, -1))
        values, vectors = plain(tame)
        return scale[..., 0] * values, vectors + 0 * scale

    return _by_platform(plain, guarded, matrix)


def orthonormal(block: Array) -> Array:
    """The Q of a QR factorisation."""

    def guarded(block: Array) -> Array:
        tame, scale = _tamed(block, (0,))
        return jnp.linalg.qr(_nudged(tame))[0] + 0 * scale[0, 0]

    return _by_platform(lambda block: jnp.linalg.qr(block)[0], guarded, block)


def triangular(block: Array) -> Array:
    """Its R."""

    def plain(block: Array) -> Array:
        return jnp.linalg.qr(block, mode="r")

    def guarded(block: Array) -> Array:
        tame, scale = _tamed(block, (0,))
        return plain(_nudged(tame)) * scale

    return _by_platform(plain, guarded, block)


def cholesky(matrix: Array) -> Array:
    """The lower factor."""

    def plain(matrix: Array) -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    def guarded(matrix: Array) -> Array:
        tame, scale = _tamed(matrix, (0, 1))
        return plain(tame) * jnp.sqrt(scale)

    return _by_platform(plain, guarded, matrix)


def triangular_solve(matrix: Array, block: Array, **options: bool) -> Array:
    """As `lax.linalg.triangular_solve`."""

    def plain(matrix: Array, block: Array) -> Array:
        return lax.linalg.triangular_solve(matrix, block, **options)

    return _by_platform(plain, plain, matrix, block)


def lower_inverse(lower: Array) -> Array:
    """The inverse of a small lower triangular matrix, by products alone.

    From the inverses of two blocks A and D on the diagonal, the block C below A gives `-D^-1 C A^-1`. So
    each step doubles the size of the blocks. On a CPU a triangular solve would wake LAPACK's own
    threads, which then spin beside XLA's, and nearly double the time of a loop that calls it.
    """
    places = jnp.arange(len(lower))

    def double(step: Array, inverse: Array) -> Array:
        in_paired_blocks = (places[:, None] ^ places[None]) >> step == 1
        return inverse - matmul(inverse, matmul(jnp.where(in_paired_blocks, lower, 0), inverse))

    steps = (len(lower) - 1).bit_length()
    return loops.fori_loop(0, steps, double, jnp.diag(1 / jnp.diag(lower)))


@record
class _Shifted:
    """The factor `lower` of `gram + shift I`."""

    lower: Array
    shift: Array


def shifted_cholesky(gram: Array) -> Array:
    """The factor for the least shift among `16^i eps` that outweighs the rounding of a Gram matrix.

    Its vectors are no longer than about 1. In exact arithmetic every squared pivot is at least the
    shift, and that is the test.
    """

    def too_small(last: _Shifted) -> Array:
        return ~(jnp.square(jnp.diag(last.lower)) >= last.shift / 2).all() & (last.shift < 1)

    def next_shift(last: _Shifted) -> _Shifted:
        shift = 16 * last.shift
        lower = cholesky(gram + shift * jnp.eye(len(gram), dtype=gram.dtype))
        return _Shifted(lower=lower, shift=shift)

    eps = jnp.asarray(jnp.finfo(gram.dtype).eps, gram.dtype)
    start = _Shifted(lower=jnp.zeros_like(gram), shift=eps / 16)
    return loops.while_loop(too_small, next_shift, start).lower
