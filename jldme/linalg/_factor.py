"""Factorisations, made safe for accelerators.

LAPACK scales its input and ends on NaN. A TPU's routines do neither, and its QR breaks down without
full rank. So off a CPU they see only finite values of size at most 1, and NaN is put back afterwards.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_scale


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
    """Ascending eigenvalues, and their vectors. There may be leading axes."""
    plain = functools.partial(jnp.linalg.eigh, symmetrize_input=symmetrize)

    def guarded(matrix: Array) -> tuple[Array, Array]:
        tame, scale = _tamed(matrix, (-2, -1))
        values, vectors = plain(tame)
        return scale[..., 0] * values, vectors + 0 * scale

    return lax.platform_dependent(matrix, cpu=lambda A: tuple(plain(A)), default=guarded)


def orthonormal(block: Array) -> Array:
    """The Q of a QR factorisation."""

    def guarded(block: Array) -> Array:
        tame, scale = _tamed(block, (0,))
        return jnp.linalg.qr(_nudged(tame))[0] + 0 * scale[0, 0]

    return lax.platform_dependent(block, cpu=lambda A: jnp.linalg.qr(A)[0], default=guarded)


def triangular(block: Array) -> Array:
    """Its R."""

    def plain(block: Array) -> Array:
        return jnp.linalg.qr(block, mode="r")

    def guarded(block: Array) -> Array:
        tame, scale = _tamed(block, (0,))
        return plain(_nudged(tame)) * scale

    return lax.platform_dependent(block, cpu=plain, default=guarded)


def cholesky(matrix: Array) -> Array:
    """The lower factor."""
    plain = functools.partial(lax.linalg.cholesky, symmetrize_input=False)

    def guarded(matrix: Array) -> Array:
        tame, scale = _tamed(matrix, (0, 1))
        return plain(tame) * jnp.sqrt(scale)

    return lax.platform_dependent(matrix, cpu=plain, default=guarded)
