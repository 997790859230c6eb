"""PowerMethod and PCA, in block form (the paper's section "Power Method Analysis")."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import public_record, record
from jldme._numerics import divide, matmul, norm
from jldme.linalg._factor import cholesky, eigh, orthonormal, triangular_solve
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


@record
class _Search:
    """The best `pairs` so far, and the vectors that were best `before`."""

    pairs: Eigenpairs
    before: Array


@record
class _Power:
    """A `vector`, and its `product` with the operator."""

    vector: Array
    product: Array


def exact_eigenpairs(matrix: Array) -> Eigenpairs:
    values, vectors = eigh(matrix)
    return Eigenpairs(values=values[::-1], vectors=vectors[:, ::-1])


def subspace_iteration(operator: Operator, start: Array, steps: int | Array) -> Eigenpairs:
    """Multiply a block `steps >= 1` times, then diagonalise the operator on the block's span."""

    def step(_: int, block: Array) -> Array:
        return orthonormal(apply(operator, block))

    with jax.named_scope("PowerMethod"):
        basis = loops.fori_loop(0, steps, step, start)
    product = apply(operator, basis)
    small = exact_eigenpairs(matmul(basis.T, product))
    return Eigenpairs(values=small.values, vectors=matmul(basis, small.vectors))


def leading_pairs(operator: Operator, start: Array, steps: int) -> Eigenpairs:
    """The pairs of largest value, whatever their signs. A shift of the operator changes no vector.

    Each step takes the best block in the span of the last two and the product (Knyazev's LOBPCG).
    """
    dim, count = start.shape

    def best_in(basis: Array) -> Eigenpairs:
        small = exact_eigenpairs(matmul(basis.T, apply(operator, basis))).top(count)
        return Eigenpairs(values=small.values, vectors=matmul(basis, small.vectors))

    def step(_: int, state: _Search) -> _Search:
        pairs = state.pairs
        residual = apply(operator, pairs.vectors) - pairs.vectors * pairs.values[None]
        span = jnp.hstack([pairs.vectors, residual, state.before])
        return _Search(pairs=best_in(orthonormal(span)), before=pairs.vectors)

    if 3 * count >= dim:
        return best_in(jnp.eye(dim, dtype=start.dtype))
    first = _Search(pairs=best_in(orthonormal(start)), before=start)
    return loops.fori_loop(0, steps, step, first).pairs


def power_iteration(operator: Operator, start: Array, steps: int) -> Eigenpairs:
    """Multiply one `(d, 1)` column `steps` times. The operator's squared norm must fit in a float."""

    def step(_: int, last: _Power) -> _Power:
        vector = divide(last.product, jnp.linalg.norm(last.product))
        return _Power(vector=vector, product=apply(operator, vector))

    end = loops.fori_loop(0, steps + 1, step, _Power(vector=start, product=start))
    return Eigenpairs(values=(end.vector * end.product).sum(0), vectors=end.vector)


def top_variance(rows: Array, trace: Array, start: Array, steps: int) -> Array:
    """The top eigenvalue of `rows.T @ rows` from below, by a dozen power steps or fewer.

    At this scale it lies within a factor of the rank's root from 1, so no step has to normalise.
    """
    scale = trace / min(rows.shape) ** 0.5
    factor = divide(1, scale)

    def step(_: int, last: _Power) -> _Power:
        product = matmul(factor * matmul(rows, last.product), rows)
        return _Power(vector=last.product, product=product)

    end = loops.fori_loop(0, steps + 1, step, _Power(vector=start, product=start))
    before, after = norm(jnp.stack([end.vector, end.product]))
    return scale * divide(after, before)


def nystrom(operator: Operator, block: Array) -> Eigenpairs:
    """Eigenpairs of the sketch `AB (B^T A B)^-1 (AB)^T`: a power step for a single product.

    The values err low, and vectors shrink to 0 where the operator has no rank left.
    """
    product = apply(operator, block)
    inner = matmul(block.T, product)
    eye = jnp.eye(len(inner), dtype=inner.dtype)
    precision = jnp.finfo(inner.dtype)
    ridge = 30 * precision.eps * len(block) ** 0.5 * jnp.abs(product).max() + precision.tiny**0.5
    lower = cholesky(inner + ridge * eye)
    root = matmul(product, triangular_solve(lower, eye, left_side=True, lower=True).T)
    small = exact_eigenpairs(matmul(root.T, root))
    lengths = jnp.sqrt(jnp.maximum(small.values, 1e-5 * small.values[0]))
    return Eigenpairs(
        values=small.values, vectors=matmul(root, divide(small.vectors, lengths[None]))
    )
