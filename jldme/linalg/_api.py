"""The public face of the kernels: checked arguments, and exponentials at any scale."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._internal import inputs
from jldme._internal.messages import warn
from jldme._internal.programs import compiled
from jldme.linalg import _programs
from jldme.linalg._exponential import ScaledBlock
from jldme.linalg._fantope import (
    JointProjection,
    Projection,
    diagonal_projection,
    exact_projection,
    shares,
)
from jldme.linalg._operator import Operator
from jldme.linalg._power import Eigenpairs

T = TypeVar("T")

# A matrix may differ from its transpose by this part of its off-diagonal entries, and of any.
_SKEW, _ROUNDING = 1e-2, 1e-5
# An exponential with a larger relative error earns a warning.
_ROUGH = 0.01


def _as_operator(operator: Any, dim: int | None, name: str) -> tuple[Operator, Array]:
    """The operator, and a zero column of its height and type."""
    if callable(operator):
        if dim is None:
            raise ValueError(f"{name} is a function, so its dimension must be passed too.")
        column = jnp.zeros((inputs.as_static_count(dim, "dim"), 1), jnp.float32)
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
    matrix = inputs.as_floats(matrix, name, ("d", "d"))
    inputs.check_finite(matrix, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square and symmetric, not of shape {matrix.shape}.")
    matrix, symmetric = _symmetrised(matrix)
    if not inputs.is_traced(symmetric) and not symmetric:
        raise ValueError(
            f"{name} must be symmetric. If its symmetric part is meant, pass ({name} + {name}.T) / 2."
        )
    return matrix


@compiled
def _symmetrised(matrix: Array) -> tuple[Array, Array]:
    """The matrix without its rounding, or NaN if that is not all that keeps it from symmetry."""
    sizes = jnp.abs(matrix)
    # A large diagonal excuses only rounding, so that a shift cannot hide a fault.
    allowed = _SKEW * (sizes - jnp.diag(jnp.diag(sizes))).max() + _ROUNDING * sizes.max()
    symmetric = jnp.abs(matrix - matrix.T).max() <= allowed
    return jnp.where(symmetric, matrix / 2 + matrix.T / 2, jnp.nan), symmetric


def _call(kernel: Callable[..., T], operator: Operator, *arguments: Any, **counts: Any) -> T:
    """A function may close over anything, so only a matrix's program is kept."""
    counts = {name: inputs.as_static_count(value, name) for name, value in counts.items()}
    return (kernel if callable(operator) else compiled(kernel))(operator, *arguments, **counts)


def _check_steps(error: Array, steps: int) -> None:
    if not inputs.is_traced(error) and float(error) > _ROUGH:
        warn(
            f"With steps = {steps} the exponential is off by about {float(error):.0%} or more."
            " Raise steps to three times the root of the width of the operator's spectrum."
        )


def _as_rank(k: Any, name: str, dim: int) -> int:
    k = inputs.as_static_count(k, name)
    if k > dim:
        raise ValueError(f"{name} = {k} exceeds the dimension {dim}. Pass at most that.")
    return k


def power_method(
    key: Array, operator: Operator, *, dim: int | None = None, steps: int = 64
) -> Eigenpairs:
    """The top eigenpair of a positive semidefinite operator.

    The value is at least `1 - eps` times the top eigenvalue once `steps` is about `log(d) / eps`.
    `operator` is a matrix, or a function of `(dim, b)` blocks; so it is throughout this module.
    """
    operator, column = _as_operator(operator, dim, "operator")
    return _call(_programs.power_method, operator, inputs.as_key(key), column, steps=steps)


def pca(
    key: Array, operator: Operator, rank: int, *, dim: int | None = None, steps: int = 64
) -> Eigenpairs:
    """The top `rank` eigenpairs of a positive semidefinite operator A, by the block power method.

    With `B = V diag(values) V^T + P A P` and P the projection off V, the paper's guarantee
    `(1 - eps) B <= A <= (1 + eps) B` needs `steps` of about `log(d) / eps`, whatever the gaps.
    """
    operator, column = _as_operator(operator, dim, "operator")
    rank = _as_rank(rank, "rank", len(column))
    return _call(_programs.pca, operator, inputs.as_key(key), column, rank=rank, steps=steps)


def expm_action(operator: Operator, block: Any, *, steps: int = 32) -> ScaledBlock:
    """`exp(operator) @ block` for a symmetric operator, as a block and a logarithmic scale.

    It takes `steps` Lanczos steps; about three times the root of the spectrum's width is enough.
    Outside transformations it warns if they fall short. The error is relative to the result's norm.
    """
    block = inputs.as_floats(block, "block", ("d", "b"))
    inputs.check_finite(block, "block")
    operator, column = _as_operator(operator, len(block), "operator")
    result, error = _call(_programs.expm_action, operator, block, column, steps=steps)
    _check_steps(error, steps)
    return result


