"""Symmetric operators: a dense matrix, or a function that multiplies a block of columns."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import gaussian, matmul

Operator: TypeAlias = Array | Callable[[Array], Array]


def apply(operator: Operator, block: Array) -> Array:
    """The product with a `(d, b)` block."""
    return operator(block) if callable(operator) else matmul(operator, block)


def scaled(operator: Operator, factor: Array) -> Operator:
    """A multiple of an operator, in the same form."""
    return (lambda block: factor * operator(block)) if callable(operator) else factor * operator


def gram(rows: Array, weights: Array) -> Array:
    """`sum_i weights[i] rows[i] rows[i]^T`."""
    return matmul((weights[:, None] * rows).T, rows)


def second_moment(rows: Any, weights: Array, dense: bool) -> Operator:
    """`gram(rows, weights)`, as an array or as a function."""
    if dense:
        return gram(rows, weights)

    def product(block: Array) -> Array:
        # Y^T X is several times faster on a CPU than X^T Y, which XLA would turn it into.
        left = lax.optimization_barrier((weights[:, None] * matmul(rows, block)).T)
        return lax.optimization_barrier(matmul(left, rows)).T

    return product


def project_out(basis: Array, block: Array) -> Array:
    """The part of a block that is orthogonal to the orthonormal columns of `basis`."""
    return block - matmul(basis, matmul(basis.T, block))


def deflated(operator: Operator, basis: Array) -> Operator:
    """The operator compressed to the complement of `basis`."""
    return lambda block: project_out(basis, apply(operator, project_out(basis, block)))


def gaussian_block(key: Array, like: Array, columns: int) -> Array:
    """Standard normal columns with the height and type of `like`."""
    return gaussian(key, (like.shape[0], columns), jnp.result_type(like))
