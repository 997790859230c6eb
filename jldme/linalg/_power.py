"""The power method, for one vector and for a block (the paper's section "Power Method Analysis").

`power_steps` is the only loop that takes powers of an operator. `power_method` and `pca` are the paper's
two algorithms on top of it, and are what the public functions of those names run. Two other methods
remain, since powers cannot do their jobs: `leading_pairs` for an operator with negative eigenvalues, and
`nystrom` where there is time for only one product.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import public_record, record
from jldme._numerics import divide, matmul, norm
from jldme.linalg._factor import cholesky, eigh, lower_inverse, orthonormal
from jldme.linalg._operator import Operator, apply


@public_record
class Eigenpairs:
    """Eigenvalues and eigenvectors, exact or approximate.

    Attributes:
        values: `(k,)`, largest first.
        vectors: `(d, k)`, orthonormal columns.
    """

    values: Array
    vectors: Array

    def top(self, count: int) -> "Eigenpairs":
        """The leading pairs."""
        return Eigenpairs(values=self.values[:count], vectors=self.vectors[:, :count])


def exact_eigenpairs(matrix: Array) -> Eigenpairs:
    values, vectors = eigh(matrix)
    return Eigenpairs(values=values[::-1], vectors=vectors[:, ::-1])


def unit_norm(block: Array) -> Array:
    """The block over its Frobenius norm. Unlike a QR factorisation, that keeps its columns' ratios."""
    return divide(block, norm(block.ravel()))


def power_steps(
    operator: Operator, start: Array, steps: int, normalise: Callable[[Array], Array] = unit_norm
) -> Array:
    """`A^steps start` for a `(d, b)` block, normalised after each product."""
    with jax.named_scope("PowerMethod"):
        return loops.fori_loop(0, steps, lambda _, block: normalise(apply(operator, block)), start)


def power_method(operator: Operator, start: Array, steps: int) -> Eigenpairs:
    """Algorithm PowerMethod: `v = A^t g / |A^t g|` for a `(d, 1)` start g, and the value `v^T A v`."""
    vector = power_steps(operator, start, steps)
    return Eigenpairs(values=(vector * apply(operator, vector)).sum(0), vectors=vector)


def _rayleigh_ritz(operator: Operator, basis: Array, count: int | None = None) -> Eigenpairs:
    """The leading `count` eigenpairs of the operator restricted to some orthonormal columns."""
    small = exact_eigenpairs(matmul(basis.T, apply(operator, basis))).top(count or basis.shape[1])
    return Eigenpairs(values=small.values, vectors=matmul(basis, small.vectors))


def pca(operator: Operator, start: Array, steps: int) -> Eigenpairs:
    """Algorithm PCA. The paper deflates one vector at a time, and this iterates on all at once."""
    return _rayleigh_ritz(operator, power_steps(operator, start, steps, orthonormal))


@record
class _Iterate:
    """The best `pairs` so far, and the vectors that were best one step `before`."""

    pairs: Eigenpairs
    before: Array


def leading_pairs(operator: Operator, start: Array, steps: int) -> Eigenpairs:
    """The pairs of largest value, where powers would find those of largest magnitude.

    Each step takes the best block in the span of the last two and the residual (Knyazev's LOBPCG). So
    adding a multiple of the identity to the operator changes no vector.
    """
    dim, count = start.shape

    def step(_: int, state: _Iterate) -> _Iterate:
        pairs = state.pairs
        residual = apply(operator, pairs.vectors) - pairs.vectors * pairs.values[None]
        basis = orthonormal(jnp.hstack([pairs.vectors, residual, state.before]))
        return _Iterate(pairs=_rayleigh_ritz(operator, basis, count), before=pairs.vectors)

    if 3 * count >= dim:
        return _rayleigh_ritz(operator, jnp.eye(dim, dtype=start.dtype), count)
    first = _Iterate(pairs=_rayleigh_ritz(operator, orthonormal(start)), before=start)
    return loops.fori_loop(0, steps, step, first).pairs


def nystrom(operator: Operator, block: Array) -> Eigenpairs:
    """Eigenpairs of Nystrom's approximation `AB (B^T A B)^-1 (AB)^T`, for the block B.

    That is about as good as one step of `pca`, for one product with A in place of two.
    The values err low, and vectors shrink to 0 where the operator has no rank left.
    """
    product = apply(operator, block)
    inner = matmul(block.T, product)
    eye = jnp.eye(len(inner), dtype=inner.dtype)
    precision = jnp.finfo(inner.dtype)
    ridge = 30 * precision.eps * len(block) ** 0.5 * jnp.abs(product).max() + precision.tiny**0.5
    root = matmul(product, lower_inverse(cholesky(inner + ridge * eye)).T)
    small = exact_eigenpairs(matmul(root.T, root))
    lengths = jnp.sqrt(jnp.maximum(small.values, 1e-5 * small.values[0]))
    return Eigenpairs(
        values=small.values, vectors=matmul(root, divide(small.vectors, lengths[None]))
    )
