"""The public face of the kernels: checked arguments, and exponentials at any scale."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme._edge import _inputs
from jldme._numerics import as_unit, matmul, norm
from jldme.linalg._exponential import ScaledBlock, exponential_action, log_trace, root_sketch
from jldme.linalg._fantope import Projection, exact_projection, implicit_projection
from jldme.linalg._joint import JointProjection, diagonal_projection, shares
from jldme.linalg._operator import Operator, apply, gaussian_block, scaled
from jldme.linalg._power import Eigenpairs, power_iteration, subspace_iteration


def _as_operator(operator: Any, dim: int | None, name: str) -> tuple[Operator, Array]:
    """The operator, and a zero column of its height and type."""
    if callable(operator):
        if dim is None:
            raise ValueError(f"{name} is a function, so its dimension must be passed too.")
        column = jnp.zeros((_inputs.as_static_count(dim, "dim"), 1), jnp.float32)
        product = jax.eval_shape(operator, column)
        if product.shape != column.shape:
            raise ValueError(
                f"{name} must keep a block's shape, but maps {column.shape} to {product.shape}."
            )
        return operator, column.astype(product.dtype)
    matrix = _as_matrix(operator, name)
    if dim not in (None, len(matrix)):
        raise ValueError(f"{name} has dimension {len(matrix)}, not {dim}. The two must match.")
    return matrix, jnp.zeros_like(matrix[:, :1])


def _as_matrix(matrix: Any, name: str) -> Array:
    if callable(matrix):
        raise TypeError(
            f"{name} must be an array here. The approximate projections take a function."
        )
    matrix = _inputs.as_floats(matrix, name, ("d", "d"))
    _inputs.check_finite(matrix, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square and symmetric, not of shape {matrix.shape}.")
    return matrix / 2 + matrix.T / 2


def _as_rank(k: Any, name: str, dim: int) -> int:
    k = _inputs.as_static_count(k, name)
    if k > dim:
        raise ValueError(f"{name} = {k} exceeds the dimension {dim}. Pass at most that.")
    return k


def _counts(**counts: Any) -> list[int]:
    return [_inputs.as_static_count(value, name) for name, value in counts.items()]


def power_method(
    key: Array, operator: Operator, *, dim: int | None = None, steps: int = 64
) -> Eigenpairs:
    """The top eigenpair of a positive semidefinite operator.

    The value is at least `1 - eps` times the top eigenvalue once `steps` is about `log(d) / eps`.
    `operator` is a matrix, or a function of `(dim, b)` blocks; so it is throughout this module.
    """
    operator, column = _as_operator(operator, dim, "operator")
    start = gaussian_block(_inputs.as_key(key), column, 1)
    unit = as_unit(norm(apply(operator, start)[:, 0]))
    top = power_iteration(scaled(operator, 1 / unit), start, *_counts(steps=steps))
    return Eigenpairs(values=unit * top.values, vectors=top.vectors)


def pca(
    key: Array, operator: Operator, rank: int, *, dim: int | None = None, steps: int = 64
) -> Eigenpairs:
    """The top `rank` eigenpairs of a positive semidefinite operator A, by the block power method.

    With `B = V diag(values) V^T + P A P` and P the projection off V, the paper's guarantee
    `(1 - eps) B <= A <= (1 + eps) B` needs `steps` of about `log(d) / eps`, whatever the gaps.
    """
    operator, column = _as_operator(operator, dim, "operator")
    start = gaussian_block(_inputs.as_key(key), column, _as_rank(rank, "rank", len(column)))
    return subspace_iteration(operator, start, *_counts(steps=steps))


def expm_action(operator: Operator, block: Any, *, steps: int = 32) -> ScaledBlock:
    """`exp(operator) @ block` for a symmetric operator, as a block and a logarithmic scale.

    It takes `steps` Lanczos steps; about three times the root of the spectrum's width is enough.
    """
    block = _inputs.as_floats(block, "block", ("d", "b"))
    _inputs.check_finite(block, "block")
    operator, column = _as_operator(operator, len(block), "operator")
    unit = as_unit(jnp.abs(block).max())
    block = (block / unit).astype(jnp.result_type(block, column))
    result = exponential_action(operator, block, *_counts(steps=steps))
    return ScaledBlock(block=result.block, log_scale=result.log_scale + jnp.log(unit))


def _sketch(
    key: Array, operator: Any, dim: int | None, sketch_size: int, steps: int
) -> ScaledBlock:
    operator, column = _as_operator(operator, dim, "operator")
    sketch_size, steps = _counts(sketch_size=sketch_size, steps=steps)
    return root_sketch(operator, gaussian_block(_inputs.as_key(key), column, sketch_size), steps)


def estimate_log_trace(
    key: Array,
    operator: Operator,
    *,
    dim: int | None = None,
    sketch_size: int = 128,
    steps: int = 32,
) -> Array:
    """`log Tr exp(operator)`. Its standard error is at most about `sqrt(2 / sketch_size)`."""
    return log_trace(_sketch(key, operator, dim, sketch_size, steps))


def estimate_log_inner_products(
    key: Array, operator: Operator, factors: Any, *, sketch_size: int = 128, steps: int = 32
) -> Array:
    """`log <U_i U_i^T, exp(operator)>` for `(n, d, r)` factors U, all from one sketch.

    Each has a standard error of at most about `sqrt(2 / sketch_size)`.
    """
    factors = _inputs.as_floats(factors, "factors", ("n", "d", "r"))
    _inputs.check_finite(factors, "factors")
    sketch = _sketch(key, operator, factors.shape[1], sketch_size, steps)
    products = matmul(factors.swapaxes(1, 2), sketch.block).reshape(len(factors), -1)
    return 2 * (jnp.log(norm(products)) + sketch.log_scale)


def fantope_projection(G: Any, k: int) -> Projection:
    """The exact maximiser of `<G, W> + entropy(W)` over `Tr W = 1` and `0 <= W <= I / k`."""
    G = _as_matrix(G, "G")
    return exact_projection(G, _as_rank(k, "k", len(G)))


def approximate_fantope_projection(
    key: Array,
    G: Operator,
    k: int,
    *,
    dim: int | None = None,
    sketch_size: int = 128,
    steps: int = 64,
) -> Projection:
    """The same for a positive semidefinite operator, in implicit form, from products alone.

    It takes `steps` power steps for the top k eigenvectors, and as many Lanczos steps for a sketch
    of the trace of the rest. With both accurate to eps, the result is within
    `4 sqrt(k eps) + 9 k eps` of the exact one in trace norm.
    """
    G, column = _as_operator(G, dim, "G")
    k = _as_rank(k, "k", len(column))
    sketch_size, steps = _counts(sketch_size=sketch_size, steps=steps)
    top_key, sketch_key = jax.random.split(_inputs.as_key(key))
    # Holding more pairs than k keeps the rest of the spectrum clear of the cap.
    top = subspace_iteration(G, gaussian_block(top_key, column, min(2 * k + 2, len(column))), steps)
    gaussian = gaussian_block(sketch_key, column, sketch_size)
    return implicit_projection(G, k, top, gaussian, steps)


def _join(F: Any, project: Callable[[Any], Projection], W: Projection) -> JointProjection:
    if not callable(F) and _inputs.count_axes(F) == 1:
        gains = _inputs.as_floats(F, "F", ("l",))
        _inputs.check_finite(gains, "F")
        diagonal, gamma = diagonal_projection(gains)
        return JointProjection(M=diagonal, W=W, share=shares(gamma, W.log_partition)[0])
    M = project(F)
    return JointProjection(M=M, W=W, share=shares(M.log_partition, W.log_partition)[0])


def joint_projection(F: Any, G: Any, k: int) -> JointProjection:
    """The exact maximiser of `<F, M> + <G, W> + entropy(M) + entropy(W)`.

    The pair has `Tr M + Tr W = 1` and `|W| <= Tr W / k`. A vector F stands for a diagonal matrix.
    """
    return _join(F, lambda F: exact_projection(_as_matrix(F, "F"), 1), fantope_projection(G, k))


def approximate_joint_projection(
    key: Array,
    F: Operator,
    G: Operator,
    k: int,
    *,
    dims: tuple[int | None, int | None] = (None, None),
    sketch_size: int = 128,
    steps: int = 64,
) -> JointProjection:
    """The same from products alone. `dims` are the dimensions of F and G, where they are functions."""
    keys = jax.random.split(_inputs.as_key(key))

    def project(side: int, gain: Operator, k: int) -> Projection:
        gain, column = _as_operator(gain, dims[side], "FG"[side])
        return approximate_fantope_projection(
            keys[side], gain, k, dim=len(column), sketch_size=sketch_size, steps=steps
        )

    return _join(F, lambda F: project(0, F, 1), project(1, G, k))
