"""Positive semidefinite matrices that are stored without their d x d entries."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jldme._internal.records import public_record
from jldme._numerics import divide, matmul
from jldme.linalg._factor import triangular
from jldme.linalg._power import exact_eigenpairs


@public_record
class DiagonalMatrix:
    """The matrix with the `(d,)` array `diagonal` on its diagonal."""

    diagonal: Array

    def apply(self, block: Array) -> Array:
        """The product with a `(d,)` vector or a `(d, b)` block."""
        return self.diagonal.reshape((-1,) + (1,) * (jnp.ndim(block) - 1)) * block

    def dense(self) -> Array:
        """All `(d, d)` entries."""
        return jnp.diag(self.diagonal)

    def trace(self) -> Array:
        """The sum of the diagonal."""
        return self.diagonal.sum(-1)


@public_record
class FactoredMatrix:
    """The matrix `vectors @ diag(values) @ vectors.T + shift * I`.

    Attributes:
        vectors: `(d, c)`, not necessarily orthonormal.
        values: `(c,)`, non-negative.
        shift: A non-negative scalar.
    """

    vectors: Array
    values: Array
    shift: Array

    def apply(self, block: Array) -> Array:
        """The product with a `(d,)` vector or a `(d, b)` block."""
        weighted = self.vectors * self.values[None]
        return matmul(weighted, matmul(self.vectors.T, block)) + self.shift * block

    def dense(self) -> Array:
        """All `(d, d)` entries."""
        return self.apply(jnp.eye(len(self.vectors), dtype=self.vectors.dtype))

    def trace(self) -> Array:
        """The sum of the diagonal."""
        head = (jnp.square(self.vectors).sum(-2) * self.values).sum(-1)
        return head + self.shift * self.vectors.shape[-2]


def quadratic_forms(matrix: FactoredMatrix, coordinates: Array, squares: Array) -> Array:
    """`z^T matrix z` for rows z with these products with `matrix.vectors` and squared lengths."""
    return matmul(jnp.square(coordinates), matrix.values) + matrix.shift * squares


def times(matrix: DiagonalMatrix | FactoredMatrix, scale: Array) -> Any:
    if isinstance(matrix, DiagonalMatrix):
        return dataclasses.replace(matrix, diagonal=scale * matrix.diagonal)
    return dataclasses.replace(matrix, values=scale * matrix.values, shift=scale * matrix.shift)


def add(first: FactoredMatrix, second: FactoredMatrix, k: int | Array) -> FactoredMatrix:
    """The sum, at the width of one term and still with `norm <= trace / k`.

    It is exact for square factors. Otherwise the trace that does not fit goes to the shift.
    """
    dim, width = first.vectors.shape
    roots = jnp.hstack([term.vectors * jnp.sqrt(term.values)[None] for term in (first, second)])
    ones, shift = jnp.ones_like(first.values), first.shift + second.shift
    if width >= dim:
        return FactoredMatrix(vectors=triangular(roots.T).T, values=ones, shift=shift)
    gram = exact_eigenpairs(matmul(roots.T, roots))
    shift += jnp.maximum(gram.values[width:].sum(), 0) / dim
    trace = gram.values[:width].sum() + shift * dim
    k = jnp.asarray(k, shift.dtype)
    shift += divide(jnp.maximum(k * (gram.values[0] + shift) - trace, 0), dim - k)
    return FactoredMatrix(vectors=matmul(roots, gram.vectors[:, :width]), values=ones, shift=shift)