def estimate_log_trace(
    key: Array,
    operator: Operator,
    *,
    dim: int | None = None,
    sketch_size: int = 128,
    steps: int = 32,
) -> Array:
    """`log Tr exp(operator)`. Its standard error is at most about `sqrt(2 / sketch_size)`."""
    operator, column = _as_operator(operator, dim, "operator")
    result, error = _call(
        _programs.estimate_log_trace,
        operator,
        inputs.as_key(key),
        column,
        sketch_size=sketch_size,
        steps=steps,
    )
    _check_steps(error, steps)
    return result


def estimate_log_inner_products(
    key: Array, operator: Operator, factors: Any, *, sketch_size: int = 128, steps: int = 32
) -> Array:
    """`log <U_i U_i^T, exp(operator)>` for `(n, d, r)` factors U, all from one sketch.

    Each has a standard error of at most about `sqrt(2 / sketch_size)`, down to a floor:

        log Tr exp(operator) + log Tr(U_i U_i^T) + 2 log(4 eps (16 + |operator| / 2))

    where eps is the machine's. In float32 the last term is about -22, and too few `steps` raise it.
    A value below the floor is lost in rounding. It is NaN, with a warning outside transformations.
    """
    factors = inputs.as_floats(factors, "factors", ("n", "d", "r"))
    inputs.check_finite(factors, "factors")
    operator, column = _as_operator(operator, factors.shape[1], "operator")
    result = _call(
        _programs.estimate_log_inner_products,
        operator,
        inputs.as_key(key),
        column,
        factors,
        sketch_size=sketch_size,
        steps=steps,
    )
    if not inputs.is_traced(result) and np.isnan(result).any():
        warn(
            "Some inner products with factors lie below the floor that rounding sets, and are NaN."
            " Turn on 64-bit mode, or raise steps."
        )
    return result


def fantope_projection(G: Any, k: int) -> Projection:
    """The exact maximiser of `<G, W> + entropy(W)` over `Tr W = 1` and `0 <= W <= I / k`."""
    G = _as_matrix(G, "G")
    return _call(exact_projection, G, k=_as_rank(k, "k", len(G)))


def approximate_fantope_projection(
    key: Array,
    G: Operator,
    k: int,
    *,
    dim: int | None = None,
    sketch_size: int = 128,
    steps: int = 64,
) -> Projection:
    """The same in implicit form, from products alone. A shift of G changes only `log_partition`.

    It takes `steps` block steps for the top eigenvectors, and as many Lanczos steps for a sketch
    of the trace of the rest; about three times the root of the spectrum's width is enough. With
    both accurate to eps, the result is within
    `4 sqrt(k eps) + 9 k eps` of the exact one in trace norm.
    """
    G, column = _as_operator(G, dim, "G")
    k = _as_rank(k, "k", len(column))
    return _call(
        _programs.fantope_projection,
        G,
        inputs.as_key(key),
        column,
        k=k,
        sketch_size=sketch_size,
        steps=steps,
    )


def _join(F: Any, project: Callable[[Any], Projection], W: Projection) -> JointProjection:
    if not callable(F) and inputs.count_axes(F) == 1:
        gains = inputs.as_floats(F, "F", ("l",))
        inputs.check_finite(gains, "F")
        diagonal, gamma = compiled(diagonal_projection)(gains)
        return JointProjection(M=diagonal, W=W, share=shares(gamma, W.log_partition)[0])
    M = project(F)
    return JointProjection(M=M, W=W, share=shares(M.log_partition, W.log_partition)[0])


def joint_projection(F: Any, G: Any, k: int) -> JointProjection:
    """The exact maximiser of `<F, M> + <G, W> + entropy(M) + entropy(W)`.

    The pair has `Tr M + Tr W = 1` and `|W| <= Tr W / k`. A vector F stands for a diagonal matrix.
    """
    return _join(F, lambda F: fantope_projection(_as_matrix(F, "F"), 1), fantope_projection(G, k))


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
    keys = jax.random.split(inputs.as_key(key))

    def project(side: int, gain: Operator, k: int) -> Projection:
        gain, column = _as_operator(gain, dims[side], "FG"[side])
        return approximate_fantope_projection(
            keys[side], gain, k, dim=len(column), sketch_size=sketch_size, steps=steps
        )

    return _join(F, lambda F: project(0, F, 1), project(1, G, k))
