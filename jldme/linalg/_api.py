"""The public face of the kernels: checked arguments, and exponentials at any scale."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._driver.programs import compiled
from jldme._inputs import checks
from jldme._internal.messages import warn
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
        column = jax.device_put(np.zeros((checks.as_static_count(dim, "dim"), 1), np.float32))
        # The operator's own type is found by what it promotes this column to.
        with jax.numpy_dtype_promotion("standard"):
            product = jax.eval_shape(operator, column)
        if product.shape != column.shape:
            raise ValueError(
                f"{name} must keep a block's shape, but maps {column.shape} to {product.shape}."
            )
        return operator, column.astype(product.dtype)
    matrix = _as_matrix(operator, name)
    if dim not in (None, len(matrix)):
        raise ValueError(f"{name} has dimension {len(matrix)}, not {dim}. The two must match.")
    return matrix, jax.device_put(np.zeros((len(matrix), 1), matrix.dtype))


def _as_matrix(matrix: Any, name: str) -> Array:
    if callable(matrix):
        raise TypeError(
            f"{name} must be an array here. The approximate projections take a function."
        )
    matrix = checks.as_floats(matrix, name, ("d", "d"))
    checks.check_finite(matrix, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square and symmetric, not of shape {matrix.shape}.")
    matrix, symmetric = _symmetrised(matrix)
    if not checks.is_traced(symmetric) and not jax.device_get(symmetric):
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
    counts = {name: checks.as_static_count(value, name) for name, value in counts.items()}
    return (kernel if callable(operator) else compiled(kernel))(operator, *arguments, **counts)


def _check_steps(error: Array, steps: int) -> None:
    if not checks.is_traced(error) and jax.device_get(error) > _ROUGH:
        warn(
            f"With steps = {steps} the exponential is off by about {float(error):.0%} or more."
            " Raise steps to three times the root of the width of the operator's spectrum."
        )


def _as_rank(k: Any, name: str, dim: int) -> int:
    k = checks.as_static_count(k, name)
    if k > dim:
        raise ValueError(f"{name} = {k} exceeds the dimension {dim}. Pass at most that.")
    return k


def power_method(
    key: Array, operator: Operator, *, dim: int | None = None, steps: int = 64
) -> Eigenpairs:
    """PowerMethod: the top eigenpair of a positive semidefinite operator.

    Args:
        key: A PRNG key.
        operator: A symmetric `(d, d)` array, or a function that multiplies `(d, b)` blocks.
        dim: That d, for a function.
        steps: With about `log(d) / eps`, the value is at least `1 - eps` times the top eigenvalue.

    Returns:
        `Eigenpairs`, of shapes `(1,)` and `(d, 1)`.

    Example:
        >>> A = np.diag([3.0, 2, 1, 0])
        >>> round(float(jldme.linalg.power_method(jax.random.key(0), A).values[0]), 3)
        3.0
    """
    operator, column = _as_operator(operator, dim, "operator")
    return _call(_programs.power_method, operator, checks.as_key(key), column, steps=steps)


def pca(
    key: Array, operator: Operator, rank: int, *, dim: int | None = None, steps: int = 64
) -> Eigenpairs:
    """PCA: the top eigenpairs of a positive semidefinite operator A, by the block power method.

    With `B = V diag(values) V^T + P A P` and P the projection off V, the paper's guarantee is
    `(1 - eps) B <= A <= (1 + eps) B`.

    Args:
        key: A PRNG key.
        operator: A symmetric `(d, d)` array, or a function that multiplies `(d, b)` blocks.
        rank: How many pairs.
        dim: That d, for a function.
        steps: The guarantee needs about `log(d) / eps`, whatever the gaps.

    Returns:
        `Eigenpairs`, of shapes `(rank,)` and `(d, rank)`.

    Example:
        >>> A = np.diag([3.0, 2, 1, 0])
        >>> np.round(np.array(jldme.linalg.pca(jax.random.key(0), A, rank=2).values), 3).tolist()
        [3.0, 2.0]
    """
    operator, column = _as_operator(operator, dim, "operator")
    rank = _as_rank(rank, "rank", len(column))
    return _call(_programs.pca, operator, checks.as_key(key), column, rank=rank, steps=steps)


def expm_action(operator: Operator, block: Any, *, steps: int = 32) -> ScaledBlock:
    """`exp(operator) @ block`, with an error relative to the result's norm.

    Args:
        operator: A symmetric `(d, d)` array, or a function that multiplies `(d, b)` blocks.
        block: `(d, b)`.
        steps: Lanczos steps; about three times the root of the spectrum's width is enough.
            Outside transformations there is a warning if they fall short.

    Returns:
        A `ScaledBlock`: a `(d, b)` block and a logarithmic scale.

    Example:
        >>> found = jldme.linalg.expm_action(np.diag([1001.0, 1000]), np.ones((2, 1)))
        >>> round(float(np.log(found.block[0, 0]) + found.log_scale))
        1001
    """
    block = checks.as_floats(block, "block", ("d", "b"))
    checks.check_finite(block, "block")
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
    """`log Tr exp(operator)`, with a standard error of at most about `sqrt(2 / sketch_size)`.

    Args:
        key: A PRNG key.
        operator: A symmetric `(d, d)` array, or a function that multiplies `(d, b)` blocks.
        dim: That d, for a function.
        sketch_size: The number of Gaussian columns.
        steps: As for `expm_action`.

    Returns:
        A scalar.

    Example:
        >>> A = np.diag([3.0, 2, 1, 0])
        >>> abs(float(jldme.linalg.estimate_log_trace(jax.random.key(0), A)) - 3.44) < 0.4
        True
    """
    operator, column = _as_operator(operator, dim, "operator")
    result, error = _call(
        _programs.estimate_log_trace,
        operator,
        checks.as_key(key),
        column,
        sketch_size=sketch_size,
        steps=steps,
    )
    _check_steps(error, steps)
    return result


def estimate_log_inner_products(
    key: Array, operator: Operator, factors: Any, *, sketch_size: int = 128, steps: int = 32
) -> Array:
    """InnerProductEstimation: `log <U_i U_i^T, exp(operator)>` for all i, from one sketch.

    Each has a standard error of at most about `sqrt(2 / sketch_size)`, down to a floor of
    `log Tr exp(operator) + log Tr(U_i U_i^T) + 2 log(4 eps (16 + |operator| / 2))`, where eps is the
    machine's. In float32 the last term is about -22, and too few `steps` raise it.

    Args:
        key: A PRNG key.
        operator: A symmetric `(d, d)` array, or a function that multiplies `(d, b)` blocks.
        factors: `(n, d, r)`, the U_i.
        sketch_size: The number of Gaussian columns.
        steps: As for `expm_action`.

    Returns:
        `(n,)` logarithms. One below the floor is NaN, with a warning outside transformations.

    Example:
        >>> A = np.diag([3.0, 2, 1, 0])
        >>> logs = jldme.linalg.estimate_log_inner_products(jax.random.key(0), A, np.eye(4)[..., None])
        >>> np.allclose(logs, [3, 2, 1, 0], atol=0.5)
        True
    """
    factors = checks.as_floats(factors, "factors", ("n", "d", "r"))
    checks.check_finite(factors, "factors")
    operator, column = _as_operator(operator, factors.shape[1], "operator")
    result = _call(
        _programs.estimate_log_inner_products,
        operator,
        checks.as_key(key),
        column,
        factors,
        sketch_size=sketch_size,
        steps=steps,
    )
    if not checks.is_traced(result) and np.isnan(jax.device_get(result)).any():
        warn(
            "Some inner products with factors lie below the floor that rounding sets, and are NaN."
            " Turn on 64-bit mode, or raise steps."
        )
    return result


def fantope_projection(G: Any, k: int) -> Projection:
    """The exact maximiser of `<G, W> + entropy(W)` over `Tr W = 1` and `0 <= W <= I / k`.

    Args:
        G: A symmetric `(d, d)` array.
        k: From 1 to d.

    Returns:
        A `Projection` that holds all d eigenpairs.

    Example:
        >>> W = jldme.linalg.fantope_projection(np.diag([9.0, 0, 0]), k=2)
        >>> np.round(np.array(W.weights), 3).tolist()
        [0.5, 0.25, 0.25]
    """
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
    """SimpleApproximateProjection: the same in implicit form, from products alone.

    With the top eigenvectors and the trace of the rest accurate to eps, the result is within
    `4 sqrt(k eps) + 9 k eps` of the exact one in trace norm. A shift of G changes only `log_partition`.

    Args:
        key: A PRNG key.
        G: A symmetric `(d, d)` array, or a function that multiplies `(d, b)` blocks.
        k: From 1 to d.
        dim: That d, for a function.
        sketch_size: The number of Gaussian columns.
        steps: Block steps for the top eigenvectors, and as many Lanczos steps for the rest.

    Returns:
        A `Projection` that holds `min(2 k + 2, d)` eigenpairs.

    Example:
        >>> W = jldme.linalg.approximate_fantope_projection(jax.random.key(0), np.diag([9.0, 0, 0]), k=2)
        >>> round(float(W.weights[0]), 3)
        0.5
    """
    G, column = _as_operator(G, dim, "G")
    k = _as_rank(k, "k", len(column))
    return _call(
        _programs.fantope_projection,
        G,
        checks.as_key(key),
        column,
        k=k,
        sketch_size=sketch_size,
        steps=steps,
    )


@compiled
def _share(gamma: Array, zeta: Array) -> Array:
    return shares(gamma, zeta)[0]


def _join(F: Any, project: Callable[[Any], Projection], W: Projection) -> JointProjection:
    if not callable(F) and checks.count_axes(F) == 1:
        gains = checks.as_floats(F, "F", ("l",))
        checks.check_finite(gains, "F")
        diagonal, gamma = compiled(diagonal_projection)(gains)
        return JointProjection(M=diagonal, W=W, share=_share(gamma, W.log_partition))
    M = project(F)
    return JointProjection(M=M, W=W, share=_share(M.log_partition, W.log_partition))


def joint_projection(F: Any, G: Any, k: int) -> JointProjection:
    """FastProjection: the exact maximiser of `<F, M> + <G, W> + entropy(M) + entropy(W)`.

    The pair has `Tr M + Tr W = 1` and `|W| <= Tr W / k`.

    Args:
        F: A symmetric `(l, l)` array, or `(l,)` for a diagonal one.
        G: A symmetric `(m, m)` array.
        k: From 1 to m.

    Returns:
        A `JointProjection`.

    Example:
        >>> round(float(jldme.linalg.joint_projection(np.zeros(1), np.zeros((3, 3)), k=2).share), 3)
        0.25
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
    """FullApproximateProjection: the same from products alone.

    Args:
        key: A PRNG key.
        F, G, k: As for `joint_projection`, but F and G may be functions that multiply blocks.
        dims: Their dimensions, where they are functions.
        sketch_size, steps: As for `approximate_fantope_projection`.

    Returns:
        A `JointProjection`.

    Example:
        >>> F, G = np.zeros(1), np.zeros((3, 3))
        >>> round(float(jldme.linalg.approximate_joint_projection(jax.random.key(0), F, G, 2).share), 3)
        0.25
    """
    keys = tuple(jax.random.split(checks.as_key(key)))

    def project(side: int, gain: Operator, k: int) -> Projection:
        gain, column = _as_operator(gain, dims[side], "FG"[side])
        return approximate_fantope_projection(
            keys[side], gain, k, dim=len(column), sketch_size=sketch_size, steps=steps
        )

    return _join(F, lambda F: project(0, F, 1), project(1, G, k))
